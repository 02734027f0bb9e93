//! Values that must not be guessable.

pub fn number() -> u64 {
    getrandom::u64().expect("the system gave random numbers when this node started")
}

/// Hexadecimal, from at least this many random bytes.
pub fn text(bytes: usize) -> String {
    (0..bytes.div_ceil(8)).map(|_| format!("{:016x}", number())).collect()
}

/// From half to all of a pause, so that those who failed together do not come back together.
pub fn jitter(pause: std::time::Duration) -> std::time::Duration {
    pause.mul_f64(0.5 + fastrand::f64() / 2.0)
}
