//! The `weir` binary.

use std::process::ExitCode;

use clap::Parser;
use weir::cli::Cli;

fn main() -> ExitCode {
    let run = |()| actix::System::new().block_on(Cli::parse().run());
    match weir_core::ffmpeg::become_ffmpeg_if_asked().map_err(Into::into).and_then(run) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            format!("{error:#}").lines().for_each(|line| eprintln!("weir: {line}"));
            ExitCode::FAILURE
        }
    }
}
