//! One granted job, on its worker's node.

use std::time::{Duration, Instant};

use super::{DirectoryUptime, Exit, RENEW_EVERY, Report, Verdict};
use crate::control::Output;

/// A worker that has not closed a job this long after its grace period never will.
const CLOSE_WAIT: Duration = Duration::from_secs(15);
const MAX_UNREPORTED: usize = 1024;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Effect {
    /// Send this to the job's owner, and call [`Lease::answered`] or [`Lease::unanswered`].
    Renew(Report),
    /// The owner is not in the directory. Ask it directly, and call [`Lease::finish`] if it does not answer.
    Probe,
    StopWorker {
        grace_seconds: u32,
    },
    /// Tell the application.
    Announce(Output),
    /// The lease is done with.
    Release {
        announces_end: bool,
    },
}

#[derive(Debug, Clone, Copy)]
enum Phase {
    Held,
    /// The publish is over, and this node speaks for the rest of the job.
    Finishing(Instant),
    /// Nothing more is announced.
    Fenced(Instant),
}

#[derive(Debug)]
pub struct Lease {
    phase: Phase,
    /// What the owner has not accepted yet.
    report: Report,
    accepted: Vec<Output>,
    renew_at: Instant,
    answered_at: Instant,
    /// The grace period of an order to stop that the worker has not been given yet.
    stop: Option<u32>,
    wants_probe: bool,
}

impl Lease {
    pub fn new(now: Instant) -> Self {
        Self {
            phase: Phase::Held,
            report: Report::default(),
            accepted: Vec::new(),
            renew_at: now,
            answered_at: now,
            stop: None,
            wants_probe: false,
        }
    }

    pub fn next_effect(&mut self, now: Instant) -> Option<Effect> {
        if let Phase::Finishing(_) = self.phase {
            self.accepted.append(&mut self.report.outputs);
        }
        if !self.accepted.is_empty() {
            return Some(Effect::Announce(self.accepted.remove(0)));
        }
        if let Some(grace_seconds) = self.stop.take().filter(|_| self.is_running()) {
            return Some(Effect::StopWorker { grace_seconds });
        }
        match self.phase {
            Phase::Held if std::mem::take(&mut self.wants_probe) => Some(Effect::Probe),
            Phase::Held if now < self.renew_at => None,
            Phase::Held => {
                self.renew_at = now + RENEW_EVERY;
                Some(Effect::Renew(self.report.clone()))
            }
            Phase::Finishing(by) | Phase::Fenced(by) => (!self.is_running() || now >= by)
                .then_some(Effect::Release { announces_end: matches!(self.phase, Phase::Finishing(_)) }),
        }
    }

    /// Returns false if too many wait already.
    pub fn output(&mut self, output: Output, now: Instant) -> bool {
        let has_room = self.report.outputs.len() < MAX_UNREPORTED;
        self.report.outputs.extend(has_room.then_some(output));
        self.renew_at = now;
        has_room
    }

    pub fn exit(&mut self, exit: Exit, now: Instant) {
        self.report.exit.get_or_insert(exit);
        self.renew_at = now;
    }

    /// `sent` is the report that the verdict is about.
    pub fn answered(&mut self, sent: &Report, verdict: Verdict, now: Instant) {
        let Phase::Held = self.phase else { return };
        self.answered_at = now;
        if verdict == Verdict::Accepted {
            self.accepted.extend(self.report.outputs.drain(..sent.outputs.len().min(self.report.outputs.len())));
        }
        if verdict == Verdict::Fenced || sent.exit.is_some() {
            self.fence(now);
        }
    }

    /// The job goes on, whatever the reason for the silence.
    pub fn unanswered(&mut self, is_owner_listed: bool, uptime: &DirectoryUptime, now: Instant) {
        self.wants_probe = !is_owner_listed && uptime.has_lapsed(self.answered_at, now);
    }

    /// The publish is over. Returns whether this lease announces that.
    pub fn finish(&mut self, grace_seconds: u32, now: Instant) -> bool {
        if let Phase::Held = self.phase {
            self.phase = Phase::Finishing(now + Duration::from_secs(grace_seconds.into()) + CLOSE_WAIT);
            self.stop = Some(grace_seconds);
        }
        matches!(self.phase, Phase::Finishing(_))
    }

    /// Stops the job without a word to the application.
    pub fn fence(&mut self, now: Instant) {
        if let Phase::Held = self.phase {
            self.phase = Phase::Fenced(now + CLOSE_WAIT);
            self.stop = Some(0);
        }
    }

    pub fn is_running(&self) -> bool {
        self.report.exit.is_none()
    }

    pub fn is_stopping(&self) -> bool {
        !matches!(self.phase, Phase::Held)
    }
}
