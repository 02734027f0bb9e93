//! The end of a connection that plays a camera.

use std::{collections::VecDeque, mem, time::Duration};

use weir_media::{
    Kind, Micros,
    rtp::session::{Encoding, Format, Receiver},
};

use super::{
    Address, Delivery, RtspError,
    login::Login,
    message::{Decoder, Message, Unit, parameter, put_message},
    sdp::{Content, Description},
    transport,
};

/// What a server's session lasts without a request, unless it says.
const USUAL_TIMEOUT_SECONDS: u64 = 60;

pub enum Progress {
    GoesOn,
    /// Connect again, to this address.
    Moved(Address),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Step {
    Options,
    Describe,
    Setup,
    Play,
    Playing,
}

struct Track {
    url: String,
    delivery: Delivery,
    server_ports: Option<[u16; 2]>,
}

pub struct Client {
    pub receiver: Receiver,
    address: Address,
    login: Login,
    decoder: Decoder,
    output: Vec<u8>,
    step: Step,
    requests: u32,
    /// The URL of all tracks together.
    base: String,
    /// The tracks to ask for, of which the first has been.
    wanted: VecDeque<(String, Format)>,
    /// In the order of the receiver's.
    tracks: Vec<Track>,
    /// This end's, for each track. Empty if the media is to be interleaved.
    ports: Vec<[u16; 2]>,
    session: String,
    timeout: Duration,
    keepalive_method: &'static str,
}

impl Client {
    /// `ports` has two pairs if the address asks for UDP.
    pub fn new(address: Address, ports: Vec<[u16; 2]>, random: u64) -> Self {
        let mut client = Self {
            receiver: Receiver::default(),
            login: Login::new(address.user.clone(), random),
            base: address.url.clone(),
            address,
            decoder: Decoder::default(),
            output: Vec::new(),
            step: Step::Options,
            requests: 0,
            wanted: VecDeque::new(),
            tracks: Vec::new(),
            ports,
            session: String::new(),
            timeout: Duration::from_secs(USUAL_TIMEOUT_SECONDS),
            keepalive_method: "OPTIONS",
        };
        client.ask();
        client
    }

    pub fn is_playing(&self) -> bool {
        self.step == Step::Playing
    }

    /// Where a track's datagrams come from, if the server has said.
    pub fn server_ports(&self, track: usize) -> Option<[u16; 2]> {
        self.tracks.get(track)?.server_ports
    }

    pub fn held(&self) -> usize {
        self.decoder.held() + self.receiver.held()
    }

    /// What there is to send.
    pub fn take_output(&mut self) -> Vec<u8> {
        mem::take(&mut self.output)
    }

    pub fn keepalive_interval(&self) -> Duration {
        self.timeout / 2
    }

    /// Keeps the server's session open. No answer is waited for, since media is the sign of life.
    pub fn keep_alive(&mut self) {
        self.login.accepted();
        self.ask();
    }

    /// Frees the server's session, of which a camera has few.
    pub fn tear_down(&mut self) {
        if !self.tracks.is_empty() {
            self.send("TEARDOWN", &self.base.clone(), ("", ""));
        }
    }

    pub fn read(&mut self, mut input: &[u8], arrival: Micros) -> Result<Progress, RtspError> {
        while let Some(unit) = self.decoder.next(&mut input)? {
            match unit {
                Unit::Packet { channel, data } => {
                    let has_channel =
                        |track: &Track| matches!(track.delivery, Delivery::Interleaved(own) if own.contains(&channel));
                    self.receiver.push(self.tracks.iter().position(has_channel), data, arrival)?;
                }
                Unit::Message(message) => {
                    if let Some(address) = self.take(&message)? {
                        return Ok(Progress::Moved(address));
                    }
                }
                Unit::Junk if self.step == Step::Options => return Err(RtspError::NotRtsp),
                Unit::Junk => {}
            }
        }
        Ok(Progress::GoesOn)
    }

