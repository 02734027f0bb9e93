//! The end of a connection that a player or an encoder has opened. Its one session lasts as long as it does.

use std::{mem, net::IpAddr, time::Duration};

use weir_media::{
    Kind, Micros, Track, Tracks,
    rtp::session::{Receiver, Sender},
};

use super::{
    Delivery, RtspError, Target,
    address::TRACK,
    message::{Decoder, Headers, Message, Unit, put_message},
    sdp::{self, Content, Description, Section},
};

const METHODS: &str = "OPTIONS, DESCRIBE, ANNOUNCE, SETUP, PLAY, RECORD, TEARDOWN, GET_PARAMETER, SET_PARAMETER";
const MAX_OUTPUT_BYTES: usize = 16 << 10;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Status(u16, &'static str);

impl Status {
    const OK: Self = Self(200, "OK");
    pub const BAD_REQUEST: Self = Self(400, "Bad Request");
    pub const UNAUTHORIZED: Self = Self(401, "Unauthorized");
    pub const FORBIDDEN: Self = Self(403, "Forbidden");
    pub const NOT_FOUND: Self = Self(404, "Not Found");
    pub const UNSUPPORTED_MEDIA: Self = Self(415, "Unsupported Media Type");
    const UNKNOWN_PARAMETER: Self = Self(451, "Parameter Not Understood");
    const UNKNOWN_SESSION: Self = Self(454, "Session Not Found");
    const WRONG_STATE: Self = Self(455, "Method Not Valid in This State");
    pub const UNSUPPORTED_TRANSPORT: Self = Self(461, "Unsupported Transport");
    const NOT_IMPLEMENTED: Self = Self(501, "Not Implemented");
    pub const UNAVAILABLE: Self = Self(503, "Service Unavailable");
    const OTHER_VERSION: Self = Self(505, "RTSP Version Not Supported");
    const UNKNOWN_OPTION: Self = Self(551, "Option Not Supported");
}

/// Until a request's event is answered, by the method that it names or by [`Server::refuse`], nothing more is read.
pub enum Event {
    /// [`Server::accept_play`]
    Play(Target),
    /// [`Server::read_announcement`], and then [`Server::accept_publish`]
    Publish(Target),
    /// A track is to use these ports of the client: [`Server::accept_ports`].
    Ports([u16; 2]),
    /// The media is to flow from now on.
    Start,
    Stop,
}

/// A track that a player has set up.
pub struct Outlet {
    pub kind: Kind,
    pub sender: Sender,
    pub delivery: Delivery,
    url: String,
}

struct Inlet {
    section: usize,
    /// Its number in the receiver, unless it is left out.
    track: Option<usize>,
    delivery: Delivery,
}

enum Role {
    Undecided,
    /// The first frame is decoded at `start`.
    Player {
        stream: String,
        tracks: Vec<Track>,
        notes: Vec<String>,
        start: Micros,
    },
    Encoder {
        sections: Vec<Section>,
        inlets: Vec<Inlet>,
        receiver: Box<Receiver>,
    },
}

pub struct Server {
    pub outlets: Vec<Outlet>,
    role: Role,
    decoder: Decoder,
    output: Vec<u8>,
    /// The request whose event has not been answered.
    open: Option<Message>,
    /// The client's address and this end's ports, if the client may use UDP.
    udp: Option<(IpAddr, [u16; 2])>,
    session: u64,
    timeout: Duration,
    has_started: bool,
}

impl Server {
    /// `timeout` is how long the client is told that it may be silent.
    pub fn new(udp: Option<(IpAddr, [u16; 2])>, timeout: Duration, random: u64) -> Self {
        Self {
            outlets: Vec::new(),
            role: Role::Undecided,
            decoder: Decoder::default(),
            output: Vec::new(),
            open: None,
            udp,
            session: random,
            timeout,
            has_started: false,
        }
    }

    /// What there is to send.
    pub fn take_output(&mut self) -> Vec<u8> {
        mem::take(&mut self.output)
    }

    /// Where an encoder's frames come out.
    pub fn receiver(&mut self) -> Option<&mut Receiver> {
        if let Role::Encoder { receiver, .. } = &mut self.role { Some(receiver) } else { None }
    }

    /// Reads up to the next event, or until there is much to send, and leaves the rest in `input`.
    pub fn read(&mut self, input: &mut &[u8], arrival: Micros) -> Result<Option<Event>, RtspError> {
        while self.output.len() < MAX_OUTPUT_BYTES {
            let unit = match self.decoder.next(input) {
                Ok(Some(Unit::Junk)) => Err(RtspError::NotRtsp),
                unit => unit,
            };
            match unit {
                Ok(Some(Unit::Packet { channel, data })) if self.has_started => {
                    let is_own = |delivery| matches!(delivery, Delivery::Interleaved(own) if own.contains(&channel));
                    self.role.receive(is_own, data, arrival)?;
                }
                Ok(Some(Unit::Message(request))) if request.status().is_none() => {
                    self.open = Some(request);
                    if let Some(event) = self.answer() {
                        return Ok(Some(event));
                    }
                }
                Ok(Some(_)) => {}
                Ok(None) => break,
                Err(error) => {
                    put_message(&mut self.output, "RTSP/1.0 400 Bad Request", &[], &error.to_string());
                    return Err(error);
                }
            }
        }
        Ok(None)
    }

    /// Takes a datagram that came from this port of the client.
    pub fn receive(&mut self, port: u16, datagram: &[u8], arrival: Micros) -> Result<(), RtspError> {
        self.role.receive(|delivery| matches!(delivery, Delivery::Udp(own) if own.contains(&port)), datagram, arrival)
    }

    /// The first frame of these tracks is decoded at `start`. A request for one track may bring a further event.
    pub fn accept_play(&mut self, tracks: &Tracks, start: Micros) -> Option<Event> {
        let stream = Target::read(self.open.as_ref()?.request_line()[1], None).0.stream;
        let mut ordered = tracks.all().to_vec();
        ordered.sort_by_key(|track| track.kind() != Kind::Video);
        self.role = Role::Player { stream, tracks: ordered, notes: tracks.notes().into(), start };
        self.answer()
    }

    /// Reads the description of the encoder that asks to publish. Fails if none of its tracks can be read.
    pub fn read_announcement(&mut self) -> Result<(), RtspError> {
        let sections = self.open.as_ref().map(|request| Description::read(&request.body).sections).unwrap_or_default();
        let mut receiver = Box::<Receiver>::default();
        for section in &sections {
            if let Content::Unknown(codec) = &section.content {
                receiver.reject(codec);
            }
        }
        if !sections.iter().any(|section| matches!(section.content, Content::Readable(_))) {
            let why = receiver.why_empty().unwrap_or("the description has no video and no audio".into());
            return Err(RtspError::Unplayable(why));
        }
        self.role = Role::Encoder { sections, inlets: Vec::new(), receiver };
        Ok(())
    }

    pub fn accept_publish(&mut self) {
        self.reply(Status::OK, &[], "");
    }

    pub fn accept_ports(&mut self, ports: [u16; 2]) {
        self.set_up(Delivery::Udp(ports));
    }

    /// Answers the open request, if there is one.
    pub fn refuse(&mut self, status: Status, why: &str) {
        let challenge = if status == Status::UNAUTHORIZED { "Basic realm=\"weir\"" } else { "" };
        self.reply(status, &[("WWW-Authenticate", &challenge), ("Content-Type", &"text/plain")], why);
    }

    /// Whether a player that was told of its tracks can go on with these.
    pub fn can_go_on_with(&self, new: &Tracks) -> bool {
        let Role::Player { tracks, .. } = &self.role else { return false };
        // Video brings its parameters in its keyframes.
        let is_same = |old: &Track, new: &Track| {
            old.codec == new.codec
                && (old.kind() == Kind::Video
                    || (&old.init, old.sample_rate, old.channels) == (&new.init, new.sample_rate, new.channels))
        };
        new.all().iter().all(|new| tracks.iter().any(|old| is_same(old, new)))
    }

    fn reply(&mut self, Status(code, reason): Status, headers: &Headers<'_>, body: &str) {
        let Some(request) = self.open.take() else { return };
        let number = request.header("cseq").unwrap_or_default();
        let session = match self.deliveries().is_empty() {
            true => String::new(),
            false => format!("{:016x};timeout={}", self.session, self.timeout.as_secs().max(1)),
        };
        let common: &Headers<'_> = &[("CSeq", &number), ("Server", &"weir"), ("Session", &session)];
        put_message(&mut self.output, &format!("RTSP/1.0 {code} {reason}"), &[common, headers].concat(), body);
    }

    fn deliveries(&self) -> Vec<Delivery> {
        match &self.role {
            Role::Encoder { inlets, .. } => inlets.iter().map(|inlet| inlet.delivery).collect(),
            _ => self.outlets.iter().map(|outlet| outlet.delivery).collect(),
        }
    }

    /// Answers the open request, unless that takes an event.
    fn answer(&mut self) -> Option<Event> {
        let request = self.open.as_ref()?;
        let [method, url, version] = request.request_line();
        let (target, _) = Target::read(url, request.header("authorization"));
        let session = request.header("session").and_then(|session| session.split(';').next());
        let is_foreign = session.is_some_and(|id| u64::from_str_radix(id.trim(), 16) != Ok(self.session));
        let is_set_up = !self.deliveries().is_empty();
        match (method, &self.role) {
            _ if version != "RTSP/1.0" => self.refuse(Status::OTHER_VERSION, "this server speaks RTSP/1.0"),
            _ if let Some(option) = request.header("require").map(String::from) => {
                self.reply(Status::UNKNOWN_OPTION, &[("Unsupported", &option)], "");
            }
            ("OPTIONS", _) => self.reply(Status::OK, &[("Public", &METHODS)], ""),
            _ if is_foreign => self.refuse(Status::UNKNOWN_SESSION, "a session lasts as long as its connection"),
            ("GET_PARAMETER" | "SET_PARAMETER", _) => {
                self.reply(
                    if request.body.trim_ascii().is_empty() { Status::OK } else { Status::UNKNOWN_PARAMETER },
                    &[],
                    "",
                );
            }
            ("DESCRIBE" | "SETUP", Role::Undecided) => return Some(Event::Play(target)),
            ("ANNOUNCE", Role::Undecided) => return Some(Event::Publish(target)),
            ("DESCRIBE" | "SETUP", Role::Player { stream, .. }) if *stream != target.stream => {
                self.refuse(Status::WRONG_STATE, "a connection plays one stream");
            }
            ("DESCRIBE", Role::Player { tracks, notes, .. }) => {
                let (base, body) = (format!("{}/", url.trim_end_matches('/')), sdp::write(url, tracks, notes));
                self.reply(Status::OK, &[("Content-Base", &base), ("Content-Type", &"application/sdp")], &body);
            }
            ("SETUP", _) if !self.has_started => return self.negotiate(),
            ("PLAY", &Role::Player { start, .. }) if is_set_up => {
                let info = |Outlet { url, sender, .. }: &Outlet| {
                    format!("url={url};seq={};rtptime={}", sender.sequence, sender.timestamp_at(start))
                };
                let infos: Vec<_> = self.outlets.iter().filter(|_| !self.has_started).map(info).collect();
                self.reply(Status::OK, &[("Range", &"npt=0.000-"), ("RTP-Info", &infos.join(","))], "");
                return self.start();
            }
            ("RECORD", Role::Encoder { .. }) if is_set_up => {
                self.reply(Status::OK, &[], "");
                return self.start();
            }
            ("TEARDOWN", _) => {
                self.reply(Status::OK, &[], "");
                return Some(Event::Stop);
            }
            _ if METHODS.split(", ").any(|known| known == method) => self.reply(Status::WRONG_STATE, &[], ""),
            _ => self.reply(Status::NOT_IMPLEMENTED, &[("Public", &METHODS)], ""),
        }
        None
    }

    fn start(&mut self) -> Option<Event> {
        (!mem::replace(&mut self.has_started, true)).then_some(Event::Start)
    }

    /// The track or section that the open `SETUP` is for, unless it has been set up.
    fn requested(&self) -> Option<usize> {
        let url = self.open.as_ref()?.request_line()[1];
        match &self.role {
            Role::Player { tracks, .. } => {
                let number = Target::read(url, None).1.or((tracks.len() == 1).then_some(0))?;
                let kind = tracks.get(number)?.kind();
                self.outlets.iter().all(|outlet| outlet.kind != kind).then_some(number)
            }
            Role::Encoder { sections, inlets, .. } => {
                let mut free = (0..sections.len()).filter(|index| inlets.iter().all(|inlet| inlet.section != *index));
                // The track's name ends the URL, or its path.
                let ends = [url, url.split('?').next().unwrap_or_default()];
                let is_named = |index: &usize| {
                    sections[*index].control.as_ref().is_some_and(|name| ends.iter().any(|url| url.ends_with(name)))
                };
                free.clone().find(is_named).or_else(|| free.next())
            }
            Role::Undecided => None,
        }
    }

    fn negotiate(&mut self) -> Option<Event> {
        let offers = self.open.as_ref()?.header("transport").unwrap_or_default();
        let taken = self.deliveries();
        let is_free = |new: &Delivery| {
            taken.iter().all(|old| match (old, new) {
                (Delivery::Interleaved(old), Delivery::Interleaved(new)) => !old.iter().any(|one| new.contains(one)),
                (Delivery::Udp(old), Delivery::Udp(new)) => !old.iter().any(|one| new.contains(one)),
                _ => false,
            })
        };
        match Delivery::choose(offers, 2 * taken.len() as u8, self.udp.map(|(client, _)| client)).filter(is_free) {
            _ if self.requested().is_none() => {
                self.refuse(Status::NOT_FOUND, &format!("set up each track once, by the {TRACK} in the description"));
            }
            Some(Delivery::Udp(ports)) => return Some(Event::Ports(ports)),
            Some(delivery) => self.set_up(delivery),
            None if self.udp.is_some() => {
                self.refuse(
                    Status::UNSUPPORTED_TRANSPORT,
                    "use TCP for all tracks, or UDP to the client's own address",
                );
            }
            None => self.refuse(Status::UNSUPPORTED_TRANSPORT, "use TCP"),
        }
        None
    }

    fn set_up(&mut self, delivery: Delivery) {
        let (Some(number), Some(request)) = (self.requested(), &self.open) else { return };
        let mut agreed = delivery.to_string();
        if let (Delivery::Udp(_), Some((_, [rtp, rtcp]))) = (delivery, self.udp) {
            agreed += &format!(";server_port={rtp}-{rtcp}");
        }
        match &mut self.role {
            Role::Player { tracks, .. } => {
                let sender = Sender::new(&tracks[number], (self.session as u32).wrapping_add(number as u32));
                agreed += &format!(";ssrc={:08X}", sender.ssrc);
                self.outlets.push(Outlet {
                    kind: tracks[number].kind(),
                    sender,
                    delivery,
                    url: request.request_line()[1].into(),
                });
            }
            Role::Encoder { sections, inlets, receiver } => {
                // An encoder gives up if any track is refused, so one that is left out is taken and dropped.
                let track = match &sections[number].content {
                    Content::Readable(format) => receiver.add(format, matches!(delivery, Delivery::Udp(_))),
                    _ => None,
                };
                inlets.push(Inlet { section: number, track, delivery });
                agreed += ";mode=record";
            }
            Role::Undecided => {}
        }
        self.reply(Status::OK, &[("Transport", &agreed)], "");
    }
}

impl Role {
    fn receive(&mut self, is_own: impl Fn(Delivery) -> bool, packet: &[u8], arrival: Micros) -> Result<(), RtspError> {
        if let Self::Encoder { inlets, receiver, .. } = self
            && let Some(Inlet { track: track @ Some(_), .. }) = inlets.iter().find(|inlet| is_own(inlet.delivery))
        {
            receiver.push(*track, packet, arrival)?;
        }
        Ok(())
    }
}
