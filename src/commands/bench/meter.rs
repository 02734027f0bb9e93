//! What a run measures.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use bytesize::ByteSize;
use futures_util::future::try_join_all;
use indicatif::ProgressBar;
use serde::Serialize;
use tokio::time::{sleep, timeout};

use super::REQUEST_TIMEOUT;
use crate::{
    admin::{cpu_seconds, resident_bytes},
    commands::terminal,
};

pub struct Meter {
    pub progress: ProgressBar,
    pub start: Instant,
    pid: Option<u32>,
    clients: usize,
    cpu_before: Option<f64>,
    memory_before: Option<u64>,
    bytes_per_idle_client: Option<u64>,
}

#[derive(Serialize)]
pub struct Report {
    delivered: usize,
    missed: usize,
    bits_per_second: f64,
    delay_p50_ms: f64,
    delay_p99_ms: f64,
    first_picture_p50_ms: Option<f64>,
    server_cpu_seconds_per_gb: Option<f64>,
    server_cpu_cores: Option<f64>,
    server_bytes_per_idle_client: Option<u64>,
    server_memory_bytes: Option<u64>,
}

impl Meter {
    pub fn new(pid: Option<u32>, clients: usize) -> Result<Self> {
        let cpu_before =
            pid.map(|pid| cpu_seconds(pid).with_context(|| format!("cannot read process {pid}"))).transpose()?;
        let progress = terminal::progress().with_message("connecting");
        let memory_before = pid.and_then(resident_bytes);
        Ok(Self {
            progress,
            start: Instant::now(),
            pid,
            clients,
            cpu_before,
            memory_before,
            bytes_per_idle_client: None,
        })
    }

    /// Everyone is connected, and what follows is measured.
    pub fn begin(&mut self) {
        let grown = self
            .pid
            .and_then(resident_bytes)
            .zip(self.memory_before)
            .map(|(after, before)| after.saturating_sub(before));
        self.bytes_per_idle_client = grown.map(|bytes| bytes / self.clients as u64);
        self.progress.set_message("received");
        self.start = Instant::now();
        self.cpu_before = self.pid.and_then(cpu_seconds);
    }

    /// `delays` has the microseconds that each delivery took, and `joins` each first picture. The bytes are those that `progress` counted.
    pub fn finish(self, mut delays: Vec<u32>, mut joins: Vec<u32>) -> Result<Report> {
        let seconds = self.start.elapsed().as_secs_f64();
        let bytes = self.progress.position() as f64;
        let cpu = self.pid.and_then(cpu_seconds).zip(self.cpu_before).map(|(after, before)| after - before);
        let mut delay = |rank| percentile(&mut delays, rank).context("nothing arrived; are both URLs in one cluster?");
        let delay_p50_ms = delay(50)?;
        let delay_p99_ms = delay(99)?;
        Ok(Report {
            delivered: delays.len(),
            missed: 0,
            bits_per_second: bytes * 8.0 / seconds,
            delay_p50_ms,
            delay_p99_ms,
            first_picture_p50_ms: percentile(&mut joins, 50),
            server_cpu_seconds_per_gb: cpu.map(|cpu| cpu / (bytes / 1e9)),
            server_cpu_cores: cpu.map(|cpu| cpu / seconds),
            server_bytes_per_idle_client: self.bytes_per_idle_client,
            server_memory_bytes: self.pid.and_then(resident_bytes),
        })
    }
}

/// In milliseconds.
fn percentile(micros: &mut [u32], rank: usize) -> Option<f64> {
    let index = micros.len().checked_sub(1)? * rank / 100;
    Some(f64::from(*micros.select_nth_unstable(index).1) / 1000.0)
}

/// Starts `join` at even steps within the first half of `span`, and returns the microseconds that each took.
pub async fn time_joins(count: u32, span: Duration, join: impl AsyncFn() -> Result<()>) -> Result<Vec<u32>> {
    let timed = async |index: u32| {
        sleep(span * (index + 1) / (2 * (count + 1))).await;
        let start = Instant::now();
        let joined = timeout(REQUEST_TIMEOUT, join()).await.map_err(|_| anyhow!("no picture came")).flatten();
        joined.map(|()| delay(start, 0)).context("a joiner failed")
    };
    try_join_all((0..count).map(timed)).await
}

/// For a stamp that was made as `since.elapsed()`, in microseconds.
pub fn delay(since: Instant, stamp: u64) -> u32 {
    (since.elapsed().as_micros() as u64).saturating_sub(stamp).try_into().unwrap_or(u32::MAX)
}

impl Report {
    pub fn expecting(self, deliveries: usize) -> Self {
        Self { missed: deliveries.saturating_sub(self.delivered), ..self }
    }

    pub fn to_text(&self, unit: &str) -> String {
        let cpu = self.server_cpu_seconds_per_gb.zip(self.server_cpu_cores);
        let memory = self.server_memory_bytes.zip(self.server_bytes_per_idle_client);
        let rows = [
            Some(format!("delivered   {} {unit}, {} missed", self.delivered, self.missed)),
            Some(format!("throughput  {}", terminal::bitrate(self.bits_per_second))),
            Some(format!(
                "delay       {:.1} ms median, {:.1} ms at the 99th percentile",
                self.delay_p50_ms, self.delay_p99_ms
            )),
            self.first_picture_p50_ms.map(|median| format!("joining     {median:.1} ms median to the first picture")),
            cpu.map(|(seconds, cores)| format!("server CPU  {seconds:.3} s per GB, {cores:.2} cores")),
            memory.map(|(all, each)| format!("server RAM  {}, {} per new client", ByteSize(all), ByteSize(each))),
        ];
        rows.into_iter().flatten().collect::<Vec<_>>().join("\n")
    }
}
