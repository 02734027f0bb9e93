//! The cluster's time, which is the directory's. Nothing expires, or is deleted, on one node's own clock.
//!
//! Between readings of the directory it runs on the monotonic clock, so a wall clock that jumps changes nothing.

use std::{
    sync::{
        LazyLock,
        atomic::{AtomicBool, AtomicI64, Ordering::Relaxed},
    },
    time::{Duration, Instant, SystemTime, UNIX_EPOCH},
};

/// A clock that is this close to a reading, beyond what its round trip explains, is left as it is.
const TOLERANCE_MICROS: i64 = 100_000;
/// A clock that is further off than this is worth a warning.
const FAR_SECONDS: f64 = 2.0;

static START: LazyLock<Instant> = LazyLock::new(Instant::now);
/// The cluster's time at `START`, in microseconds since 1970. It is 0 while the wall clock is all there is.
static ORIGIN: AtomicI64 = AtomicI64::new(0);
static IS_CONFIRMED: AtomicBool = AtomicBool::new(false);
static IS_FAR: AtomicBool = AtomicBool::new(false);

fn wall_micros() -> i64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_micros() as i64
}

fn micros() -> i64 {
    match ORIGIN.load(Relaxed) {
        0 => wall_micros(),
        origin => origin + START.elapsed().as_micros() as i64,
    }
}

pub fn since_1970() -> Duration {
    Duration::from_micros(micros().max(0).unsigned_abs())
}

/// False until the directory has answered once. Until then, nothing may be deleted for its age.
pub fn is_confirmed() -> bool {
    IS_CONFIRMED.load(Relaxed)
}

/// How far this machine's wall clock is ahead of the cluster's time.
pub fn offset_seconds() -> f64 {
    ((wall_micros() - micros()) / 1000) as f64 / 1000.0
}

/// Takes the directory's time, which it told within the last `round_trip`. `None` if it has this machine's clock.
pub(crate) fn follow(time: Option<Duration>, round_trip: Duration) {
    if let Some(time) = time {
        let doubt = round_trip.as_micros() as i64 / 2;
        let read = time.as_micros() as i64 + doubt;
        let fits = |own: &i64| (own - read).abs() <= doubt + TOLERANCE_MICROS;
        let now = [wall_micros(), micros()].into_iter().find(fits).unwrap_or(read);
        ORIGIN.store(now - START.elapsed().as_micros() as i64, Relaxed);
    }
    IS_CONFIRMED.store(true, Relaxed);
    let seconds_ahead = offset_seconds();
    let is_far = seconds_ahead.abs() > FAR_SECONDS;
    match (IS_FAR.swap(is_far, Relaxed), is_far) {
        (false, true) => tracing::warn!(seconds_ahead, "this node's clock differs from Redis's, whose time it goes by"),
        (true, false) => tracing::info!("this node's clock agrees with Redis's again"),
        _ => {}
    }
}
