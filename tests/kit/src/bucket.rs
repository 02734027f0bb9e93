//! A bucket that fails on request, and the service that trades a web identity for a key.

use std::{
    collections::BTreeMap,
    io::{self, BufRead, BufReader, Read, Write},
    net::{TcpListener, TcpStream},
    sync::{Arc, Mutex},
    thread,
    time::Duration,
};

use crate::application::Headers;

const TRADED: &str = "<AssumeRoleWithWebIdentityResponse><AssumeRoleWithWebIdentityResult><Credentials>\
    <SessionToken>traded-token</SessionToken><SecretAccessKey>hush</SecretAccessKey><AccessKeyId>traded-id</AccessKeyId>\
    <Expiration>2999-01-01T00:00:00Z</Expiration></Credentials></AssumeRoleWithWebIdentityResult>\
    </AssumeRoleWithWebIdentityResponse>";

#[derive(Default)]
struct State {
    failure: Option<u16>,
    delay: Duration,
    files: BTreeMap<String, (Headers, Vec<u8>)>,
}

pub struct Bucket {
    pub url: String,
    state: Arc<Mutex<State>>,
}

impl Bucket {
    pub fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let bucket = Self { url: format!("http://{}", listener.local_addr().unwrap()), state: Arc::default() };
        let state = bucket.state.clone();
        thread::spawn(move || {
            for socket in listener.incoming().flatten() {
                let state = state.clone();
                thread::spawn(move || answer(&socket, &state));
            }
        });
        bucket
    }

    /// Uploads get this status.
    pub fn fail_with(&self, status: Option<u16>) {
        self.state.lock().unwrap().failure = status;
    }

    pub fn delay_uploads(&self, delay: Duration) {
        self.state.lock().unwrap().delay = delay;
    }

    /// The headers and the body of the first upload whose path ends so.
    pub fn file(&self, suffix: &str) -> Option<(Headers, Vec<u8>)> {
        self.state.lock().unwrap().files.iter().find(|(path, _)| path.ends_with(suffix)).map(|(_, file)| file.clone())
    }
}

fn answer(mut socket: &TcpStream, state: &Mutex<State>) -> io::Result<()> {
    let mut reader = BufReader::new(socket);
    let lines: Vec<_> = reader.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
    let fields = lines.iter().filter_map(|line| line.split_once(": "));
    let headers: Headers = fields.map(|(name, value)| (name.to_lowercase(), value.into())).collect();
    let mut body = vec![0; headers.get("content-length").map_or(0, |length| length.parse().unwrap())];
    reader.read_exact(&mut body)?;
    let words: Vec<_> = lines.iter().take(1).flat_map(|line| line.split(' ')).collect();
    let (status, body) = match words[..] {
        ["POST", path, _]
            if format!("{path}{}", String::from_utf8_lossy(&body)).contains("WebIdentityToken=identity") =>
        {
            (200, TRADED.into())
        }
        ["PUT", path, _] => {
            let delay = state.lock().unwrap().delay;
            thread::sleep(delay);
            let mut state = state.lock().unwrap();
            if state.failure.is_none() {
                state.files.insert(path.into(), (headers, body));
            }
            (state.failure.unwrap_or(200), Vec::new())
        }
        // As S3 answers a key that may not list the bucket.
        ["GET", path, _] => {
            state.lock().unwrap().files.get(path).map_or((403, Vec::new()), |(_, body)| (200, body.clone()))
        }
        _ => (400, Vec::new()),
    };
    write!(
        socket,
        "HTTP/1.1 {status} Status\r\ncontent-length: {}\r\netag: \"1\"\r\nconnection: close\r\n\r\n",
        body.len()
    )?;
    socket.write_all(&body)
}
