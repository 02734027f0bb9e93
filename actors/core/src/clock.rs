//! Where the actors read the time that they pass to the state machines. It is the cluster's, and not this machine's.

use std::time::{Instant, SystemTime};

use weir_cluster::clock::since_1970;
use weir_protocol::ownership::Now;

pub use weir_cluster::clock::{is_confirmed, offset_seconds};

pub fn system_time() -> SystemTime {
    SystemTime::UNIX_EPOCH + since_1970()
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
