//! `weir pull`

use std::{
    io::{self, IsTerminal},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use tokio::io::{AsyncWrite, AsyncWriteExt};
use weir_config::Settings;
use weir_protocol::{StreamId, fragments::Reply};

use super::{
    target::{Intent, Target, TargetArgs},
    terminal,
};

/// Save a stream as MPEG-TS, or pipe it into a player
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  weir pull room/main talk.ts\n  weir pull room/main | ffplay -")]
pub struct Args {
    stream: StreamId,
    /// A file to write, or - for standard output
    #[arg(default_value = "-")]
    output: PathBuf,
    /// Start with at most this many buffered fragments
    #[arg(long, value_name = "COUNT")]
    buffered: Option<usize>,
    #[command(flatten)]
    target: TargetArgs,
}

pub async fn run(args: Args, settings: &Settings) -> Result<()> {
    let Args { stream, output: path, buffered, target } = args;
    ensure!(
        path.as_os_str() != "-" || !io::stdout().is_terminal(),
        "name a file to write, or pipe the output into a player"
    );
    let target = Target::from_args(target, settings);
    let progress = terminal::progress();
    let mut output = None;
    let mut after = None;
    let mut count = 0;
    let mut client = target.open(&stream, Intent::Pull { after, buffered }).await?;
    loop {
        match client.receive().await {
            Ok(Reply::Fragment(fragment, position)) => {
                // Opened this late so that a failed pull leaves an existing file alone.
                let output = match &mut output {
                    Some(output) => output,
                    None => output.insert(open(&path).await?),
                };
                match async { output.write_all(&fragment.data).await.and(output.flush().await) }.await {
                    Err(error) if error.kind() == io::ErrorKind::BrokenPipe => return Ok(()),
                    written => written.with_context(|| format!("cannot write {}", path.display()))?,
                }
                after = position;
                count += 1;
                progress.inc(fragment.data.len() as u64);
                progress.set_message(format!("in {count} fragments"));
            }
            Ok(Reply::Note(note)) => eprintln!("weir: {}", note.escape_debug()),
            Ok(Reply::Ended) => {
                ensure!(count > 0, "{stream:?} is not live");
                return Ok(());
            }
            Ok(_) => {}
            Err(cause) => {
                // A server without positions cannot resume, and would send its buffer again.
                let buffered = if count > 0 { Some(0) } else { buffered };
                client = target.reopen(&stream, Intent::Pull { after, buffered }, cause, &progress).await?;
            }
        }
    }
}

async fn open(path: &Path) -> Result<Box<dyn AsyncWrite + Unpin>> {
    if path.as_os_str() == "-" {
        return Ok(Box::new(tokio::io::stdout()));
    }
    Ok(Box::new(tokio::fs::File::create(path).await.with_context(|| format!("cannot create {}", path.display()))?))
}
