//! How busy this node is.

use std::{
    fs,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use rustix::time::{ClockId, clock_gettime};
use weir_core::context::NodeContext;

const SAMPLE_INTERVAL: Duration = Duration::from_secs(4);

/// Averages over the last sample interval.
#[derive(Debug, Clone, Copy, Default)]
pub struct Rates {
    pub cpu_cores: f64,
    pub bits_in: u64,
    pub bits_out: u64,
}

#[derive(Default)]
pub struct Meter(Mutex<Rates>);

impl Meter {
    pub fn start(node: Arc<NodeContext>) -> Arc<Self> {
        let meter = Arc::new(Self::default());
        let updated = meter.clone();
        let read =
            move || (Instant::now(), own_cpu_seconds(), node.metrics.bytes_received(), node.metrics.bytes_sent());
        actix::spawn(async move {
            loop {
                let (since, cpu_before, in_before, out_before) = read();
                tokio::time::sleep(SAMPLE_INTERVAL).await;
                let (now, cpu, bytes_in, bytes_out) = read();
                let seconds = (now - since).as_secs_f64();
                let bits = |bytes: u64| (bytes as f64 * 8.0 / seconds) as u64;
                *updated.0.lock() = Rates {
                    cpu_cores: (cpu - cpu_before) / seconds,
                    bits_in: bits(bytes_in - in_before),
                    bits_out: bits(bytes_out - out_before),
                };
            }
        });
        meter
    }

    pub fn rates(&self) -> Rates {
        *self.0.lock()
    }
}

fn own_cpu_seconds() -> f64 {
    let time = clock_gettime(ClockId::ProcessCPUTime);
    time.tv_sec as f64 + time.tv_nsec as f64 / 1e9
}

/// The CPU time of a process's running threads. Linux only.
pub fn cpu_seconds(pid: u32) -> Option<f64> {
    let nanos = |task: fs::DirEntry| {
        fs::read_to_string(task.path().join("schedstat")).ok()?.split(' ').next()?.parse::<f64>().ok()
    };
    Some(fs::read_dir(format!("/proc/{pid}/task")).ok()?.flatten().filter_map(nanos).sum::<f64>() / 1e9)
}

/// Linux only.
pub fn resident_bytes(pid: u32) -> Option<u64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let kibibytes = status.lines().find_map(|line| line.strip_prefix("VmRSS:"))?.split_whitespace().next()?;
    Some(kibibytes.parse::<u64>().ok()? * 1024)
}
