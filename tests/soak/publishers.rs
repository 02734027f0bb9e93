//! One publisher after another for each stream, on any node. Some end their stream, and some just go.

use std::{
    process::Stdio,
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

const FRAGMENTS_PER_SECOND: u64 = 4;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Source {
    Fragments,
    Frames,
    Rtmp,
    Webrtc,
}

impl Source {
    pub const ALL: [Self; 4] = [Self::Fragments, Self::Frames, Self::Rtmp, Self::Webrtc];

    pub fn stream(self) -> String {
        format!("{self:?}")
    }
}

pub fn run(soak: &Soak, source: Source, mut random: Rng) {
    for turn in (1..).take_while(|_| soak.is_running()) {
        let node = random.usize(..NODES);
        let seconds = random.u64(5..SECONDS);
        let says_goodbye = random.bool();
        attempt(|| publish(soak, source, node, turn, seconds, says_goodbye));
        sleep(Duration::from_millis(random.u64(200..1000)));
    }
}

fn publish(soak: &Soak, source: Source, node: usize, turn: u64, seconds: u64, says_goodbye: bool) {
    let stream = source.stream();
    let start = Instant::now();
    let wait_until = |millis: u64| sleep(Duration::from_millis(millis).saturating_sub(start.elapsed()));
    match source {
        Source::Fragments => {
            let mut client = soak.cluster.node(node).push(&stream);
            for place in (0..seconds * FRAGMENTS_PER_SECOND).take_while(|_| soak.is_running()) {
                wait_until(place * 1000 / FRAGMENTS_PER_SECOND);
                client.put_bytes(&numbered(turn * TURN + place, 1000 << (place % 8)));
            }
            if says_goodbye {
                client.say("CLOSE");
            }
        }
        Source::Frames => {
            let frames = soak.reel.turn(turn, seconds, false);
            let mut client = soak.cluster.node(node).publish(&format!("{stream}.raw"));
            client.say(frames.codec_data());
            for frame in frames.frames.iter().take_while(|_| soak.is_running()) {
                wait_until((frame.millis as u64).saturating_sub(1000));
                client.send(&frame.message());
            }
            if says_goodbye {
                client.finish();
            }
        }
        Source::Rtmp => {
            let file = tempfile::NamedTempFile::new().unwrap();
            let url = soak.cluster.node(node).rtmp_url(&stream);
            std::fs::write(&file, soak.reel.turn(turn, seconds, false).to_matroska()).unwrap();
            let mut command = ffmpeg::command();
            command.args(["-re", "-i"]).arg(file.path()).args(["-c", "copy", "-f", "flv", &url]).stdout(Stdio::null());
            let mut process = Process::spawn(&mut command);
            let is_cut_off = || !says_goodbye && start.elapsed().as_secs() + 1 >= seconds;
            within(4 * PATIENCE, "ffmpeg", || !process.is_running() || !soak.is_running() || is_cut_off());
        }
        Source::Webrtc => {
            let port = soak.cluster.node(node).port;
            rtc::publish(port, &stream, &soak.reel.turn(turn, seconds, true), &soak.is_over);
        }
    }
}
