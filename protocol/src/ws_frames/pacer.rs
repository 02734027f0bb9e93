//! When each frame is due.

use std::time::{Duration, Instant};

use serde_json::{Value, json};
use weir_media::{Micros, SECOND};

use super::Rate;

/// No gap in the media holds a viewer up for longer.
const LONGEST_WAIT: Duration = Duration::from_secs(10);

pub(super) struct Pacer {
    pub rate: Rate,
    previous: Rate,
    pub is_at_live_point: bool,
    /// Frames before this time are sent at once.
    pub rush_to: Micros,
    /// A moment, and the frame that was due then.
    anchor: Option<(Instant, Micros)>,
}

impl Pacer {
    pub fn new() -> Self {
        Self { rate: Rate::Auto, previous: Rate::Auto, is_at_live_point: false, rush_to: 0, anchor: None }
    }

    pub fn set_rate(&mut self, rate: Rate) {
        self.previous = self.rate;
        self.rate = rate;
        self.restart(self.is_at_live_point && !matches!(rate, Rate::Times(..1.0)));
    }

    pub fn restart(&mut self, is_at_live_point: bool) {
        self.anchor = None;
        self.is_at_live_point = is_at_live_point;
    }

    /// `None` if it is due now.
    pub fn wait_for(&mut self, time: Micros, now: Instant) -> Option<Instant> {
        let times = match self.rate {
            _ if time < self.rush_to => return None,
            Rate::Auto if self.is_at_live_point => return None,
            Rate::FastForward => return None,
            Rate::Auto => 1.0,
            Rate::Times(times) => times,
        };
        let (then, first) = *self.anchor.get_or_insert((now, time));
        let due = then + Duration::from_secs_f64(((time - first) as f64 / SECOND as f64 / times).clamp(0.0, 1e8));
        if due > now + LONGEST_WAIT {
            self.anchor = Some((now + LONGEST_WAIT, time));
        }
        Some(due.min(now + LONGEST_WAIT)).filter(|due| *due > now)
    }

    pub fn to_json(&self) -> Value {
        json!({
            "play_rate_prev": self.previous.to_json(),
            "play_rate_curr": self.rate.to_json(),
            "live_point": self.is_at_live_point,
        })
    }
}
