//! One publisher after another for each stream, on any node. Some end their stream, and some just go.

use std::{
    thread::sleep,
    time::{Duration, Instant},
};

use fastrand::Rng;
use weir_testkit::*;

use super::{
    Soak, attempt,
    cluster::NODES,
    reel::{SECONDS, TURN},
};

pub const FRAGMENTS_PER_SECOND: u64 = 4;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Source {
    Fragments,
    Frames,
    /// It is restreamed too.
    Rtmp,
    Srt,
    Webrtc,
    MediaRecorder,
    Pulled,
    /// `Frames` stands in for it.
    Backed,
    /// It has a rendition.
    Laddered,
}

impl Source {
    pub const ALL: [Self; 9] = [
        Self::Fragments,
        Self::Frames,
        Self::Rtmp,
        Self::Srt,
        Self::Webrtc,
        Self::MediaRecorder,
        Self::Pulled,
        Self::Backed,
        Self::Laddered,
    ];
    pub const RECORDED: [Self; 3] = [Self::Frames, Self::Rtmp, Self::Webrtc];

    pub fn stream(self) -> String {
        format!("{self:?}")
    }
}

pub fn run(soak: &Soak, source: Source, mut random: Rng) {
    while soak.is_running() {
        let node = random.usize(..NODES);
        let turn = soak.cluster.history.begin_turn(source, (source != Source::Pulled).then_some(node));
        let seconds = random.u64(5..SECONDS);
        let says_goodbye = random.bool();
        attempt(|| Publisher { soak, source, node, turn, seconds, says_goodbye, start: Instant::now() }.publish());
        sleep(Duration::from_millis(random.u64(200..if source == Source::Backed { 8000 } else { 1000 })));
    }
}

struct Publisher<'a> {
    soak: &'a Soak,
    source: Source,
    node: usize,
    turn: u64,
    seconds: u64,
    says_goodbye: bool,
    start: Instant,
}

impl Publisher<'_> {
    fn publish(&self) {
        let stream = self.source.stream();
        let node = || self.soak.cluster.node(self.node);
        match self.source {
            Source::Fragments => {
                let client = node().push(&stream);
                self.send_fragments(client);
            }
            Source::Frames | Source::Backed | Source::Laddered => {
                let client = node().publish(&format!("{stream}.raw"));
                self.send_frames(client);
            }
            Source::Pulled => self.send_frames(self.soak.cluster.outside.publish(&format!("{stream}.raw"))),
            Source::Rtmp => {
                let url = node().rtmp_url(&stream);
                self.run_ffmpeg("flv", &url);
            }
            Source::Srt => {
                let url = node().srt_url("publish", &stream);
                // With the default, a busy machine loses packets.
                self.run_ffmpeg("mpegts", &format!("{url}&latency=2000000"));
            }
            Source::Webrtc => {
                let port = node().port;
                rtc::publish(port, &stream, &self.soak.reel.turn(self.turn, self.seconds, true), &self.soak.is_over);
            }
            Source::MediaRecorder => {
                let client = Transport::open(&node(), &format!("/{stream}/{}/publish", channel_key(&stream)));
                self.send_chunks(client.unwrap());
            }
        }
    }

    fn frames(&self) -> Frames {
        self.soak.reel.turn(self.turn, self.seconds, false)
    }

    /// Returns whether to go on.
    fn wait_until(&self, millis: u64) -> bool {
        sleep(Duration::from_millis(millis).saturating_sub(self.start.elapsed()));
        self.soak.is_running()
    }

    fn send_fragments(&self, mut client: Client) {
        let places = 0..self.seconds * FRAGMENTS_PER_SECOND;
        for place in places.take_while(|place| self.wait_until(place * 1000 / FRAGMENTS_PER_SECOND)) {
            client.put_bytes(&numbered(self.turn * TURN + place, 500 << (place % 8)));
        }
        if self.says_goodbye {
            client.say("CLOSE");
        }
    }

    fn send_frames(&self, mut client: Transport) {
        let frames = self.frames();
        client.say(frames.codec_data());
        for frame in
            frames.frames.iter().take_while(|frame| self.wait_until((frame.millis as u64).saturating_sub(1000)))
        {
            client.send(&frame.message());
        }
        if self.says_goodbye {
            client.finish();
        }
    }

    /// Four a second, cut anywhere. Each is sent when its end is due.
    fn send_chunks(&self, mut client: Transport) {
        let file = self.frames().to_matroska();
        let chunks = (1..).zip(file.chunks(file.len() / (4 * self.seconds as usize)));
        chunks.take_while(|(place, _)| self.wait_until(place * 250)).for_each(|(_, chunk)| client.send(chunk));
    }

    fn run_ffmpeg(&self, format: &str, url: &str) {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, self.frames().to_matroska()).unwrap();
        let mut command = ffmpeg::command();
        let mut process =
            Process::spawn(command.args(["-re", "-i"]).arg(file.path()).args(["-c", "copy", "-f", format, url]));
        let is_cut_off = || !self.says_goodbye && self.start.elapsed().as_secs() + 1 >= self.seconds;
        within(4 * PATIENCE, "ffmpeg", || !process.is_running() || !self.soak.is_running() || is_cut_off());
    }
}