    fn method(&self) -> &'static str {
        match self.step {
            Step::Options => "OPTIONS",
            Step::Describe => "DESCRIBE",
            Step::Setup => "SETUP",
            Step::Play => "PLAY",
            Step::Playing => self.keepalive_method,
        }
    }

    fn delivery(&self) -> Delivery {
        let channel = 2 * self.tracks.len() as u8;
        self.ports
            .get(self.tracks.len())
            .map_or(Delivery::Interleaved([channel, channel + 1]), |ports| Delivery::Udp(*ports))
    }

    /// Sends the request of the present step.
    fn ask(&mut self) {
        let transport = self.delivery().to_string();
        let (url, header) = match (self.step, self.wanted.front()) {
            (Step::Describe, _) => (&self.base, ("Accept", "application/sdp")),
            (Step::Setup, Some((url, _))) => (url, ("Transport", transport.as_str())),
            (Step::Play, _) => (&self.base, ("Range", "npt=0.000-")),
            _ => (&self.base, ("", "")),
        };
        self.send(self.method(), &url.clone(), header);
    }

    fn send(&mut self, method: &str, url: &str, (name, value): (&str, &str)) {
        self.requests = self.requests.wrapping_add(1);
        let authorization = self.login.authorization(method, url).unwrap_or_default();
        put_message(
            &mut self.output,
            &format!("{method} {url} RTSP/1.0"),
            &[
                ("CSeq", &self.requests),
                ("User-Agent", &"weir"),
                ("Session", &self.session),
                ("Authorization", &authorization),
                (name, &value),
            ],
            "",
        );
    }

    /// Only one request is open at a time, so an answer is to that one, whatever its `CSeq` says.
    fn take(&mut self, message: &Message) -> Result<Option<Address>, RtspError> {
        let moved = |location: Option<&str>| {
            location.and_then(|location| self.address.redirected(location)).map(Some).ok_or(RtspError::BadRedirect)
        };
        let Some(status) = message.status() else {
            let status = match message.request_line()[0] {
                "REDIRECT" => return moved(message.header("location")),
                "OPTIONS" | "GET_PARAMETER" | "SET_PARAMETER" => "RTSP/1.0 200 OK",
                _ => "RTSP/1.0 501 Not Implemented",
            };
            put_message(&mut self.output, status, &[("CSeq", &message.header("cseq").unwrap_or_default())], "");
            return Ok(None);
        };
        let refused = RtspError::Refused { method: self.method(), status };
        match (self.step, status) {
            (_, 100..200) => return Ok(None),
            (step, 401) => match self.login.refused(message.headers("www-authenticate")) {
                Ok(()) => {
                    self.ask();
                    return Ok(None);
                }
                Err(_) if step == Step::Playing => return Ok(None),
                Err(error) => return Err(error),
            },
            (Step::Playing, 200..300) => return Ok(None),
            (Step::Playing, _) => {
                self.keepalive_method = "OPTIONS";
                return Ok(None);
            }
            (_, 300..=399) => return moved(message.header("location")),
            (Step::Options, _) => {
                if message.headers("public").any(|methods| methods.contains("GET_PARAMETER")) {
                    self.keepalive_method = "GET_PARAMETER";
                }
                self.step = Step::Describe;
            }
            (Step::Describe, 200..300) => self.read_description(message),
            (Step::Setup, 200..300) => self.add_track(message),
            (Step::Setup, 461) if self.tracks.is_empty() && !self.address.is_udp && !self.address.is_tls => {
                return Ok(Some(Address { is_udp: true, ..self.address.clone() }));
            }
            // The picture is worth having without the sound.
            (Step::Setup, _) if !self.tracks.is_empty() => {
                self.wanted.pop_front();
                self.receiver.leave_out(Kind::Audio, &refused.to_string());
            }
            (Step::Play, 200..300) => self.start(message),
            _ => return Err(refused),
        }
        self.login.accepted();
        if self.step == Step::Setup && self.wanted.is_empty() {
            if self.tracks.is_empty() {
                let why = self.receiver.why_empty().unwrap_or("the server describes no video and no audio".into());
                return Err(RtspError::Unplayable(why));
            }
            self.step = Step::Play;
        }
        if !self.is_playing() {
            self.ask();
        }
        Ok(None)
    }

