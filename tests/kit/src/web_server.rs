//! A small HTTP server that keeps what it is asked, to stand in for an application or an identity provider.

use std::{
    collections::BTreeMap,
    io::{BufRead, BufReader, Read, Write},
    net::{TcpListener, TcpStream},
    sync::{Arc, Mutex},
    thread,
};

use serde_json::Value;

#[derive(Debug, Clone)]
pub struct Call {
    pub headers: BTreeMap<String, String>,
    pub body: String,
    /// What it was answered with.
    pub status: u16,
}

impl Call {
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap()
    }
}

type Answer = Box<dyn Fn(&str) -> (u16, String) + Send>;

pub struct WebServer {
    pub url: String,
    state: Arc<Mutex<(Answer, Vec<Call>)>>,
}

impl WebServer {
    /// `answer` gets a request's body, and returns a status and a body. With status 0, the connection is closed.
    pub fn start(answer: impl Fn(&str) -> (u16, String) + Send + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}/", listener.local_addr().unwrap());
        let state = Arc::new(Mutex::new((Box::new(answer) as Answer, Vec::new())));
        let shared = state.clone();
        thread::spawn(move || {
            for mut socket in listener.incoming().flatten() {
                let Some((headers, body)) = read_request(&socket) else { continue };
                let mut state = shared.lock().unwrap();
                let (status, text) = state.0(&body);
                state.1.push(Call { headers, body, status });
                if status > 0 {
                    let _ = write!(socket, "HTTP/1.1 {status} Status\r\ncontent-length: {}\r\n\r\n{text}", text.len());
                }
            }
        });
        Self { url, state }
    }

    pub fn answer(&self, status: u16, body: impl ToString) {
        let body = body.to_string();
        self.state.lock().unwrap().0 = Box::new(move |_| (status, body.clone()));
    }

    pub fn calls(&self) -> Vec<Call> {
        self.state.lock().unwrap().1.clone()
    }
}

fn read_request(socket: &TcpStream) -> Option<(BTreeMap<String, String>, String)> {
    let mut reader = BufReader::new(socket);
    let lines = (&mut reader).lines().map_while(Result::ok).take_while(|line| !line.is_empty());
    let header = |line: String| line.split_once(": ").map(|(name, value)| (name.to_lowercase(), value.to_owned()));
    let headers: BTreeMap<_, _> = lines.filter_map(header).collect();
    let mut body = vec![0; headers.get("content-length").map_or(0, |length| length.parse().unwrap())];
    reader.read_exact(&mut body).ok()?;
    Some((headers, String::from_utf8(body).unwrap()))
}
