//! How busy this node is.

use std::{
    fs,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use rustix::time::{ClockId, clock_gettime};
use tokio::task::spawn_blocking;
use weir_core::{context::NodeContext, metrics::Metrics};

const SAMPLE_INTERVAL: Duration = Duration::from_secs(4);
/// Where `utime` and `cutime` are in `/proc/{pid}/stat`, counted after the name.
const OWN_TIMES: usize = 11;
const ENDED_CHILDREN_TIMES: usize = 13;

/// Averages over the last sample interval.
#[derive(Debug, Clone, Copy, Default)]
pub struct Rates {
    pub cpu_cores: f64,
    pub bits_in: u64,
    pub bits_out: u64,
    pub bits_from_publishers: u64,
    pub bits_to_viewers: u64,
}

/// The counters at one moment.
struct Reading {
    time: Instant,
    cpu_seconds: f64,
    received: u64,
    sent: u64,
    from_publishers: u64,
    to_viewers: u64,
}

impl Reading {
    async fn of(metrics: &Metrics) -> Self {
        let children =
            spawn_blocking(|| children_cpu_seconds(std::process::id())).await.ok().flatten().unwrap_or_default();
        Self {
            time: Instant::now(),
            cpu_seconds: own_cpu_seconds() + children,
            received: metrics.bytes_received(),
            sent: metrics.bytes_sent(),
            from_publishers: metrics.received_from_publishers.get(),
            to_viewers: metrics.sent_to_viewers.get(),
        }
    }

    fn since(&self, before: &Self) -> Rates {
        let seconds = (self.time - before.time).as_secs_f64();
        let bits = |bytes: u64| (bytes as f64 * 8.0 / seconds) as u64;
        Rates {
            cpu_cores: (self.cpu_seconds - before.cpu_seconds).max(0.0) / seconds,
            bits_in: bits(self.received - before.received),
            bits_out: bits(self.sent - before.sent),
            bits_from_publishers: bits(self.from_publishers - before.from_publishers),
            bits_to_viewers: bits(self.to_viewers - before.to_viewers),
        }
    }
}

#[derive(Default)]
pub struct Meter(Mutex<Rates>);

impl Meter {
    pub fn start(node: Arc<NodeContext>) -> Arc<Self> {
        let meter = Arc::new(Self::default());
        let updated = meter.clone();
        actix::spawn(async move {
            loop {
                let before = Reading::of(&node.metrics).await;
                tokio::time::sleep(SAMPLE_INTERVAL).await;
                let after = Reading::of(&node.metrics).await;
                *updated.0.lock() = after.since(&before);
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

/// That of a process's children, such as ffmpegs, running or ended. Linux only. This blocks.
fn children_cpu_seconds(pid: u32) -> Option<f64> {
    // Each thread lists the children that it has started, until they have been waited for.
    let threads = fs::read_dir(format!("/proc/{pid}/task")).ok()?.flatten();
    let lists: Vec<_> = threads.flat_map(|thread| fs::read_to_string(thread.path().join("children"))).collect();
    let running =
        lists.iter().flat_map(|list| list.split_whitespace()).filter_map(|pid| cpu_seconds(pid.parse().ok()?));
    Some(running.sum::<f64>() + stat_seconds(pid, ENDED_CHILDREN_TIMES)?)
}

/// The CPU time of a process, with that of its children and of its threads that have ended. Linux only.
pub fn cpu_seconds(pid: u32) -> Option<f64> {
    Some(stat_seconds(pid, OWN_TIMES)? + children_cpu_seconds(pid)?)
}

/// The sum of a user and a system time.
fn stat_seconds(pid: u32, first_field: usize) -> Option<f64> {
    const TICKS_PER_SECOND: f64 = 100.0;
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    // The name may hold any character.
    let times = stat.rsplit_once(')')?.1.split_whitespace().skip(first_field).take(2);
    Some(times.map(|ticks| ticks.parse::<f64>().ok()).sum::<Option<f64>>()? / TICKS_PER_SECOND)
}

/// Linux only.
pub fn resident_bytes(pid: u32) -> Option<u64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let kibibytes = status.lines().find_map(|line| line.strip_prefix("VmRSS:"))?.split_whitespace().next()?;
    Some(kibibytes.parse::<u64>().ok()? * 1024)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_time_of_a_thread_that_has_ended_still_counts() {
        let before = cpu_seconds(std::process::id()).unwrap();
        let until = own_cpu_seconds() + 0.1;
        std::thread::spawn(move || while own_cpu_seconds() < until {}).join().unwrap();
        assert!(cpu_seconds(std::process::id()).unwrap() - before > 0.07);
    }
}
