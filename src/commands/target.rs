//! How a client command reaches a node, and gets back to it.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use indicatif::ProgressBar;
use url::Url;
use weir_config::Settings;
use weir_core::{
    clock,
    context::keyring,
    relay::{ClientError, FragmentClient},
    socket::SocketError,
};
use weir_protocol::{
    Position, StreamId,
    auth::{Action, Keyring},
    fragments::{Message, Pull, Push, Reply},
};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const RETRY_AFTER: Duration = Duration::from_millis(250);
const TOKEN_SECONDS: u64 = 3600;

#[derive(clap::Args)]
pub struct TargetArgs {
    /// The node, or its load balancer
    #[arg(short, long, default_value = "ws://127.0.0.1:8080/", value_parser = parse_url)]
    url: Url,
    /// A token for the stream; by default one is signed with the secrets in the settings
    #[arg(long, env = "WEIR_TOKEN", hide_env_values = true)]
    token: Option<String>,
    /// How long to keep trying after the connection is lost
    #[arg(long, default_value = "60s", value_parser = humantime::parse_duration, value_name = "TIME")]
    retry: Duration,
}

pub fn parse_url(text: &str) -> Result<Url, &'static str> {
    let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "ws" | "wss"));
    url.ok_or("write a URL such as ws://127.0.0.1:8080/ or wss://cdn.example.com/")
}

/// For a command that has the secrets. `None` if the action needs no token.
pub fn own_token(keys: &Keyring, action: Action, stream: &StreamId) -> Option<String> {
    keys.sign(action, stream, clock::unix_seconds() + TOKEN_SECONDS)
}

#[derive(Debug, Clone, Copy)]
pub enum Intent {
    Push,
    Pull { after: Option<Position>, buffered: Option<usize> },
}

#[derive(Clone)]
pub struct Target {
    url: Url,
    token: Option<String>,
    retry: Duration,
    keys: Keyring,
    pub max_fragment: usize,
}

impl Target {
    pub fn new(url: Url, settings: &Settings) -> Self {
        Self {
            url,
            token: None,
            retry: CONNECT_TIMEOUT,
            keys: keyring(settings),
            max_fragment: settings.fragments_max_size.0,
        }
    }

    pub fn from_args(args: TargetArgs, settings: &Settings) -> Self {
        Self { token: args.token, retry: args.retry, ..Self::new(args.url, settings) }
    }

    pub async fn open(&self, stream: &StreamId, intent: Intent) -> Result<FragmentClient> {
        self.attempt(stream, intent).await.with_context(|| format!("cannot open {stream:?} at {}", self.url))
    }

    /// Tries again after `cause`, unless the server has refused.
    pub async fn reopen(
        &self,
        stream: &StreamId,
        intent: Intent,
        mut cause: ClientError,
        progress: &ProgressBar,
    ) -> Result<FragmentClient> {
        let since = Instant::now();
        loop {
            if matches!(
                cause,
                ClientError::Refused(_) | ClientError::Protocol(_) | ClientError::Socket(SocketError::Frame(_))
            ) {
                return Err(cause.into());
            }
            if since.elapsed() >= self.retry {
                bail!("gave up on {} after {}: {cause}", self.url, humantime::format_duration(self.retry));
            }
            progress.set_message(format!("reconnecting: {cause}"));
            tokio::time::sleep(RETRY_AFTER).await;
            match self.attempt(stream, intent).await {
                Ok(client) => return Ok(client),
                Err(error) => cause = error,
            }
        }
    }

    async fn attempt(&self, stream: &StreamId, intent: Intent) -> Result<FragmentClient, ClientError> {
        let sign = |action| self.token.clone().or_else(|| own_token(&self.keys, action, stream));
        let request = match intent {
            Intent::Push => Message::Push(Push {
                stream: stream.clone(),
                auth: sign(Action::Publish).unwrap_or_default(),
                origin: None,
            }),
            Intent::Pull { after, buffered } => {
                let pull = Pull::new(stream.clone(), sign(Action::Play).unwrap_or_default());
                Message::Pull(Pull { after, max_initial_fragments: buffered, ..pull })
            }
        };
        let mut client = FragmentClient::connect(self.url.as_str(), None, self.max_fragment, CONNECT_TIMEOUT).await?;
        match tokio::time::timeout(CONNECT_TIMEOUT, client.request(&request))
            .await
            .map_err(|_| SocketError::Silent)??
        {
            Reply::Accepted(_) => Ok(client),
            _ => Err(ClientError::Protocol(weir_protocol::fragments::Fault::protocol(
                "the request was not answered with OK",
            ))),
        }
    }
}
