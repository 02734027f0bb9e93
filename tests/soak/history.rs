//! What happened where and when, so that a gap can be traced to its viewer's own path.

use std::{
    collections::BTreeSet,
    ops::Range,
    sync::Mutex,
    time::{Duration, Instant},
};

use super::{publishers::Source, reel::TURN};

/// How long after a node's mishap its jobs may still be without a node.
const JOB_TAKEOVER: Duration = Duration::from_secs(20);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Cause {
    /// The node was killed, frozen, replaced, or cut off from Redis.
    Mishap,
    /// The node was killed, frozen or replaced, and so may be missing from whole lists.
    Absence,
    /// The rest are rises of its counters.
    MissedItems,
    LostPackets,
    StorageGap,
}

/// One publisher's time on air.
#[derive(Debug, Clone, Copy)]
pub struct Turn {
    pub source: Source,
    /// Unset outside the cluster.
    pub node: Option<usize>,
    pub start: Instant,
}

/// How media got from its publisher to one viewer.
#[derive(Debug, Clone, Default)]
pub struct Route {
    /// Those that served the viewer.
    pub nodes: BTreeSet<usize>,
    /// Its protocol gives up late packets, and no metric counts them.
    pub is_lossy: bool,
    /// The kind and the stream of a job that the media went through.
    pub job: Option<(&'static str, String)>,
}

struct Event {
    node: usize,
    cause: Cause,
    time: Range<Instant>,
}

struct JobSighting {
    kind: String,
    stream: String,
    node: usize,
    time: Instant,
}

#[derive(Default)]
pub struct History {
    turns: Mutex<Vec<Turn>>,
    events: Mutex<Vec<Event>>,
    jobs: Mutex<Vec<JobSighting>>,
}

impl History {
    /// Returns its number, which no turn of any source shares.
    pub fn begin_turn(&self, source: Source, node: Option<usize>) -> u64 {
        let mut turns = self.turns.lock().unwrap();
        turns.push(Turn { source, node, start: Instant::now() });
        turns.len() as u64
    }

    pub fn next_turn(&self) -> u64 {
        self.turns.lock().unwrap().len() as u64 + 1
    }

    pub fn turn_of(&self, number: u64) -> Turn {
        self.turns.lock().unwrap()[(number / TURN) as usize - 1]
    }

    /// No later than when the item was sent.
    pub fn time_of(&self, number: u64, per_second: u64) -> Instant {
        self.turn_of(number).start + Duration::from_secs((number % TURN / per_second).saturating_sub(1))
    }

    pub fn note(&self, node: usize, cause: Cause, time: Range<Instant>) {
        self.events.lock().unwrap().push(Event { node, cause, time });
    }

    pub fn end_absence(&self, node: usize, at: Instant) {
        let mut events = self.events.lock().unwrap();
        events.iter_mut().rfind(|event| (event.node, event.cause) == (node, Cause::Absence)).unwrap().time.end = at;
    }

    pub fn was_absent(&self, node: usize, time: Range<Instant>) -> bool {
        let overlaps = |event: &Event| event.time.start <= time.end && time.start <= event.time.end;
        self.events
            .lock()
            .unwrap()
            .iter()
            .any(|event| (event.node, event.cause) == (node, Cause::Absence) && overlaps(event))
    }

    pub fn note_job(&self, kind: &str, stream: &str, node: usize) {
        let sighting = JobSighting { kind: kind.into(), stream: stream.into(), node, time: Instant::now() };
        self.jobs.lock().unwrap().push(sighting);
    }

    /// Whether something on the route, during `time`, can have cost items of this turn.
    pub fn explains(&self, turn: Turn, route: &Route, time: Range<Instant>) -> bool {
        let job_nodes = self.job_nodes(route, &time);
        self.events.lock().unwrap().iter().any(|event| {
            let is_source = turn.node == Some(event.node);
            let is_viewers = route.nodes.contains(&event.node);
            let is_jobs = job_nodes.contains(&event.node) || route.job.is_some() && is_source;
            let (is_on_route, lasts) = match event.cause {
                Cause::Mishap if is_jobs => (true, JOB_TAKEOVER),
                Cause::Mishap => {
                    (is_source && turn.source == Source::Srt || is_viewers && route.is_lossy, Duration::ZERO)
                }
                Cause::Absence => (false, Duration::ZERO),
                Cause::MissedItems => (is_viewers || is_jobs, Duration::ZERO),
                Cause::LostPackets => (is_source && turn.source == Source::Webrtc, Duration::ZERO),
                Cause::StorageGap => (is_jobs, Duration::ZERO),
            };
            is_on_route && event.time.start <= time.end && time.start <= event.time.end + lasts
        })
    }

    fn job_nodes(&self, route: &Route, time: &Range<Instant>) -> BTreeSet<usize> {
        let is_its = |job: &&JobSighting| {
            route.job.as_ref().is_some_and(|(kind, stream)| job.kind == *kind && job.stream == *stream)
                && job.time <= time.end
                && time.start <= job.time + 2 * JOB_TAKEOVER
        };
        self.jobs.lock().unwrap().iter().filter(is_its).map(|job| job.node).collect()
    }
}

#[test]
fn only_a_loss_on_the_viewers_own_route_and_in_its_time_explains_a_gap() {
    let start = Instant::now();
    let span = |from, to| start + Duration::from_secs(from)..start + Duration::from_secs(to);
    let explains = |source, node, cause, time| {
        let history = History::default();
        history.note(node, cause, time);
        let route = Route { nodes: [1].into(), ..Route::default() };
        history.explains(Turn { source, node: Some(0), start }, &route, span(10, 20))
    };
    assert!(explains(Source::Rtmp, 1, Cause::MissedItems, span(15, 16)));
    assert!(!explains(Source::Rtmp, 2, Cause::MissedItems, span(15, 16)));
    assert!(!explains(Source::Rtmp, 1, Cause::MissedItems, span(8, 9)));
    assert!(!explains(Source::Rtmp, 1, Cause::MissedItems, span(21, 22)));
    assert!(!explains(Source::Rtmp, 1, Cause::Mishap, span(15, 16)));
    assert!(explains(Source::Webrtc, 0, Cause::LostPackets, span(15, 16)));
    assert!(!explains(Source::Rtmp, 0, Cause::LostPackets, span(15, 16)));
}
