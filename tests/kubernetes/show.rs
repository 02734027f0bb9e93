//! Two recorded streams and their viewers, which run while things are done to the release, and the verdict on them.

use std::{
    collections::{BTreeSet, HashMap},
    path::PathBuf,
    process::Command,
    sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use weir_testkit::{ffmpeg::*, *};

use super::{
    release::{Doors, text},
    streamers::{self, Connection},
    viewers::{self, Face, Viewer},
};

const STREAMS: [&str; 2] = ["live-rtmp", "live-srt"];
const FACES: [Face; 3] = [Face::Websocket, Face::LowLatencyHls, Face::Webrtc];
/// So many of a picture's last bytes tell it from all others, in any container.
const TAIL_BYTES: usize = 24;

pub struct Show {
    pub doors: Doors,
    pub source: PathBuf,
    /// How many viewers have had media.
    pub playing: AtomicUsize,
    places: HashMap<Vec<u8>, usize>,
    is_over: AtomicBool,
}

/// What is done to the release, in turn.
#[derive(Default)]
pub struct Steps(Vec<Step>);

struct Step {
    name: String,
    began: Instant,
    /// The longest that a viewer may wait, beyond its streamer's reconnection.
    limit: Duration,
}

impl Steps {
    pub fn take(&mut self, name: &str, limit: Duration, work: impl FnOnce()) {
        let began = Instant::now();
        self.0.push(Step { name: name.into(), began, limit });
        work();
        println!("{name} took {:.0?}", began.elapsed());
    }
}

/// Also after a panic, so that the clients end.
struct EndOnDrop<'a>(&'a Show);

impl Drop for EndOnDrop<'_> {
    fn drop(&mut self) {
        self.0.is_over.store(true, Relaxed);
    }
}

/// Without B-frames, so that WebRTC takes it as it is.
pub fn source(seconds: u64) -> PathBuf {
    clip("mkv", &format!("{SOURCES} {USUAL} -bf 0 -aac_coder fast -t {seconds}"))
}

fn tail(data: &[u8]) -> &[u8] {
    &data[data.len().saturating_sub(TAIL_BYTES)..]
}

impl Show {
    /// `source` must be longer than the show.
    pub fn new(doors: Doors, source: PathBuf) -> Self {
        let frames = Frames::read(&source, false);
        let places =
            frames.of(0).filter(|frame| frame.kind != 2).map(|frame| tail(&frame.data).into()).zip(0..).collect();
        Self { doors, source, playing: 0.into(), places, is_over: false.into() }
    }

    pub fn is_on(&self) -> bool {
        !self.is_over.load(Relaxed)
    }

    pub fn place_of(&self, picture: &[u8]) -> Option<usize> {
        self.places.get(tail(picture)).copied()
    }

