//! What a run measures.

use std::time::Instant;

use anyhow::{Context, Result, ensure};
use bytesize::ByteSize;
use indicatif::ProgressBar;
use serde::Serialize;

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
    server_cpu_seconds_per_gb: Option<f64>,
    server_cpu_cores: Option<f64>,
    server_bytes_per_idle_client: Option<u64>,
    server_memory_bytes: Option<u64>,
}

impl Meter {
    pub fn new(pid: Option<u32>, clients: usize) -> Result<Self> {
        let cpu_before =
            pid.map(|pid| cpu_seconds(pid).with_context(|| format!("cannot read process {pid}"))).transpose()?;
        let (progress, memory_before) = (terminal::progress().with_message("connecting"), pid.and_then(resident_bytes));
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
        (self.start, self.cpu_before) = (Instant::now(), self.pid.and_then(cpu_seconds));
    }

    /// `delays` has the microseconds that each delivery took. The bytes are those that `progress` counted.
    pub fn finish(self, mut delays: Vec<u32>) -> Result<Report> {
        let (seconds, bytes) = (self.start.elapsed().as_secs_f64(), self.progress.position() as f64);
        let cpu = self.pid.and_then(cpu_seconds).zip(self.cpu_before).map(|(after, before)| after - before);
        ensure!(!delays.is_empty(), "nothing arrived; are both URLs in one cluster?");
        delays.sort_unstable();
        let percentile = |rank: usize| f64::from(delays[(delays.len() - 1) * rank / 100]) / 1000.0;
        Ok(Report {
            delivered: delays.len(),
            missed: 0,
            bits_per_second: bytes * 8.0 / seconds,
            delay_p50_ms: percentile(50),
            delay_p99_ms: percentile(99),
            server_cpu_seconds_per_gb: cpu.map(|cpu| cpu / (bytes / 1e9)),
            server_cpu_cores: cpu.map(|cpu| cpu / seconds),
            server_bytes_per_idle_client: self.bytes_per_idle_client,
            server_memory_bytes: self.pid.and_then(resident_bytes),
        })
    }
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
            cpu.map(|(seconds, cores)| format!("server CPU  {seconds:.3} s per GB, {cores:.2} cores")),
            memory.map(|(all, each)| format!("server RAM  {}, {} per new client", ByteSize(all), ByteSize(each))),
        ];
        rows.into_iter().flatten().collect::<Vec<_>>().join("\n")
    }
}
