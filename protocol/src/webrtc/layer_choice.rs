//! Which layer a viewer is to get: the best that its link carries. A probe with padding finds out when that is a higher one.

use std::time::{Duration, Instant};

use weir_media::rtp::{Batch, Layers};

use super::bandwidth::Reading;

const RATE_WINDOW: Duration = Duration::from_secs(1);
/// The share of a full link that a layer may take.
const HEADROOM: f64 = 0.85;
/// A layer is better than another only if it has this many times its bits, and a probe asks for as much to spare.
const MARGIN: f64 = 1.3;
const FIRST_PAUSE: Duration = Duration::from_secs(2);
const LONGEST_PAUSE: Duration = Duration::from_secs(6);
const PAUSE_AFTER_SUCCESS: Duration = Duration::from_millis(500);
const PROBE_RAMP: Duration = Duration::from_millis(200);
const PROBE_LENGTH: Duration = Duration::from_millis(600);
/// How long after its end a probe's last report may come.
const PROBE_REPORT_TIMEOUT: Duration = Duration::from_secs(1);
/// What was measured of a link is forgotten after this long on the best layer.
const CAPACITY_LIFETIME: Duration = Duration::from_secs(10);
/// Pacing spreads keyframes out. It is well above any layer's rate, so that it adds next to no delay.
const PACE_FACTOR: f64 = 2.5;
const ASSUMED_CAPACITY: f64 = 4e6;

struct Probe {
    layer: usize,
    /// In bits per second, on top of the media.
    extra: f64,
    started: Instant,
    sent_bytes: usize,
    received: u32,
    lost: u32,
}

pub(super) struct LayerChoice {
    pub target: usize,
    /// Counted from the best. It holds whatever the link carries.
    pub pinned: Option<usize>,
    layers: Layers,
    /// In bits per second. 0 if the layer is not being sent, or not measured yet.
    rates: [f64; Layers::MAX],
    bytes: [usize; Layers::MAX],
    measured_at: Instant,
    /// What the link was last seen to carry, and when. Unset while it has carried all.
    capacity: Option<(f64, Instant)>,
    probe: Option<Probe>,
    probe_at: Instant,
    pause: Duration,
}

impl LayerChoice {
    pub fn new(now: Instant) -> Self {
        Self {
            target: 0,
            pinned: None,
            layers: Layers::default(),
            rates: [0.0; _],
            bytes: [0; _],
            measured_at: now,
            capacity: None,
            probe: None,
            probe_at: now,
            pause: FIRST_PAUSE,
        }
    }

