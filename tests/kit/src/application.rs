//! The application that a coordinator calls: it verifies keys, and takes events.

use std::{
    collections::BTreeMap,
    io::{BufRead, BufReader, Write},
    net::TcpListener,
    sync::{Arc, Mutex},
    thread,
};

use crate::eventually;

pub type Headers = BTreeMap<String, String>;

#[derive(Default)]
struct State {
    verifications: Vec<Headers>,
    events: Vec<Headers>,
    refused: usize,
    is_down: bool,
}

/// It accepts the key `good`, and never answers for the key `slow`.
pub struct Application {
    urls: [String; 2],
    state: Arc<Mutex<State>>,
}

impl Application {
    /// `profile` is the header lines that an accepted key gets.
    pub fn start(profile: &'static str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let state = Arc::<Mutex<State>>::default();
        let urls = ["key", "event"].map(|path| format!("http://{}/{path}", listener.local_addr().unwrap()));
        let shared = state.clone();
        thread::spawn(move || {
            let mut unanswered = Vec::new();
            for mut socket in listener.incoming().flatten() {
                let lines: Vec<_> =
                    BufReader::new(&socket).lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
                let headers: Headers = lines
                    .iter()
                    .filter_map(|line| line.split_once(": "))
                    .map(|(name, value)| (name.to_lowercase(), value.into()))
                    .collect();
                let mut state = shared.lock().unwrap();
                let key = headers.get("x-streaming-key").cloned();
                let status = match (lines.first().map_or("", String::as_str), key.as_deref()) {
                    (_, Some("slow")) => {
                        unanswered.push(socket);
                        continue;
                    }
                    ("POST /key HTTP/1.1", key) => {
                        state.verifications.push(headers);
                        if key == Some("good") { 200 } else { 204 }
                    }
                    ("POST /event HTTP/1.1", _) if !state.is_down => {
                        state.events.push(headers);
                        200
                    }
                    _ => {
                        state.refused += 1;
                        500
                    }
                };
                let _ = write!(
                    socket,
                    "HTTP/1.1 {status} Status\r\ncontent-length: 0\r\nconnection: close\r\n{profile}\r\n"
                );
            }
        });
        Self { urls, state }
    }

    pub fn variables(&self) -> [(&'static str, &str); 2] {
        [("KEY_VERIFICATION_URL", &self.urls[0]), ("EVENT_CALLBACK_URL", &self.urls[1])]
    }

    pub fn set_down(&self, is_down: bool) {
        self.state.lock().unwrap().is_down = is_down;
    }

    pub fn refused(&self) -> usize {
        self.state.lock().unwrap().refused
    }

    pub fn verifications(&self) -> Vec<Headers> {
        self.state.lock().unwrap().verifications.clone()
    }

    pub fn events(&self) -> Vec<Headers> {
        self.state.lock().unwrap().events.clone()
    }

    /// Waits for this many events that have this value in a header.
    #[track_caller]
    pub fn expect(&self, count: usize, value: &str) -> Vec<Headers> {
        let matching =
            || self.events().into_iter().filter(|event| event.values().any(|found| found == value)).collect::<Vec<_>>();
        eventually(&format!("{count} events with {value}"), || matching().len() >= count);
        matching()
    }
}
