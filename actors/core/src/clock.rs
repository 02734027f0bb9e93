//! Where the actors read the time that they pass to the state machines.

use std::time::{Duration, Instant, SystemTime};

use weir_protocol::ownership::Now;

fn since_1970() -> Duration {
    SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default()
}

pub fn unix_seconds() -> u64 {
    since_1970().as_secs()
}

pub fn unix_millis() -> u64 {
    since_1970().as_millis() as u64
}

pub fn now() -> Now {
    Now { instant: Instant::now(), unix_micros: since_1970().as_micros() as u64 }
}