    /// Begins on other media, of which `recent` is the last `span`.
    pub fn restart<'a>(&mut self, recent: impl Iterator<Item = &'a Batch>, span: Duration, now: Instant) {
        *self = Self { pinned: self.pinned, capacity: self.capacity, probe_at: now + FIRST_PAUSE, ..Self::new(now) };
        recent.for_each(|batch| self.count(batch));
        self.measure(span.max(RATE_WINDOW / 4), now);
        self.target = self.best_within(self.capacity.map_or(f64::MAX, |(rate, _)| HEADROOM * rate));
        self.choose(now);
    }

    pub fn note(&mut self, batch: &Batch, now: Instant) {
        let have_changed = self.layers != batch.layers;
        self.count(batch);
        let span = now - self.measured_at;
        if span >= RATE_WINDOW {
            self.measure(span, now);
        }
        if span >= RATE_WINDOW || have_changed {
            self.choose(now);
        }
    }

    pub fn rate_of(&self, layer: usize) -> f64 {
        self.rates[layer]
    }

    /// In bits per second.
    pub fn pace(&self) -> f64 {
        let rate = self.rates[self.target];
        self.capacity.map_or(PACE_FACTOR * rate.max(ASSUMED_CAPACITY), |(capacity, _)| capacity.max(PACE_FACTOR * rate))
    }

    /// Whether the link is too narrow for even the lowest layer.
    pub fn is_starved(&self) -> bool {
        self.pinned.is_none() && self.capacity.is_some_and(|(capacity, _)| capacity < self.rates[self.best_within(0.0)])
    }

    pub fn read(&mut self, reading: Reading, now: Instant) {
        if let Some(probe) = self.probe.as_mut().filter(|probe| reading.sent_at >= probe.started) {
            probe.received += reading.received;
            probe.lost += reading.lost;
            if reading.is_busy || 5 * probe.lost > probe.received + 10 {
                self.give_up_probe(now);
            } else if reading.sent_at >= probe.started + PROBE_LENGTH {
                self.target = probe.layer;
                self.capacity = Some((MARGIN * self.rates[self.target], now));
                self.probe = None;
                self.probe_at = now + PAUSE_AFTER_SUCCESS;
            }
        }
        if let Some(capacity) = reading.capacity {
            self.capacity = Some((capacity, now));
            self.probe = None;
            self.probe_at = self.probe_at.max(now + self.pause);
            let fitting = self.best_within(HEADROOM * capacity);
            if self.pinned.is_none() && self.rates[fitting] < self.rates[self.target] {
                self.target = fitting;
            }
        }
    }

    pub fn is_probing(&self) -> bool {
        self.probe.is_some()
    }

    /// How many packets of padding of this size to send now. Call it only while the target is being sent.
    pub fn padding_due(&mut self, size: usize, now: Instant) -> usize {
        if self.probe.is_none() && self.capacity.is_some() && self.pinned.is_none() && now >= self.probe_at {
            let own = self.rates[self.target];
            let higher = self.ranked().into_iter().find(|layer| self.rates[*layer] > MARGIN * own);
            self.probe_at = now + FIRST_PAUSE;
            self.probe = higher.map(|layer| {
                let extra = MARGIN * self.rates[layer] - own;
                Probe { layer, extra, started: now, sent_bytes: 0, received: 0, lost: 0 }
            });
        }
        let Some(probe) = &mut self.probe else { return 0 };
        let elapsed = now - probe.started;
        if elapsed > PROBE_LENGTH + PROBE_REPORT_TIMEOUT {
            self.give_up_probe(now);
            return 0;
        }
        let time = elapsed.min(PROBE_LENGTH).as_secs_f64();
        let ramp = PROBE_RAMP.as_secs_f64();
        let seconds_at_full_rate = if time < ramp { time * time / ramp / 2.0 } else { time - ramp / 2.0 };
        let count = ((probe.extra / 8.0 * seconds_at_full_rate) as usize).saturating_sub(probe.sent_bytes) / size;
        probe.sent_bytes += count * size;
        count
    }

    /// Settles the target anew, after a change of the layers, their rates or the pin.
    pub fn choose(&mut self, now: Instant) {
        let ranked = self.ranked();
        let Some(&best) = ranked.last() else {
            self.target = self.best_within(0.0);
            return;
        };
        let is_below_best = self.rates[best] > MARGIN * self.rates[self.target];
        if self.capacity.take_if(|(_, time)| !is_below_best && now - *time > CAPACITY_LIFETIME).is_some() {
            self.pause = FIRST_PAUSE;
        }
        self.target = match (self.pinned, self.capacity) {
            (Some(place), _) => ranked[(ranked.len() - 1).saturating_sub(place)],
            (None, None) if is_below_best || !ranked.contains(&self.target) => best,
            (None, Some((capacity, _))) if !ranked.contains(&self.target) => self.best_within(HEADROOM * capacity),
            _ => self.target,
        };
    }

    fn give_up_probe(&mut self, now: Instant) {
        self.probe = None;
        self.pause = LONGEST_PAUSE.min(2 * self.pause);
        self.probe_at = now + self.pause;
    }

    fn count(&mut self, batch: &Batch) {
        self.layers = batch.layers;
        self.bytes[batch.layer] += batch.bytes().len();
    }

    fn measure(&mut self, span: Duration, now: Instant) {
        for (rate, bytes) in self.rates.iter_mut().zip(std::mem::take(&mut self.bytes)) {
            let latest = bytes as f64 * 8.0 / span.as_secs_f64();
            // A keyframe weighs on one window of several.
            *rate = if *rate == 0.0 || bytes == 0 { latest } else { (2.0 * *rate + latest) / 3.0 };
        }
        self.measured_at = now;
    }

    /// The layers that are being sent, from the lowest.
    fn ranked(&self) -> Vec<usize> {
        let mut layers: Vec<_> = self.layers.iter().filter(|layer| self.rates[*layer] > 0.0).collect();
        layers.sort_by(|a, b| self.rates[*a].total_cmp(&self.rates[*b]));
        layers
    }

    /// The lowest, if none is within it.
    fn best_within(&self, rate: f64) -> usize {
        let ranked = self.ranked();
        let fitting = ranked.iter().rfind(|layer| self.rates[**layer] <= rate).or(ranked.first());
        fitting.copied().or_else(|| self.layers.iter().next()).unwrap_or(0)
    }
}
