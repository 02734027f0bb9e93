//! Viewers of four faces that stay for a whole test, and keep what they get.

use std::{
    collections::BTreeMap,
    fs,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    thread::{self, JoinHandle},
    time::Duration,
};

use weir_testkit::*;

use crate::soak::reel::Reel;

const PAUSE: Duration = Duration::from_millis(100);

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Face {
    Fragments,
    LowLatencyHls,
    Webrtc,
    Rtmp,
}

#[derive(Default)]
struct Shared {
    is_over: AtomicBool,
    media: Mutex<Vec<u8>>,
    /// The WebRTC client gives its frames only at the end. Until then, this is how many its slower track has had.
    frames: AtomicUsize,
    has_lost_packets: Arc<AtomicBool>,
}

pub struct Viewer {
    pub name: String,
    pub face: Face,
    shared: Arc<Shared>,
    thread: JoinHandle<()>,
}

impl Viewer {
    pub fn start(site: &Site, node: usize, face: Face, stream: &'static str) -> Self {
        let (node, shared) = (&site.nodes[node], Arc::<Shared>::default());
        let (port, own) = (node.port, shared.clone());
        let thread = match face {
            Face::Fragments => {
                let client = node.pull(stream);
                thread::spawn(move || own.fragments(client))
            }
            Face::LowLatencyHls => thread::spawn(move || own.low_latency(port, stream)),
            Face::Webrtc => thread::spawn(move || own.webrtc(port, stream)),
            Face::Rtmp => {
                let url = node.rtmp_play_url(stream);
                thread::spawn(move || own.rtmp(&url))
            }
        };
        Self { name: format!("{face:?} in {}", site.name), face, shared, thread }
    }

    /// How many pictures it has had. It fails if the viewer was closed.
    #[track_caller]
    pub fn count(&self, reel: &Reel) -> usize {
        assert!(!self.thread.is_finished(), "{} has stopped", self.name);
        let media = self.shared.media.lock().unwrap().clone();
        reel.numbers_in(&media).pictures.len() + self.shared.frames.load(Relaxed)
    }

    /// Its media, and whether its own socket has lost some.
    pub fn finish(self) -> (Vec<u8>, bool) {
        self.shared.is_over.store(true, Relaxed);
        self.thread.join().unwrap();
        (self.shared.media.lock().unwrap().clone(), self.shared.has_lost_packets.load(Relaxed))
    }
}

impl Shared {
    fn goes_on(&self) -> bool {
        !self.is_over.load(Relaxed)
    }

    fn fragments(&self, mut client: Client) {
        while self.goes_on() {
            match client.hear_within(PAUSE) {
                Heard::Fragment(data) => {
                    self.media.lock().unwrap().extend(data);
                    client.say("H");
                }
                Heard::Nothing => {}
                other => panic!("{other:?}"),
            }
        }
    }

    /// ffmpeg speaks the protocol, and leaves the container as it is.
    fn rtmp(&self, url: &str) {
        let file = tempfile::NamedTempFile::new().unwrap();
        let mut command = ffmpeg::command();
        command.args(["-f", "data", "-raw_packet_size", "1316", "-probesize", "32", "-i", url]);
        let mut player =
            Process::spawn(command.args("-map 0 -c copy -flush_packets 1 -f data".split(' ')).arg(file.path()));
        while self.goes_on() {
            assert!(player.is_running());
            *self.media.lock().unwrap() = fs::read(&file).unwrap();
            thread::sleep(PAUSE);
        }
    }

    fn webrtc(self: Arc<Self>, port: u16, stream: &str) {
        let (own, counts) = (self.clone(), Mutex::new([0, 0]));
        let is_enough = move |count| {
            // Each track tells its counts in order, so the one that is a step behind is the one that tells.
            let mut counts = counts.lock().unwrap();
            let teller = usize::from(counts[0] >= count || counts[1] + 1 >= count);
            counts[teller] = count;
            own.frames.store(counts[0].min(counts[1]), Relaxed);
            !own.goes_on()
        };
        let frames = rtc::watch_through_loss(port, stream, Arc::new(is_enough), self.has_lost_packets.clone());
        *self.media.lock().unwrap() = frames.frames.into_iter().flat_map(|frame| frame.data).collect();
    }

    /// Follows the video's parts, and takes a whole segment where those are no longer listed, as players do.
    fn low_latency(&self, port: u16, stream: &str) {
        let get = |path: &str| Some(request("GET", port, path, &[])).filter(|got| got.status == 200).expect(path);
        let playlist = |path: &str| Playlist::parse(path, get(path).body);
        let video =
            playlist(&format!("/hls/{stream}/llhls.m3u8?tkn={}", token(SECRET, "PULL", stream))).paths.remove(0);
        let mut segments = BTreeMap::<u64, Vec<Vec<u8>>>::new();
        while self.goes_on() {
            let list = playlist(&video);
            let first = list.numbers("#EXT-X-MEDIA-SEQUENCE")[0] as u64;
            let open = segments.last_key_value().map_or(first, |(number, _)| *number);
            for ((number, text), place) in (first..).zip(list.text.split("#EXTINF")).zip(0..) {
                if number < open {
                    continue;
                }
                let parts = Playlist { text: text.into(), ..list.clone() }.uris("#EXT-X-PART:");
                let held = segments.entry(number).or_default();
                match list.paths.get(place).filter(|_| parts.is_empty()) {
                    Some(whole) => *held = vec![get(whole).bytes],
                    None => held.extend(parts[held.len()..].iter().map(|part| get(part).bytes).collect::<Vec<_>>()),
                }
            }
            *self.media.lock().unwrap() = segments.values().flatten().flatten().copied().collect();
            thread::sleep(2 * PAUSE);
        }
    }
}
