//! A server of HLS files, whose answers a test can spoil.

use std::{
    collections::BTreeMap,
    fs,
    io::{self, BufRead, BufReader, Write},
    net::{TcpListener, TcpStream},
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    thread,
};

use weir_testkit::{ffmpeg::command, *};

pub type Files = BTreeMap<String, Vec<u8>>;

/// ffmpeg's HLS of a file, in segments of a second: `{name}.m3u8`, `{name}0.ts` and so on.
pub fn packaged(source: &Path, name: &str, options: &str) -> Files {
    let folder = tempfile::tempdir().unwrap();
    let output = format!("-c copy -hls_time 1 -hls_playlist_type vod {options} {name}.m3u8");
    run(command().current_dir(&folder).arg("-i").arg(source).args(output.split_whitespace()));
    let files = fs::read_dir(&folder).unwrap().flatten();
    files.map(|file| (file.file_name().into_string().unwrap(), fs::read(file.path()).unwrap())).collect()
}

pub struct Exchange {
    pub name: String,
    /// The request's, with their names in lower case.
    pub asked: BTreeMap<String, String>,
    pub status: &'static str,
    pub headers: BTreeMap<&'static str, String>,
    pub body: Vec<u8>,
    pub closes: bool,
}

impl Exchange {
    pub fn refuse(&mut self, status: &'static str) {
        self.status = status;
        self.set_body(Vec::new());
    }

    pub fn set_body(&mut self, body: impl Into<Vec<u8>>) {
        self.body = body.into();
        self.headers.insert("Content-Length", self.body.len().to_string());
    }
}

pub struct Origin {
    pub url: String,
    /// Until it is set, no file is served whose name ends in a number above 1, so that a viewer sees what follows.
    pub is_released: Arc<AtomicBool>,
}

impl Origin {
    /// It knows no ranges.
    pub fn start(files: Files, edit: impl Fn(&mut Exchange) + Send + Sync + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}/index.m3u8", listener.local_addr().unwrap());
        let is_released = Arc::new(AtomicBool::new(false));
        let shared = Arc::new((files, edit, is_released.clone()));
        thread::spawn(move || {
            for socket in listener.incoming().flatten() {
                let shared = shared.clone();
                thread::spawn(move || serve(socket, &shared.0, &shared.1, &shared.2));
            }
        });
        Self { url, is_released }
    }
}

fn serve(
    mut socket: TcpStream,
    files: &Files,
    edit: impl Fn(&mut Exchange),
    is_released: &AtomicBool,
) -> io::Result<()> {
    let mut lines = BufReader::new(socket.try_clone()?).lines().map_while(Result::ok);
    while let Some(request) = lines.next() {
        let name = request.split([' ', '?']).nth(1).unwrap()[1..].to_owned();
        let header = |line: String| line.split_once(": ").map(|(name, value)| (name.to_lowercase(), value.into()));
        let asked = (&mut lines).take_while(|line| !line.is_empty()).filter_map(header).collect();
        if name.split('.').next().unwrap().ends_with(|last| ('2'..='9').contains(&last)) {
            eventually("a viewer", || is_released.load(SeqCst));
        }
        let file = files.get(&name).cloned();
        let status = if file.is_some() { "HTTP/1.1 200 OK" } else { "HTTP/1.1 404 Not Found" };
        let mut exchange = Exchange { name, asked, status, headers: BTreeMap::new(), body: Vec::new(), closes: false };
        exchange.set_body(file.unwrap_or_default());
        edit(&mut exchange);
        let head: String = exchange.headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
        if !exchange.status.is_empty() {
            socket.write_all(&[format!("{}\r\n{head}\r\n", exchange.status).as_bytes(), &exchange.body].concat())?;
        }
        if exchange.closes {
            break;
        }
    }
    Ok(())
}
