//! What the fragment and HLS loads carry, and when. Every viewer compares every byte.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use weir_config::Settings;
use weir_protocol::fragments::Fragment;

use super::{Args, meter::delay};

/// Each fragment starts with its number and the time that it was sent.
const STAMP_BYTES: usize = 16;

pub struct SyntheticFragments {
    pub interval: Duration,
    streams: usize,
    origin: Instant,
    filler: Bytes,
}

/// What one viewer got.
#[derive(Default)]
pub struct ViewerStats {
    /// In microseconds.
    pub delays: Vec<u32>,
    pub last: Option<u64>,
}

impl SyntheticFragments {
    pub fn new(args: &Args, settings: &Settings) -> Result<Self> {
        let size = args.size.as_u64() as usize;
        ensure!(
            (STAMP_BYTES..=settings.fragments_max_size.0).contains(&size),
            "--size must be from {STAMP_BYTES} bytes to fragments.max_size"
        );
        let filler = std::iter::repeat_with(|| fastrand::u8(..)).take(size - STAMP_BYTES).collect();
        Ok(Self { interval: args.interval, streams: args.streams.get(), origin: Instant::now(), filler })
    }

    /// From the start of the run. Real streams do not all cut their fragments at the same moment.
    pub fn due(&self, stream: usize, number: usize) -> Duration {
        self.interval.mul_f64(number as f64 + stream as f64 / self.streams as f64)
    }

    pub fn pack(&self, number: usize) -> Fragment {
        let stamp = [number as u64, self.origin.elapsed().as_micros() as u64].map(u64::to_be_bytes);
        Fragment {
            duration: self.interval.as_secs_f64().max(0.001),
            data: [stamp.as_flattened(), &self.filler].concat().into(),
        }
    }

    pub fn receive(&self, data: &[u8], stats: &mut ViewerStats) -> Result<()> {
        let (stamp, rest) = data.split_at_checked(STAMP_BYTES).context("a fragment was cut short")?;
        let [number, sent] = [0, 1].map(|field| u64::from_be_bytes(stamp.as_chunks().0[field]));
        ensure!(rest == self.filler, "a fragment changed on its way");
        ensure!(stats.last.replace(number) < Some(number), "a fragment was repeated or out of order");
        stats.delays.push(delay(self.origin, sent));
        Ok(())
    }
}
