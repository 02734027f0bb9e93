//! The command line.

use std::{env, path::PathBuf};

use anyhow::Result;
use clap::{Arg, ArgMatches, Args, Command, CommandFactory, FromArgMatches, Parser, Subcommand};
use weir_config::{Kind, Sources};

use crate::{
    commands::{
        bench, check, config, demo, pull, push, rank_pods, recordings, rules, serve, status, terminal, token, worker,
    },
    faces,
};

/// A live-video CDN node: publish on any node, watch on every node
#[derive(Parser)]
#[command(version, after_help = "Example:\n  weir demo")]
pub struct Cli {
    /// TOML file with settings
    #[arg(short, long, global = true, env = "WEIR_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    /// File of NAME=value lines, for variables that the environment lacks
    #[arg(long, global = true, value_name = "FILE")]
    env_file: Option<PathBuf>,
    #[command(subcommand)]
    command: Action,
}

#[derive(Subcommand)]
enum Action {
    /// Run a node
    #[command(
        after_help = "Example:\n  WEIR_SECRET=change-me weir serve --listen :8080 --redis-url redis://redis:6379"
    )]
    Serve(SettingFlags),
    /// Run an RTMP server alone, under a coordinator
    #[command(
        after_help = "Example:\n  CONTROL_SECRET=change-me weir rtmp --rtmp-listen :1935 --control-url ws://weir:8080/"
    )]
    Rtmp(SettingFlags),
    /// Run an encoder alone, under a coordinator
    #[command(
        after_help = "Example:\n  WEIR_SECRET=change-me weir encoder --encoder-capacity 4 --control-url ws://weir:8080/"
    )]
    Encoder(SettingFlags),
    /// Check the settings and print those in force, secrets hidden
    #[command(after_help = "Example:\n  weir config --config weir.toml")]
    Config(SettingFlags),
    Demo(demo::Args),
    Token(token::Args),
    Push(push::Args),
    Pull(pull::Args),
    Bench(bench::Args),
    Check(check::Args),
    Status(status::Args),
    Rules(rules::Args),
    Recordings(recordings::Args),
    RankPods(rank_pods::Args),
    /// Print the script that completes weir's commands in a shell
    #[command(after_help = "Example:\n  weir completions bash > ~/.local/share/bash-completion/completions/weir")]
    Completions {
        shell: clap_complete::Shell,
    },
}

impl Cli {
    pub async fn run(self) -> Result<()> {
        // A variable that is not UTF-8 is some other program's.
        let environment =
            env::vars_os().filter_map(|(name, value)| name.into_string().ok().zip(value.into_string().ok()));
        let sources = Sources {
            file: self.config,
            env_file: self.env_file,
            environment: environment.collect(),
            ..faces::sources()
        };
        match self.command {
            Action::Serve(SettingFlags(flags)) => serve::run(Sources { flags, ..sources }).await,
            Action::Rtmp(SettingFlags(flags)) => worker::rtmp(Sources { flags, ..sources }).await,
            Action::Encoder(SettingFlags(flags)) => worker::encoder(Sources { flags, ..sources }).await,
            Action::Config(SettingFlags(flags)) => config::run(&Sources { flags, ..sources }),
            Action::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Self::command(), "weir", &mut script);
                terminal::print(&String::from_utf8_lossy(&script))
            }
            Action::Demo(args) => demo::run(args).await,
            Action::Check(args) => check::run(args).await,
            Action::Token(args) => token::run(&args, &sources.load()?.settings),
            Action::Push(args) => push::run(args, &sources.load()?.settings).await,
            Action::Pull(args) => pull::run(args, &sources.load()?.settings).await,
            Action::Bench(args) => bench::run(args, &sources.load()?.settings).await,
            Action::Rules(args) => rules::run(args, &sources.load()?.settings).await,
            Action::Recordings(args) => recordings::run(args, &sources.load()?.settings).await,
            Action::RankPods(args) => rank_pods::run(args, sources).await,
            Action::Status(args) => status::run(args, &sources.load()?.settings).await,
        }
    }
}

/// A flag for each setting. A secret has only its `-file` flag, since other users can read a command line.
struct SettingFlags(Vec<(String, String)>);

/// The settings that `-h` shows. `--help` has them all.
const FIRST_SETTINGS: [&str; 14] = [
    "listen",
    "tls.listen",
    "tls.cert",
    "tls.key",
    "admin.listen",
    "data_dir",
    "redis.url",
    "secret",
    "public_play",
    "control.url",
    "rtc.listen",
    "rtc.public_address",
    "rtmp.listen",
    "srt.listen",
];

fn setting_flags() -> impl Iterator<Item = Arg> {
    let specs: Vec<_> = faces::sources().specs().collect();
    specs.into_iter().flat_map(|spec| {
        let is_advanced = !FIRST_SETTINGS.contains(&spec.key);
        let flag =
            |name: String| Arg::new(name.clone()).long(name).help_heading("Settings").hide_short_help(is_advanced);
        let default = if spec.default.is_empty() { String::new() } else { format!(" [default: {}]", spec.default) };
        let help = format!("{} [env: {}]{default}", spec.help, spec.variable());
        let value = flag(spec.flag()).value_name("VALUE").help(&help);
        let file = flag(format!("{}-file", spec.flag())).value_name("FILE");
        match spec.kind {
            Kind::Plain => vec![value],
            Kind::Switch => vec![value.value_name("BOOL").num_args(0..=1).default_missing_value("true")],
            Kind::Secret => vec![file.help(help)],
            Kind::Url => vec![value, file.hide(true)],
        }
    })
}

impl Args for SettingFlags {
    fn augment_args(command: Command) -> Command {
        command.args(setting_flags())
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl FromArgMatches for SettingFlags {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let given =
            |flag: Arg| Some((flag.get_id().to_string(), matches.get_one::<String>(flag.get_id().as_str())?.clone()));
        Ok(Self(setting_flags().filter_map(given).collect()))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|flags| self.0.extend(flags.0))
    }
}
