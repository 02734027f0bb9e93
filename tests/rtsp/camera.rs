//! A camera with any mix of habits, without a socket. It also judges what has come of its media.

use std::collections::HashMap;

use base64::{Engine, engine::general_purpose::STANDARD};
use ring::digest;

use super::footage::*;

macro_rules! habits {
    ($($(#[$doc:meta])* $name:ident),*) => {
        #[derive(Debug, Clone, Copy, PartialEq)]
        pub enum Habit { $($(#[$doc])* $name),* }

        impl Habit {
            pub const ALL: &[Self] = &[$(Self::$name),*];
        }
    };
}

habits! {
    MarkerOnEachUnit, NoMarkers, SetsOnlyInDescription, BrokenSetsInDescription, SetsWithAnOldTime, StartCodesInUnits,
    Aggregates, LastPieceUnflagged, PaddingAndExtensions, ForeignPackets, SsrcChanges, OneCountForAllTracks,
    TimestampsWrap, StrayTimestamps, TimestampsJump, SoundJitters, VideoClockDrifts,
    /// It has been filming for a while, so its first pictures cannot be decoded.
    BeginsMidGop,
    /// The sound begins a second earlier, and there is no `RTP-Info`.
    PicturesBeginLate,
    NoReports,
    /// Each track has a wall clock of its own.
    FalseReports,
    LosesAPacket, JunkBetweenPackets, OtherChannels, SloppyDescription, Loudspeaker, Redirects, Basic, Digest, NonceExpires,
    NoCSeq, IgnoresKeepalives,
    /// Its datagrams are overtaken and doubled on the way.
    OnlyUdp
}

use Habit::*;

/// When timestamps stray or jump, and when a packet is lost.
const STRAYS_AT: i64 = 3_300_000;
const JUMPS_AT: i64 = 5 * SECOND;
const LOST_AT: i64 = 7_400_000;
pub const USER: &str = "guard:p%40ss";

pub struct Camera<'a> {
    pub video: Video,
    pub habits: Vec<Habit>,
    pub pictures: &'a [Picture],
    pub sound: &'a Sound,
}

pub struct Packet {
    pub sent: i64,
    pub track: usize,
    pub is_rtcp: bool,
    pub bytes: Vec<u8>,
}

/// A frame as it has come out.
pub struct Got {
    pub is_video: bool,
    pub decoded: i64,
    pub shown: i64,
    pub data: Vec<u8>,
}

impl Camera<'_> {
    pub fn has(&self, habit: Habit) -> bool {
        self.habits.contains(&habit)
    }

    /// Whether anything could be expected to make sense of it.
    pub fn is_sound(&self) -> bool {
        let clashes = [
            (SetsOnlyInDescription, BrokenSetsInDescription),
            (Basic, Digest),
            (Basic, NonceExpires),
            (NoReports, VideoClockDrifts),
            (FalseReports, VideoClockDrifts),
            (OnlyUdp, OneCountForAllTracks),
        ];
        let is_open = matches!(self.video, Video::OpenGop | Video::BareIntraPictures);
        !(clashes.iter().any(|(one, other)| self.has(*one) && self.has(*other)) || is_open && self.has(TimestampsJump))
    }

    fn sets(&self) -> impl Iterator<Item = &Vec<u8>> {
        self.pictures[0].units.iter().filter(|unit| self.video.kind_of(unit) == 7)
    }

    fn description(&self) -> String {
        let sets: Vec<_> = self.sets().map(|set| STANDARD.encode(set)).collect();
        let (name, sets) = match (self.video == Video::H265, self.has(BrokenSetsInDescription)) {
            (true, true) => ("H265", "sprop-vps=;sprop-sps=QgE".into()),
            (true, false) => ("H265", format!("sprop-vps={};sprop-sps={};sprop-pps={}", sets[0], sets[1], sets[2])),
            (false, true) => ("H264", "sprop-parameter-sets=Z0I=,!!,".into()),
            (false, false) => ("H264", format!("packetization-mode=1;sprop-parameter-sets={}", sets.join(","))),
        };
        let loudspeaker =
            if self.has(Loudspeaker) { "m=audio 0 RTP/AVP 0\r\na=control:speaker\r\na=sendonly\r\n" } else { "" };
        let text = format!(
            "v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=yard\r\nt=0 0\r\n{loudspeaker}\
             m=video 0 RTP/AVP 96\r\na=rtpmap:96 {name}/90000\r\na=fmtp:96 {sets}\r\na=control:track0\r\n\
             m=audio 0 RTP/AVP 97\r\n{}\r\na=control:track1\r\n",
            self.sound.attributes
        );
        if !self.has(SloppyDescription) {
            return text;
        }
        let metadata = "m=application 0 RTP/AVP 107\na=rtpmap:107 vnd.onvif.metadata/90000\na=control:events\n\0";
        text.replace("v=0\r\no=- 1 1 IN IP4 127.0.0.1", "c=IN\nb=AS:much\nnonsense\n")
            .replace("\r\n", " \n")
            .replace("H26", "h26")
            + metadata
    }

    fn channel(&self, track: usize) -> usize {
        if self.has(OtherChannels) { 6 - 2 * track } else { 2 * track }
    }

    /// `None` if it does not answer.
    pub fn answer(&self, request: &str, is_playing: bool) -> Option<String> {
        let [method, url] = request.split(' ').take(2).collect::<Vec<_>>()[..] else { panic!("{request}") };
        let header = |name: &str| {
            request.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": ")).unwrap_or_default()
        };
        let challenge = self.challenge(method, url, header("Authorization"));
        let mut body = String::new();
        let (status, headers) = match method {
            _ if is_playing && self.has(IgnoresKeepalives) => return None,
            _ if let Some(challenge) = challenge => (401, format!("WWW-Authenticate: {challenge}\r\n")),
            "DESCRIBE" if self.has(Redirects) && !url.contains("/moved") => {
                (302, format!("Location: {}\r\n", url.replace("/live", "/moved")))
            }
            "DESCRIBE" => {
                body = self.description();
                (200, format!("Content-Length: {}\r\n", body.len()))
            }
            "SETUP" if self.has(OnlyUdp) == header("Transport").contains("TCP") => (461, String::new()),
            "SETUP" => {
                let track = url
                    .split_once("?sub=1/track")
                    .unwrap_or_else(|| panic!("{url} is no track to play"))
                    .1
                    .parse()
                    .unwrap();
                let channels = format!("RTP/AVP/TCP;interleaved={}-{}", self.channel(track), self.channel(track) + 1);
                let transport = if self.has(OnlyUdp) { header("Transport") } else { &channels };
                (200, format!("Session: 7001;timeout=2\r\nTransport: {transport};ssrc=1234\r\n"))
            }
            "PLAY" if !self.has(PicturesBeginLate) => {
                let info =
                    |track| format!("url=rtsp://10.0.0.9/track{track};seq=1;rtptime={}", self.timestamp(track, 0, 0));
                (200, format!("RTP-Info: {}, {}\r\n", info(0), info(1)))
            }
            _ => (200, String::new()),
        };
        let number = if self.has(NoCSeq) { String::new() } else { format!("CSeq: {}\r\n", header("CSeq")) };
        Some(format!("RTSP/1.0 {status} Whatever\r\n{number}{headers}\r\n{body}"))
    }

    fn challenge(&self, method: &str, url: &str, given: &str) -> Option<String> {
        if self.has(Basic) {
            return (given != format!("Basic {}", STANDARD.encode("guard:p@ss"))).then(|| "Basic realm=yard".into());
        }
        let nonce = if self.has(NonceExpires) { method } else { "n1" };
        let fields = given.trim_start_matches("Digest ").split(", ").filter_map(|field| field.split_once('='));
        let fields: HashMap<_, _> = fields.map(|(name, value)| (name, value.trim_matches('"'))).collect();
        let field = |name| fields.get(name).copied().unwrap_or_default();
        let hash = |text: String| {
            digest::digest(&digest::SHA256, text.as_bytes())
                .as_ref()
                .iter()
                .map(|byte| format!("{byte:02x}"))
                .collect::<String>()
        };
        let secret = hash(format!("{}:{nonce}:{}", hash("guard:yard, north:p@ss".into()), field("cnonce")));
        let right = hash(format!(
            "{secret}:{nonce}:{}:{}:auth:{}",
            field("nc"),
            field("cnonce"),
            hash(format!("{method}:{url}"))
        ));
        let challenge = format!(
            "Basic realm=\"yard\", Digest realm=\"yard, north\",nonce=\"{nonce}\",qop=\"auth\",algorithm=SHA-256-sess"
        );
        ((self.has(Digest) || self.has(NonceExpires)) && field("response") != right).then_some(challenge)
    }

    fn timestamp(&self, track: usize, sent: i64, shown: i64) -> u32 {
        let rate = [if self.has(VideoClockDrifts) { 91_200 } else { 90_000 }, self.sound.rate][track];
        let base = if self.has(TimestampsWrap) { -2 * rate } else { 100_000_000 * (track as i64 + 1) };
        let jump = if self.has(TimestampsJump) && sent >= JUMPS_AT { [777_777_777, -55_555_555][track] } else { 0 };
        (base + jump + (shown * rate + SECOND / 2) / SECOND) as u32
    }

    fn is_stray(&self, sent: i64) -> bool {
        self.has(StrayTimestamps)
            && self.pictures.iter().find(|picture| picture.sent >= STRAYS_AT).unwrap().sent == sent
    }

    fn start(&self) -> i64 {
        if self.has(PicturesBeginLate) { SECOND } else { i64::from(self.has(BeginsMidGop)) * 300_000 }
    }

    /// The payloads of a picture, and whether each ends a unit and holds only parameter sets.
    fn payloads(&self, picture: &Picture) -> Vec<(Vec<u8>, bool, bool)> {
        let is_h265 = self.video == Video::H265;
        let is_set = |unit: &[u8]| self.video.kind_of(unit) == 7;
        let sets = self.sets().filter(|_| picture.is_key && !self.has(SetsOnlyInDescription));
        let mut units: Vec<_> = sets.chain(picture.units.iter().filter(|unit| !is_set(unit))).cloned().collect();
        let count = units.iter().take_while(|unit| is_set(unit)).count();
        if self.has(StartCodesInUnits) {
            let joined = units.drain(..=count).collect::<Vec<_>>().join(&[0, 0, 0, 1][..]);
            units.insert(0, [joined, vec![0, 0]].concat());
        }
        let has_bare_sets = count > 0 && !self.has(StartCodesInUnits);
        let mut payloads = Vec::new();
        if has_bare_sets && self.has(Aggregates) {
            let sized = units.drain(..count).flat_map(|set| [&(set.len() as u16).to_be_bytes()[..], &set].concat());
            payloads.push((
                if is_h265 { vec![48 << 1, 1] } else { vec![24] }.into_iter().chain(sized).collect(),
                true,
                true,
            ));
        }
        for unit in units {
            let pieces: Vec<_> = unit[1 + usize::from(is_h265)..].chunks(300).collect();
            for (index, piece) in pieces.iter().enumerate() {
                let is_last = index + 1 == pieces.len();
                let flags = u8::from(index == 0) << 7 | u8::from(is_last && !self.has(LastPieceUnflagged)) << 6;
                let payload = match (pieces.len(), is_h265) {
                    (1, _) => unit.clone(),
                    (_, true) => [&[49 << 1, unit[1], flags | unit[0] >> 1], *piece].concat(),
                    (_, false) => [&[unit[0] & 0xe0 | 28, flags | unit[0] & 31], *piece].concat(),
                };
                payloads.push((payload, is_last, has_bare_sets && is_set(&unit)));
            }
        }
        payloads
    }

    pub fn packets(&self) -> Vec<Packet> {
        // When it is sent, its track, when it is shown, by how much its time is wrong, its marker and its payload.
        let mut media = Vec::new();
        for picture in self.pictures.iter().filter(|picture| picture.sent >= self.start()) {
            let payloads = self.payloads(picture);
            let count = payloads.len();
            for (index, (payload, ends_unit, is_set)) in payloads.into_iter().enumerate() {
                let marker = !self.has(NoMarkers) && (index + 1 == count || ends_unit && self.has(MarkerOnEachUnit));
                let error = if is_set && self.has(SetsWithAnOldTime) {
                    -picture.shown
                } else {
                    i64::from(self.is_stray(picture.sent)) * 8 * SECOND
                };
                media.push((picture.sent, 0, picture.shown, error, marker, payload));
            }
        }
        let stray = self.sound.packets.iter().find(|(time, ..)| *time >= STRAYS_AT + SECOND).unwrap().0;
        for (time, marker, payload) in &self.sound.packets {
            let jitter = if self.has(SoundJitters) { time * 7919 % 13_001 - 6500 } else { 0 };
            let error = if self.has(StrayTimestamps) && *time == stray { 400_000 } else { jitter };
            media.push((*time, 1, *time, error, *marker, payload.clone()));
        }
        media.sort_by_key(|(sent, ..)| *sent);
        let (mut numbers, mut reported, mut is_lost) = ([65_000u16; 2], [-1; 2], self.has(LosesAPacket));
        let mut packets = Vec::new();
        for (sent, track, shown, error, marker, payload) in media {
            let ssrc = (500 + track as u32 + if self.has(SsrcChanges) { 10 * (sent / SECOND) as u32 } else { 0 })
                .to_be_bytes();
            let is_new_second = std::mem::replace(&mut reported[track], sent / SECOND) != sent / SECOND;
            if is_new_second && !self.has(NoReports) {
                let wall =
                    3_900_000_000 * SECOND + shown + i64::from(self.has(FalseReports)) * track as i64 * 3600 * SECOND;
                let ntp = (((wall as u128) << 32) / SECOND as u128) as u64;
                let bytes = [
                    &[0x80, 200, 0, 6][..],
                    &ssrc,
                    &ntp.to_be_bytes(),
                    &self.timestamp(track, sent, shown).to_be_bytes(),
                    &[0; 8],
                ];
                packets.push(Packet { sent, track, is_rtcp: true, bytes: bytes.concat() });
            }
            let mut packet = |kind: u8, payload: &[u8]| {
                let number = &mut numbers[if self.has(OneCountForAllTracks) { 0 } else { track }];
                *number = number.wrapping_add(1);
                let (flags, before, after): (_, &[u8], &[u8]) = match self.has(PaddingAndExtensions) {
                    true => (0xb1, &[9, 9, 9, 9, 0xab, 0xac, 0, 1, 7, 7, 7, 7], &[0, 0, 3]),
                    false => (0x80, &[], &[]),
                };
                let timestamp = self.timestamp(track, sent, shown + error).to_be_bytes();
                let bytes =
                    [&[flags, kind][..], &number.to_be_bytes(), &timestamp, &ssrc, before, payload, after].concat();
                Packet { sent, track, is_rtcp: false, bytes }
            };
            let own = packet(u8::from(marker) << 7 | (96 + track as u8), &payload);
            if !(track == 0 && sent == LOST_AT && std::mem::take(&mut is_lost)) {
                packets.push(own);
            }
            if is_new_second && self.has(ForeignPackets) && !self.has(OnlyUdp) {
                packets.push(packet(112, b"\x65\x88private"));
            }
        }
        packets
    }

    /// A packet on the connection.
    pub fn interleaved(&self, packet: &Packet) -> Vec<u8> {
        let channel = (self.channel(packet.track) + usize::from(packet.is_rtcp)) as u8;
        let junk: &[u8] = if self.has(JunkBetweenPackets) && packet.is_rtcp { b"\0\0\xffAB\x01$\xee\x02" } else { b"" };
        [junk, &[b'$', channel], &(packet.bytes.len() as u16).to_be_bytes(), &packet.bytes].concat()
    }

    /// The pictures that can be had. The last few may wait for more.
    pub fn expected(&self) -> Vec<&Picture> {
        let mut is_broken = true;
        let is_decodable = |picture: &&Picture| {
            is_broken = is_broken && !picture.is_key || self.has(LosesAPacket) && picture.sent == LOST_AT;
            !is_broken
        };
        self.pictures[..self.pictures.len() - 3]
            .iter()
            .filter(|picture| picture.sent >= self.start())
            .filter(is_decodable)
            .collect()
    }

    /// Every picture and all sound must be there unchanged, in step and without a shift.
    pub fn judge(&self, frames: &[Got]) -> Result<(), String> {
        let (mut pictures, sounds): (Vec<_>, Vec<_>) = frames.iter().partition(|frame| frame.is_video);
        let is_slice = |unit: &&[u8]| self.video.kind_of(unit) == 1;
        let is_same = |picture: &Picture, got: &Got| {
            let mut rest = &got.data[..];
            let units = std::iter::from_fn(|| {
                let length = u32::from_be_bytes(*rest.split_off(..4)?.first_chunk()?);
                rest.split_off(..length as usize)
            });
            units.filter(is_slice).eq(picture.units.iter().map(Vec::as_slice).filter(is_slice))
        };
        let mut expected = self.expected();
        // Nothing shows that the last pictures before a loss were whole.
        let is_doubtful =
            |picture: &Picture| self.has(LosesAPacket) && (LOST_AT - 80_000..LOST_AT).contains(&picture.sent);
        pictures.retain(|got| !expected.iter().any(|picture| is_doubtful(picture) && is_same(picture, got)));
        expected.retain(|picture| !is_doubtful(picture));
        if let Some(index) =
            (0..expected.len()).find(|index| pictures.get(*index).is_none_or(|got| !is_same(expected[*index], got)))
        {
            return Err(format!(
                "of {} pictures, that of {} µs is missing or broken",
                pictures.len(),
                expected[index].sent
            ));
        }
        if !pictures.is_sorted_by(|one, next| one.decoded < next.decoded) {
            return Err("the pictures' decode times do not rise".into());
        }
        let source = &self.sound.frames;
        let first = sounds
            .first()
            .and_then(|got| source.iter().position(|(_, data)| *data == got.data))
            .ok_or("the first sound is not the source's")?;
        let heard = source[first..].iter().zip(&sounds).take_while(|((_, data), got)| *data == got.data);
        let delays: Vec<_> = heard.map(|((time, _), got)| (*time, got.shown - time)).collect();
        let (from, to) = (delays[0].0, delays[delays.len() - 1].0);
        if from > expected[0].shown + SECOND / 4 || to < SECONDS * SECOND - SECOND / 2 {
            return Err(format!("the sound is whole only from {from} to {to} µs"));
        }
        if let Some(pair) = delays.windows(2).find(|pair| (pair[0].1 - pair[1].1).abs() > 2000) {
            return Err(format!("the sound has a break: {pair:?}"));
        }
        let offsets =
            expected.iter().zip(pictures).map(|(picture, got)| (picture.sent, got.shown - picture.shown - delays[0].1));
        match offsets.filter(|(sent, _)| !self.is_stray(*sent)).max_by_key(|(_, offset)| offset.abs()) {
            Some((sent, offset)) if offset.abs() > 80_000 => {
                Err(format!("the picture of {sent} µs is {offset} µs from its sound"))
            }
            _ => Ok(()),
        }
    }
}
