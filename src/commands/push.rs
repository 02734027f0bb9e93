//! `weir push`

use std::{
    fs::File,
    io::{self, IsTerminal, Read},
    path::PathBuf,
    thread,
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use futures_util::{StreamExt, stream};
use tokio::sync::mpsc;
use weir_config::Settings;
use weir_media::ts::{Cutter, Segment};
use weir_protocol::StreamId;

use super::{
    pusher::Pusher,
    serve::Signals,
    target::{Target, TargetArgs},
    terminal,
};

/// Segments that are cut ahead of the one being sent.
const READ_AHEAD: usize = 4;

/// Publish an MPEG-TS file or pipe, cut at keyframes, in real time
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  weir push room/main talk.ts\n  ffmpeg -re -i talk.mp4 -c copy -f mpegts - | weir push room/main"
)]
pub struct Args {
    stream: StreamId,
    /// An MPEG-TS file, or - for standard input
    #[arg(default_value = "-")]
    input: PathBuf,
    /// A fragment ends at the first keyframe after this time
    #[arg(long, default_value = "1s", value_parser = humantime::parse_duration, value_name = "TIME")]
    fragment: Duration,
    /// Send as fast as the input comes, rather than in real time
    #[arg(long)]
    fast: bool,
    #[command(flatten)]
    target: TargetArgs,
}

pub async fn run(args: Args, settings: &Settings) -> Result<()> {
    let input: Box<dyn Read + Send> = if args.input.as_os_str() == "-" {
        ensure!(!io::stdin().is_terminal(), "name an MPEG-TS file, or pipe one in");
        Box::new(io::stdin())
    } else {
        Box::new(File::open(&args.input).with_context(|| format!("cannot open {}", args.input.display()))?)
    };
    let target = Target::from_args(args.target, settings);
    let cutter = Cutter::new(args.fragment.as_secs_f64(), target.max_fragment);
    let (sender, mut segments) = mpsc::channel(READ_AHEAD);
    // Not a blocking task: those are waited for at exit, and a read from a pipe may never return.
    thread::spawn(move || cut(input, cutter, &sender).or_else(|error| sender.blocking_send(Err(error))));

    // Input that is no good must not take the stream from a running publisher.
    let first = segments.recv().await.transpose()?.map(Ok);
    let progress = terminal::progress();
    let mut signals = Signals::listen()?;
    let mut pusher = Pusher::open(&target, &args.stream, &progress).await?;
    let segments = stream::iter(first).chain(stream::poll_fn(|cx| segments.poll_recv(cx)));
    tokio::select! {
        sent = pusher.send_all(segments, !args.fast) => sent?,
        _ = signals.next() => {}
    }
    tokio::select! {
        finished = pusher.finish() => finished,
        _ = signals.next() => Ok(()),
    }
}

fn cut(mut input: impl Read, mut cutter: Cutter, segments: &mpsc::Sender<Result<Segment>>) -> Result<()> {
    let mut buffer = vec![0; 64 * 1024];
    loop {
        match input.read(&mut buffer) {
            Ok(0) => return Ok(segments.blocking_send(Ok(cutter.finish()?))?),
            Ok(read) => {
                cutter.push(&buffer[..read])?.into_iter().try_for_each(|segment| segments.blocking_send(Ok(segment)))?
            }
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error).context("cannot read the input"),
        }
    }
}
