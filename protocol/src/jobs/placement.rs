//! One wanted job, on the node that wants it.

use std::time::{Duration, Instant};

use super::{DirectoryUptime, Exit, Fence, Report, Verdict, WorkerId};
use crate::Backoff;

/// Between searches that find no worker.
const SEARCH_PAUSE: Duration = Duration::from_secs(2);
const MAX_REMEMBERED: usize = 16;

/// What the job needs next. It is repeated until the placement is told how it went.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Step {
    /// Find a worker, and call [`Placement::grant`] or [`Placement::postpone`].
    Place,
    /// Ask the worker's node to finish the job. If it agrees, it announces the end, and the placement is done with.
    /// If it lacks the job, call [`Placement::lose`].
    Stop(WorkerId, Fence),
    /// Announce the end. The placement is done with.
    Close,
}

#[derive(Debug)]
enum State {
    Waiting { until: Instant, reason: String },
    Leased { worker: WorkerId, granted: Instant, renewed: Instant },
}

#[derive(Debug)]
pub struct Placement {
    state: State,
    fence: Fence,
    is_wanted: bool,
    may_have_output: bool,
    backoff: Backoff,
    /// The workers that it has failed on, the latest last.
    failed_on: Vec<WorkerId>,
}

impl Placement {
    pub fn new(now: Instant) -> Self {
        Self {
            state: State::Waiting { until: now, reason: "an encoder is being looked for".into() },
            fence: Fence::default(),
            is_wanted: true,
            may_have_output: false,
            backoff: Backoff::default(),
            failed_on: Vec::new(),
        }
    }

    pub fn next_step(&mut self, uptime: &DirectoryUptime, now: Instant) -> Option<Step> {
        if matches!(self.state, State::Leased { renewed, .. } if uptime.has_lapsed(renewed, now)) {
            self.lose(self.fence, now);
        }
        match self.state {
            State::Waiting { .. } if !self.is_wanted => Some(Step::Close),
            State::Waiting { until, .. } => (now >= until).then_some(Step::Place),
            State::Leased { worker, .. } => (!self.is_wanted).then_some(Step::Stop(worker, self.fence)),
        }
    }

    /// Lower is better: a worker that the job has not failed on, and then the one where that is longest ago.
    pub fn penalty(&self, worker: WorkerId) -> usize {
        self.failed_on.iter().position(|failed| *failed == worker).map_or(0, |index| index + 1)
    }

    /// Call it before the worker is asked. It fences every earlier grant, also one whose answer never came.
    pub fn grant(&mut self, worker: WorkerId, now: Instant) -> Fence {
        self.fence.0 += 1;
        self.state = State::Leased { worker, granted: now, renewed: now };
        self.fence
    }

    /// No worker has taken the job.
    pub fn postpone(&mut self, reason: String, now: Instant) {
        self.state = State::Waiting { until: now + SEARCH_PAUSE, reason };
    }

    pub fn renew(&mut self, fence: Fence, report: &Report, now: Instant) -> Verdict {
        let (State::Leased { worker, granted, .. }, true) = (&self.state, fence == self.fence) else {
            return Verdict::Fenced;
        };
        let worker = *worker;
        let granted = *granted;
        self.may_have_output |= !report.outputs.is_empty();
        match &report.exit {
            None => self.state = State::Leased { worker, granted, renewed: now },
            Some(Exit::Lost) => self.lose(fence, now),
            Some(Exit::Closed(error)) => {
                let pause = self.backoff.pause_after(now.saturating_duration_since(granted));
                self.failed_on.retain(|failed| *failed != worker);
                self.failed_on.push(worker);
                self.failed_on.drain(..self.failed_on.len().saturating_sub(MAX_REMEMBERED));
                let reason = error.clone().unwrap_or_else(|| "the encoder finished before the stream".into());
                self.state = State::Waiting { until: now + pause, reason };
            }
        }
        Verdict::Accepted
    }

    /// The job is gone from its worker, and what it made there is not known.
    pub fn lose(&mut self, fence: Fence, now: Instant) {
        if self.holder().is_some_and(|(_, held)| held == fence) {
            self.may_have_output = true;
            self.state = State::Waiting { until: now, reason: "its encoder was lost".into() };
        }
    }

    /// The job is no longer wanted.
    pub fn end(&mut self) {
        self.is_wanted = false;
    }

    pub fn holder(&self) -> Option<(WorkerId, Fence)> {
        if let State::Leased { worker, .. } = self.state { Some((worker, self.fence)) } else { None }
    }

    /// Why a wanted job is not running.
    pub fn waiting_reason(&self) -> Option<&str> {
        if let (State::Waiting { reason, .. }, true) = (&self.state, self.is_wanted) { Some(reason) } else { None }
    }

    /// Whether the next run must keep clear of an earlier one's files.
    pub fn may_have_output(&self) -> bool {
        self.may_have_output
    }
}
