//! `weir bench`

use std::{
    num::NonZeroUsize,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use bytesize::ByteSize;
use futures_util::{StreamExt, TryStreamExt, future::try_join_all, stream};
use indicatif::ProgressBar;
use serde::Serialize;
use url::Url;
use weir_actors::fragments::FragmentClient;
use weir_config::Settings;
use weir_protocol::{
    StreamId,
    fragments::{Fragment, Message, Reply},
};

use super::{
    target::{Intent, Target, parse_url},
    terminal,
};
use crate::{
    admin::{cpu_seconds, resident_bytes},
    server::raise_descriptor_limit,
};

const CONCURRENT_CONNECTS: usize = 64;
/// Each fragment starts with its number and the time that it was sent.
const STAMP_BYTES: usize = 16;
const MAX_DELIVERIES: usize = 100_000_000;

/// Put load on any fragment server, and measure what arrives
#[derive(clap::Args)]
#[command(after_help = "Example:\n  weir bench --url ws://node-b:8080/ --publish-url ws://node-a:8080/ --viewers 1000")]
pub struct Args {
    /// Where the viewers connect
    #[arg(short, long, default_value = "ws://127.0.0.1:8080/", value_parser = parse_url)]
    url: Url,
    /// Where the publishers connect, if not to the same node
    #[arg(long, value_parser = parse_url, value_name = "URL")]
    publish_url: Option<Url>,
    #[arg(long, default_value = "1", value_name = "COUNT")]
    streams: NonZeroUsize,
    /// Viewers of each stream
    #[arg(long, default_value = "100", value_name = "COUNT")]
    viewers: NonZeroUsize,
    /// Fragments of each stream
    #[arg(long, default_value = "10", value_name = "COUNT")]
    fragments: NonZeroUsize,
    /// The size of a fragment
    #[arg(long, default_value = "375kB")]
    size: ByteSize,
    /// The time between fragments
    #[arg(long, default_value = "1s", value_parser = humantime::parse_duration, value_name = "TIME")]
    interval: Duration,
    /// The server's process, to report its CPU and memory (Linux, same host)
    #[arg(long)]
    pid: Option<u32>,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Report {
    delivered: usize,
    missed: usize,
    bits_per_second: f64,
    delay_p50_ms: f64,
    delay_p99_ms: f64,
    server_cpu_seconds_per_gb: Option<f64>,
    server_bytes_per_idle_client: Option<u64>,
}

struct Run<'a> {
    args: &'a Args,
    start: Instant,
    filler: Bytes,
    progress: ProgressBar,
}

pub async fn run(args: Args, settings: &Settings) -> Result<()> {
    raise_descriptor_limit();
    let expected = args.streams.saturating_mul(args.viewers).saturating_mul(args.fragments).get();
    ensure!(expected <= MAX_DELIVERIES, "that is more than {MAX_DELIVERIES} deliveries; run it in parts");
    let size = args.size.as_u64() as usize;
    ensure!(
        (STAMP_BYTES..=settings.fragments_max_size.0).contains(&size),
        "--size must be from {STAMP_BYTES} bytes to fragments.max_size"
    );
    let cpu = || args.pid.map(|pid| cpu_seconds(pid).with_context(|| format!("cannot read process {pid}"))).transpose();
    let (memory, progress) = (|| args.pid.and_then(resident_bytes), terminal::progress());
    cpu()?;

    progress.set_message("connecting");
    let (memory_before, name) = (memory(), fastrand::u32(..));
    let ids = (0..args.streams.get())
        .map(|index| format!("bench/{name:08x}/{index}").parse())
        .collect::<Result<Vec<StreamId>, _>>()?;
    let source = Target::new(args.publish_url.clone().unwrap_or_else(|| args.url.clone()), settings);
    let publishers = connect(&source, ids.iter(), Intent::Push).await?;
    let watched = ids.iter().flat_map(|id| std::iter::repeat_n(id, args.viewers.get()));
    let viewers =
        connect(&Target::new(args.url.clone(), settings), watched, Intent::Pull { after: None, buffered: None })
            .await?;
    let grown = memory().zip(memory_before).map(|(after, before)| after.saturating_sub(before));
    let server_bytes_per_idle_client = grown.map(|bytes| bytes / (publishers.len() + viewers.len()) as u64);

    progress.set_message("received");
    let filler = std::iter::repeat_with(|| fastrand::u8(..)).take(size - STAMP_BYTES).collect();
    let (run, cpu_before) = (Run { args: &args, start: Instant::now(), filler, progress }, cpu()?);
    let publishing = try_join_all(publishers.into_iter().enumerate().map(|(index, client)| run.publish(client, index)));
    let (_, delays) = tokio::try_join!(publishing, try_join_all(viewers.into_iter().map(|client| run.watch(client))))?;
    let (seconds, cpu_used) =
        (run.start.elapsed().as_secs_f64(), cpu()?.zip(cpu_before).map(|(after, before)| after - before));
    drop(run);

    let mut delays = delays.concat();
    ensure!(!delays.is_empty(), "no fragment arrived; are both URLs in one cluster?");
    delays.sort_unstable();
    let (bytes, percentile) =
        ((delays.len() * size) as f64, |rank: usize| f64::from(delays[(delays.len() - 1) * rank / 100]) / 1000.0);
    let report = Report {
        delivered: delays.len(),
        missed: expected.saturating_sub(delays.len()),
        bits_per_second: bytes * 8.0 / seconds,
        delay_p50_ms: percentile(50),
        delay_p99_ms: percentile(99),
        server_cpu_seconds_per_gb: cpu_used.map(|cpu| cpu / (bytes / 1e9)),
        server_bytes_per_idle_client,
    };
    terminal::print(&if args.json { serde_json::to_string(&report)? } else { report.to_text() })
}

async fn connect(target: &Target, ids: impl Iterator<Item = &StreamId>, intent: Intent) -> Result<Vec<FragmentClient>> {
    stream::iter(ids).map(|id| target.open(id, intent)).buffered(CONCURRENT_CONNECTS).try_collect().await
}

impl Run<'_> {
    async fn publish(&self, mut client: FragmentClient, index: usize) -> Result<()> {
        // Real streams do not all cut their fragments at the same moment.
        let phase = index as f64 / self.args.streams.get() as f64;
        let due = |number: usize| self.start + self.args.interval.mul_f64(number as f64 + phase);
        for number in 0..self.args.fragments.get() {
            wait(&mut client, due(number)).await?;
            let stamp = [number as u64, self.start.elapsed().as_micros() as u64].map(u64::to_be_bytes);
            let data = [stamp.as_flattened(), &self.filler].concat().into();
            client
                .send(&Fragment { duration: self.args.interval.as_secs_f64().max(0.001), data })
                .await
                .context("a publisher failed")?;
        }
        // The last fragment gets its interval too, before closing all viewers competes with it.
        wait(&mut client, due(self.args.fragments.get())).await?;
        client.socket.send_text(Message::Close);
        client.socket.linger(Duration::from_secs(5)).await;
        Ok(())
    }

    /// Returns each fragment's delay in microseconds.
    async fn watch(&self, mut client: FragmentClient) -> Result<Vec<u32>> {
        let (mut delays, mut last) = (Vec::new(), None);
        loop {
            match client.receive().await.context("a viewer failed")? {
                Reply::Fragment(Fragment { data, .. }, _) => {
                    let (stamp, rest) = data.split_at_checked(STAMP_BYTES).context("a fragment was cut short")?;
                    let [number, sent] = [0, 1].map(|field| u64::from_be_bytes(stamp.as_chunks().0[field]));
                    ensure!(rest == self.filler, "a fragment changed on its way");
                    ensure!(last.replace(number) < Some(number), "a fragment was repeated or out of order");
                    delays.push(
                        (self.start.elapsed().as_micros() as u64).saturating_sub(sent).try_into().unwrap_or(u32::MAX),
                    );
                    self.progress.inc(data.len() as u64);
                }
                Reply::Ended => return Ok(delays),
                _ => {}
            }
        }
    }
}

async fn wait(publisher: &mut FragmentClient, until: Instant) -> Result<()> {
    while let Ok(reply) = tokio::time::timeout_at(until.into(), publisher.receive()).await {
        reply.context("a publisher failed")?;
    }
    Ok(())
}

impl Report {
    fn to_text(&self) -> String {
        let rows = [
            Some(format!("delivered   {} fragments, {} missed", self.delivered, self.missed)),
            Some(format!("throughput  {}", terminal::bitrate(self.bits_per_second))),
            Some(format!(
                "delay       {:.1} ms median, {:.1} ms at the 99th percentile",
                self.delay_p50_ms, self.delay_p99_ms
            )),
            self.server_cpu_seconds_per_gb.map(|seconds| format!("server CPU  {seconds:.3} s per GB")),
            self.server_bytes_per_idle_client.map(|bytes| format!("server RAM  {} per idle client", ByteSize(bytes))),
        ];
        rows.into_iter().flatten().collect::<Vec<_>>().join("\n")
    }
}
