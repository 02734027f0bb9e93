//! `weir bench`

mod dash;
mod fragments;
mod frames;
mod hls;
mod llhls;
mod meter;
mod peer;
mod synthetic;
mod webrtc;

use std::{num::NonZeroUsize, time::Duration};

use anyhow::{Context, Result, ensure};
use bytesize::ByteSize;
use clap::ValueEnum;
use url::Url;
use weir_config::Settings;
use weir_protocol::StreamId;

use self::meter::Meter;
use super::terminal;
use crate::server::raise_descriptor_limit;

const MAX_DELIVERIES: usize = 100_000_000;
const CONCURRENT_CONNECTS: usize = 50;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(20);
const FRAME: Duration = Duration::from_nanos(1_000_000_000 / 30);
/// Time for every viewer to get a keyframe before the measurement, and its last frame after it.
const MARGIN: Duration = Duration::from_millis(1500);

/// Put load on any fragment, HLS, WebRTC or RTMP server, and measure what arrives
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  weir bench --url ws://node-b:8080/ --publish-url ws://node-a:8080/ --viewers 1000\n  \
    weir bench --face webrtc --url 'http://other:8889/{stream}/whep' --publish-url 'http://other:8889/{stream}/whip'"
)]
pub struct Args {
    #[arg(long, default_value = "fragments")]
    face: Face,
    /// Where the viewers connect. For WebRTC, a node's URL or a WHEP URL with {stream} in it; likewise for an HLS playlist, and for RTMP with rtmp://
    #[arg(short, long, default_value = "ws://127.0.0.1:8080/")]
    url: String,
    /// Where the publishers connect, if not to the same node. For HLS it may be a file:// URL of the folder that a web server serves
    #[arg(long, value_name = "URL")]
    publish_url: Option<String>,
    #[arg(long, default_value = "1", value_name = "COUNT")]
    streams: NonZeroUsize,
    /// Viewers of each stream
    #[arg(long, default_value = "100", value_name = "COUNT")]
    viewers: NonZeroUsize,
    /// Further viewers that join during the run, each until its first picture
    #[arg(long, default_value_t = 0, value_parser = clap::value_parser!(u32).range(..=1000), value_name = "COUNT")]
    joiners: u32,
    /// Fragments of each stream
    #[arg(long, default_value = "10", value_name = "COUNT", help_heading = "Fragments and HLS")]
    fragments: NonZeroUsize,
    /// The size of a fragment
    #[arg(long, default_value = "375kB", help_heading = "Fragments and HLS")]
    size: ByteSize,
    /// The time between fragments
    #[arg(long, default_value = "1s", value_parser = humantime::parse_duration, value_name = "TIME", help_heading = "Fragments and HLS")]
    interval: Duration,
    /// A file with a token on each line, which HLS viewers take in turn
    #[arg(long, value_name = "FILE", help_heading = "Fragments and HLS")]
    tokens: Option<std::path::PathBuf>,
    /// Video frames of each stream, at 30 a second
    #[arg(long, default_value = "300", value_name = "COUNT", help_heading = "Other faces")]
    frames: NonZeroUsize,
    /// The video's bitrate; audio adds 64 on WebRTC, and 128 elsewhere
    #[arg(long, default_value_t = 2500, value_parser = clap::value_parser!(u32).range(50..=50_000), help_heading = "Other faces")]
    kbps: u32,
    /// Name the streams NAME-0, NAME-1 and so on, and not at random
    #[arg(long, help_heading = "Other faces")]
    name: Option<String>,
    /// Reload low-latency playlists as deltas
    #[arg(long, help_heading = "Other faces")]
    deltas: bool,
    /// The server's process, to report its CPU and memory (Linux, same host)
    #[arg(long)]
    pid: Option<u32>,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Face {
    Fragments,
    Hls,
    /// WHIP and WHEP
    Webrtc,
    /// Frames over websocket
    Mp4,
    Rtmp,
    /// Its URL is srt://host:port
    Srt,
    /// Low-latency HLS of an RTMP publish
    Llhls,
    /// Low-latency DASH of an RTMP publish
    Dash,
}

impl Args {
    fn publish_url(&self) -> &str {
        self.publish_url.as_ref().unwrap_or(&self.url)
    }

    /// Each stream once for each of its viewers.
    fn watched<'a, T>(&self, streams: &'a [T]) -> impl Iterator<Item = &'a T> {
        streams.iter().flat_map(|stream| std::iter::repeat_n(stream, self.viewers.get()))
    }
}

/// `url` is a node's, to which `path` is added, or has `{stream}` in it.
fn http_url(url: &str, path: &str, id: &StreamId) -> Result<Url> {
    let url = url.strip_prefix("ws").map_or(url.into(), |rest| format!("http{rest}"));
    let template = if url.contains("{stream}") { url } else { format!("{}/{path}", url.trim_end_matches('/')) };
    template.replace("{stream}", id.as_str()).parse().with_context(|| format!("{template} is not a URL"))
}

pub async fn run(args: Args, settings: &Settings) -> Result<()> {
    raise_descriptor_limit();
    let (unit, count) = if matches!(args.face, Face::Fragments | Face::Hls) {
        ("fragments", args.fragments)
    } else {
        ("frames", args.frames)
    };
    let expected = args.streams.saturating_mul(args.viewers).saturating_mul(count).get();
    ensure!(expected <= MAX_DELIVERIES, "that is more than {MAX_DELIVERIES} deliveries; run it in parts");
    let name = fastrand::u32(..);
    let ids = (0..args.streams.get())
        .map(|index| format!("bench/{name:08x}/{index}").parse())
        .collect::<Result<Vec<StreamId>, _>>()?;
    let meter = Meter::new(args.pid, args.streams.get() * (args.viewers.get() + 1))?;
    let report = match args.face {
        Face::Fragments => fragments::run(&args, settings, &ids, meter).await?,
        Face::Hls => hls::run(&args, settings, &ids, meter).await?,
        Face::Mp4 | Face::Rtmp | Face::Srt | Face::Llhls | Face::Dash => frames::run(&args, settings, meter).await?,
        Face::Webrtc => webrtc::run(&args, settings, &ids, meter).await?,
    }
    .expecting(expected);
    terminal::print(&if args.json { serde_json::to_string(&report)? } else { report.to_text(unit) })
}