    /// Prints what each step has cost, and fails if that is more than it may.
    pub fn run(&self, work: impl FnOnce(&mut Steps)) {
        crate::soak::quieten_attempts();
        // Without a timeout, ffmpeg may wait for ever on a peer that is gone.
        let srt = format!(
            "srt://{}?timeout=5000000&streamid=publish:{}:{}",
            self.doors.srt,
            STREAMS[1],
            token(SECRET, "PUSH", STREAMS[1])
        );
        let urls = [self.doors.rtmp_url(STREAMS[0]), srt];
        let mut steps = Steps::default();
        let (streamers, newcomers, viewers) = thread::scope(|scope| {
            let end = EndOnDrop(self);
            let streamers = urls.each_ref().map(|url| scope.spawn(|| streamers::stream(self, url)));
            let viewers =
                STREAMS.map(|stream| FACES.map(|face| scope.spawn(move || viewers::watch(self, stream, face))));
            eventually("every viewer to play", || self.playing.load(Relaxed) == STREAMS.len() * FACES.len());
            let newcomers = scope.spawn(|| streamers::newcomers(self));
            work(&mut steps);
            // What the last step has disturbed must have time to show.
            thread::sleep(seconds(5));
            drop(end);
            (
                streamers.map(|streamer| streamer.join().unwrap()),
                newcomers.join().unwrap(),
                viewers.map(|viewers| viewers.map(|viewer| viewer.join().unwrap())),
            )
        });

        let mut faults = Vec::new();
        for (index, Step { name, began, limit }) in steps.0.iter().enumerate() {
            let next = steps.0.get(index + 1).map_or_else(Instant::now, |next| next.began);
            let is_within = |time: Instant| (*began..next).contains(&time);
            let mut line = format!("{name}:");
            for connection in streamers.iter().flatten().chain(&newcomers).filter(|made| is_within(made.dialed)) {
                faults.extend(
                    connection.accepted.as_ref().err().map(|why| format!("{name}: a publish was refused: {why}")),
                );
            }
            for ((stream, connections), viewers) in STREAMS.iter().zip(&streamers).zip(&viewers) {
                let made = connections.iter().filter(|made| is_within(made.dialed));
                let took = Vec::from_iter(made.filter_map(|made| Some(*made.accepted.as_ref().ok()? - made.dialed)));
                line += &format!("\n  {stream} reconnected in {took:.1?}, and beyond that");
                for viewer @ Viewer { face, .. } in viewers {
                    let gaps = viewer.arrivals.array_windows().filter(|[_, to]| is_within(*to));
                    let wait = gaps.map(|[from, to]| wait_beyond(connections, *from, *to)).max().unwrap_or_default();
                    line += &format!(" {face:?} waited {:.1} s", wait.as_secs_f64());
                    faults.extend((wait > *limit).then(|| format!("{name}: {face:?} of {stream} waited {wait:.1?}")));
                    let own = viewer.faults.iter().filter(|(time, _)| is_within(*time));
                    faults.extend(own.map(|(_, fault)| format!("{name}: {face:?} of {stream}: {fault}")));
                }
            }
            println!("{line}");
        }
        println!("{} more streamers went live meanwhile", newcomers.len());
        let sent: HashMap<_, _> = frame_hashes(&self.source, "v").into_iter().zip(0..).collect();
        for (connections, [viewer, ..]) in streamers.iter().zip(&viewers) {
            let verdict = self.judge_recording(viewer, connections.len(), &sent);
            println!("{} was recorded: {verdict:?}", viewer.stream);
            faults.extend(verdict.err());
        }
        assert!(faults.is_empty(), "{faults:#?}");
    }

    /// There must be one, which has every picture that was watched, in order, and breaks only where its streamer did.
    fn judge_recording(
        &self,
        viewer: &Viewer,
        connections: usize,
        sent: &HashMap<String, usize>,
    ) -> Result<String, String> {
        let list = || self.doors.items(&format!("recordings?stream={}", viewer.stream));
        let recordings = list();
        let [recording] = &recordings[..] else { return Err(format!("these are the recordings: {recordings:?}")) };
        let token = token(SECRET, "PULL", viewer.stream);
        let url = format!("http://127.0.0.1:{}{}?tkn={token}", self.doors.http, text(&recording["mp4_path"]));
        let file = tempfile::NamedTempFile::new().unwrap();
        let mut recorded = Vec::new();
        eventually("the recording's last picture", || {
            thread::sleep(seconds(1));
            run(Command::new("curl").args(["-sSf", "--noproxy", "*", &url, "-o"]).arg(file.path()));
            recorded =
                frame_hashes(file.path(), "v").iter().map(|hash| *sent.get(hash).expect("a picture changed")).collect();
            recorded.last() >= viewer.pictures.last()
        });
        let breaks = Vec::from_iter(recorded.array_windows().filter(|[before, after]| before + 1 != *after));
        let lacking = Vec::from_iter(viewer.pictures.difference(&BTreeSet::from_iter(recorded.clone())).copied());
        let summary = format!(
            "{} pictures from {connections} connections, with the breaks {breaks:?}; of {} watched, it lacks {lacking:?}",
            recorded.len(),
            viewer.pictures.len()
        );
        let is_whole = lacking.is_empty() && breaks.len() < connections && recorded.is_sorted_by(|a, b| a < b);
        if is_whole { Ok(summary) } else { Err(summary) }
    }
}

/// The time between two arrivals, less what the streamer has spent of it on reconnecting.
fn wait_beyond(connections: &[Connection], from: Instant, to: Instant) -> Duration {
    let overlap = |made: &Connection| {
        Some(to.min(*made.accepted.as_ref().ok()?).saturating_duration_since(from.max(made.dialed)))
    };
    (to - from).saturating_sub(connections.iter().filter_map(overlap).sum())
}
