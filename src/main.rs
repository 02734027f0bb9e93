//! The `weir` binary: commands, listeners, routes and the admin API.

mod admin;
mod bearer;
mod cli;
mod commands;
mod logging;
mod pages;
mod problem;
mod server;

use std::process::ExitCode;

use clap::Parser;

fn main() -> ExitCode {
    let run = |()| actix::System::new().block_on(cli::Cli::parse().run());
    match weir_actors::ffmpeg::become_ffmpeg_if_asked().map_err(Into::into).and_then(run) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            format!("{error:#}").lines().for_each(|line| eprintln!("weir: {line}"));
            ExitCode::FAILURE
        }
    }
}
