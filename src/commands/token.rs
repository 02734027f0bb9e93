//! `weir token`

use std::time::Duration;

use anyhow::{Context, Result};
use clap::ValueEnum;
use weir_config::Settings;
use weir_core::{clock, context::keyring};
use weir_protocol::{
    StreamId,
    auth::{Action, Form},
};

use super::terminal::print;

/// Sign a token for one stream, or derive a channel's key, with the secrets in the settings
#[derive(clap::Args)]
#[command(after_help = "Example:\n  WEIR_SECRET=change-me weir token play room/main --expires-in 2h")]
pub struct Args {
    action: TokenAction,
    stream: StreamId,
    /// How long the token opens new connections
    #[arg(long, default_value = "1h", value_parser = humantime::parse_duration, value_name = "TIME")]
    expires_in: Duration,
    /// Which form to sign; by default the first that has a secret
    #[arg(long)]
    form: Option<TokenForm>,
}

#[derive(Clone, Copy, ValueEnum)]
enum TokenAction {
    #[value(alias = "push")]
    Publish,
    #[value(alias = "pull")]
    Play,
    /// The key with which OBS or a browser publishes on a channel, until the admin API replaces it
    Key,
}

#[derive(Clone, Copy, ValueEnum)]
enum TokenForm {
    /// PUSH:<stream> or PULL:<stream>, under PUSH_SECRET or PULL_SECRET
    Subject,
    /// stream_publish or stream_play with a sid claim, under JWT_SECRET
    Sid,
}

pub fn run(args: &Args, settings: &Settings) -> Result<()> {
    let (action, own_secret) = match args.action {
        TokenAction::Publish => (Action::Publish, "PUSH_SECRET"),
        TokenAction::Play => (Action::Play, "PULL_SECRET"),
        TokenAction::Key => {
            let key = keyring(settings).channel_key(&args.stream.as_str().parse()?, "");
            return print(&key.context("there is no secret to derive it from; set WEIR_SECRET or PUSH_SECRET")?);
        }
    };
    let keys = keyring(settings);
    let expires = clock::unix_seconds().saturating_add(args.expires_in.as_secs());
    let (token, secret) = match args.form {
        None => (keys.sign(action, &args.stream, expires), own_secret),
        Some(TokenForm::Subject) => (keys.sign_as(Form::Subject, action, &args.stream, expires), own_secret),
        Some(TokenForm::Sid) => (keys.sign_as(Form::Sid, action, &args.stream, expires), "JWT_SECRET"),
    };
    print(&token.with_context(|| format!("there is no secret to sign with; set WEIR_SECRET or {secret}"))?)
}
