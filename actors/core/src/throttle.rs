//! Keeps clients from flooding the log.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::clock;

/// Logs at most one line a second from each place that uses it. The metrics count every occurrence.
#[macro_export]
macro_rules! throttled {
    ($level:ident, $($line:tt)*) => {{
        static LAST: std::sync::atomic::AtomicU64 = std::sync::atomic::AtomicU64::new(0);
        if $crate::throttle::is_due(&LAST) {
            tracing::$level!($($line)*);
        }
    }};
}

pub fn is_due(last: &AtomicU64) -> bool {
    let now = clock::unix_seconds();
    last.swap(now, Relaxed) != now
}
