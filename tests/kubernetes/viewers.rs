//! Viewers that note when media comes, and ask again when they are cut off.

use std::{
    collections::BTreeSet,
    sync::atomic::Ordering::Relaxed,
    thread::sleep,
    time::{Duration, Instant},
};

use serde_json::json;
use weir_testkit::*;

use super::show::Show;
use crate::soak::attempt;

const RETRY_PAUSE: Duration = Duration::from_millis(100);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Face {
    Websocket,
    LowLatencyHls,
    Webrtc,
}

pub struct Viewer<'a> {
    show: &'a Show,
    pub stream: &'static str,
    pub face: Face,
    pub arrivals: Vec<Instant>,
    /// By their places in the source. Only a websocket's viewer tells them.
    pub pictures: BTreeSet<usize>,
    /// What a player would not come back from.
    pub faults: Vec<(Instant, String)>,
}

pub fn watch<'a>(show: &'a Show, stream: &'static str, face: Face) -> Viewer<'a> {
    let mut viewer = Viewer { show, stream, face, arrivals: Vec::new(), pictures: BTreeSet::new(), faults: Vec::new() };
    while show.is_on() {
        attempt(|| match face {
            Face::Websocket => viewer.websocket(),
            Face::LowLatencyHls => viewer.low_latency_hls(),
            Face::Webrtc => rtc::follow(show.doors.http, stream, || viewer.note_arrival()),
        });
        sleep(RETRY_PAUSE);
    }
    viewer.arrivals.push(Instant::now());
    viewer
}

impl Viewer<'_> {
    /// Returns whether to go on.
    fn note_arrival(&mut self) -> bool {
        self.show.playing.fetch_add(self.arrivals.is_empty().into(), Relaxed);
        self.arrivals.push(Instant::now());
        self.show.is_on()
    }

    fn note_fault(&mut self, fault: String) {
        if !self.arrivals.is_empty() && self.show.is_on() {
            self.faults.push((Instant::now(), fault));
        }
    }

    fn websocket(&mut self) {
        let path = format!("/{}.raw?tkn={}", self.stream, token(SECRET, "PULL", self.stream));
        let client = Client::connect_with(self.show.doors.http, &path, b"", &[], None).unwrap();
        let mut socket = Transport { client, texts: Vec::new(), binaries: Vec::new(), closed: None };
        socket.say(json!({"type": "play"}));
        while self.show.is_on() && socket.hear() {
            if socket.texts.pop().is_some_and(|text| text["type"] == "on_stop") {
                return self.note_fault("the stream ended".into());
            }
            if let Some(place) = socket.binaries.pop().and_then(|message| self.show.place_of(&message)) {
                self.pictures.insert(place);
                self.note_arrival();
            }
        }
    }

    /// Blocks on the video's playlist for each next part, as hls.js does. Each request may reach another pod.
    fn low_latency_hls(&mut self) {
        let master = format!("/hls/{}/llhls.m3u8?tkn={}", self.stream, token(SECRET, "PULL", self.stream));
        let Some(master) = self.get(&master) else { return };
        let path = Playlist::parse(&master.path, master.body).paths.remove(0);
        let mut directives = String::new();
        let mut fetched = BTreeSet::new();
        while self.show.is_on() {
            let Some(answer) = self.get(&format!("{path}{directives}")) else { return };
            let playlist = Playlist::parse(&path, answer.body);
            if playlist.text.contains("#EXT-X-ENDLIST") {
                return self.note_fault("the playlist ended".into());
            }
            let is_first = fetched.is_empty();
            for part in playlist.uris("#EXT-X-PART:") {
                if fetched.insert(part.clone()) && !is_first && self.get(&part).is_some() {
                    self.note_arrival();
                }
            }
            let segment = playlist.numbers("#EXT-X-MEDIA-SEQUENCE")[0] as usize + playlist.paths.len();
            let open = playlist.text.rsplit("#EXTINF").next().unwrap();
            directives = format!("&_HLS_msn={segment}&_HLS_part={}", open.matches("#EXT-X-PART:").count());
        }
    }

    /// A player asks again after a broken connection or a server's error, but not after a refusal.
    fn get(&mut self, path: &str) -> Option<Response> {
        while self.show.is_on() {
            match attempt(|| request("GET", self.show.doors.http, path, &[])) {
                Some(response) if response.status == 200 => return Some(response),
                // A player passes over a part that is missing, which shows as a wait.
                Some(Response { status: 404, .. }) if path.contains(".m4s") => {
                    println!("a pod lacks {}", path.split('?').next().unwrap());
                    break;
                }
                Some(Response { status: status @ 400..500, body, .. }) => {
                    self.note_fault(format!("{status} for {}: {body}", path.split('?').next().unwrap()));
                    break;
                }
                _ => sleep(RETRY_PAUSE),
            }
        }
        None
    }
}