    fn read_description(&mut self, message: &Message) {
        let description = Description::read(&message.body);
        let stated =
            [description.control.as_deref(), message.header("content-base"), message.header("content-location")];
        if let Some(base) = stated.into_iter().flatten().find(|url| is_absolute(url)) {
            self.base = base.into();
        }
        for section in description.sections {
            match section.content {
                Content::Readable(format) if self.has_room_for(&format) => {
                    let url = match section.control {
                        Some(control) if is_absolute(&control) => control,
                        // Cameras expect it behind the query, and not resolved as a URL is.
                        Some(control) => {
                            format!("{}/{}", self.base.trim_end_matches('/'), control.trim_start_matches('/'))
                        }
                        None => self.base.clone(),
                    };
                    let place = if format.encoding.kind() == Kind::Video { 0 } else { self.wanted.len() };
                    self.wanted.insert(place, (url, format));
                }
                Content::Readable(format) => {
                    self.receiver.leave_out(format.encoding.kind(), "only one track of a kind is taken")
                }
                Content::Unknown(codec) => self.receiver.reject(&codec),
                Content::Other => {}
            }
        }
        self.step = Step::Setup;
    }

    fn has_room_for(&self, format: &Format) -> bool {
        let clashes = |other: &Format| {
            other.encoding.kind() == format.encoding.kind()
                || [other, format].iter().any(|one| one.encoding == Encoding::TransportStream)
        };
        !self.wanted.iter().any(|(_, other)| clashes(other))
    }

    fn add_track(&mut self, message: &Message) {
        let Some((url, format)) = self.wanted.pop_front() else { return };
        if let Some(session) = message.header("session").filter(|_| self.session.is_empty()) {
            self.session = session.split(';').next().unwrap_or_default().trim().into();
            let seconds =
                parameter(session, "timeout").and_then(|seconds| seconds.parse().ok()).filter(|seconds| *seconds > 0);
            self.timeout = Duration::from_secs(seconds.unwrap_or(USUAL_TIMEOUT_SECONDS).min(USUAL_TIMEOUT_SECONDS));
        }
        let agreed = message.header("transport").unwrap_or_default();
        let delivery = transport::pair(agreed, "interleaved").map_or(self.delivery(), Delivery::Interleaved);
        if self.receiver.add(&format, matches!(delivery, Delivery::Udp(_))).is_some() {
            self.tracks.push(Track { url, delivery, server_ports: transport::pair(agreed, "server_port") });
        }
    }

    fn start(&mut self, message: &Message) {
        // Servers write a track's URL in other ways than they were given it.
        fn name(url: &str) -> Option<&str> {
            url.trim_end_matches('/').rsplit('/').next()
        }
        for info in message.headers("rtp-info").flat_map(|header| header.split(',')) {
            let track = self.tracks.iter().position(|track| name(&track.url) == parameter(info, "url").and_then(name));
            let timestamp = parameter(info, "rtptime").and_then(|timestamp| timestamp.parse::<i64>().ok());
            if let (Some(track), Some(timestamp)) = (track, timestamp) {
                self.receiver.set_origin(track, timestamp as u32);
            }
        }
        self.step = Step::Playing;
    }
}

fn is_absolute(url: &str) -> bool {
    url.split_once("://")
        .is_some_and(|(scheme, _)| ["rtsp", "rtsps"].iter().any(|known| known.eq_ignore_ascii_case(scheme)))
}
