//! Every kind of source as one that gives frames.

use std::time::Duration;

use tokio::time::timeout;
use url::Url;
use weir_core::{
    CloseReason,
    publisher::{Input, Source},
};
use weir_media::{Sample, TrackAssembler};
use weir_protocol::{Payload, auth::Action};

use super::{hls::Hls, rtsp::Rtsp};
use crate::{
    playout::FileLoop,
    remote::Remote,
    scheduler::{Job, JobEnv},
};

/// A source that sends no frame for this long is connected to again.
const MAX_SILENCE: Duration = Duration::from_secs(10);
/// The same before the first keyframe, and for HLS, which comes a segment at a time.
const LONG_SILENCE: Duration = Duration::from_secs(30);

enum Upstream {
    Rtsp(Box<Rtsp>),
    Remote(Remote, Box<TrackAssembler>),
    Hls(Box<Hls>),
    File(Box<FileLoop>),
}

impl Upstream {
    async fn open(env: &JobEnv, source: &str) -> Result<Self, String> {
        let Ok(url) = Url::parse(source) else {
            let name = source.parse().map_err(|_| "it is not the name of a file")?;
            return Ok(Self::File(FileLoop::open(env, name).await?.into()));
        };
        Ok(match url.scheme() {
            "rtsp" | "rtsp+udp" => Self::Rtsp(Rtsp::connect(url).await?.into()),
            "http" | "https" => Self::Hls(Hls::open(url, env.node.budget()).await?.into()),
            _ => Self::Remote(Remote::connect(source, Action::Play).await?, Box::default()),
        })
    }

    async fn next(&mut self) -> Result<Sample, String> {
        match self {
            Self::Rtsp(rtsp) => rtsp.next().await,
            Self::Hls(hls) => hls.next().await,
            Self::File(file) => file.next().await,
            Self::Remote(remote, assembler) => loop {
                match assembler.pop() {
                    Some(sample) => return Ok(sample),
                    None => remote.exchange(assembler).await?,
                }
                assembler.why_empty().map_or(Ok(()), Err)?;
            },
        }
    }
}

/// It connects when it is first read.
pub(super) struct PulledSource<'a> {
    env: &'a JobEnv,
    job: &'a Job,
    upstream: Option<Upstream>,
}

impl<'a> PulledSource<'a> {
    pub fn new(env: &'a JobEnv, job: &'a Job) -> Self {
        Self { env, job, upstream: None }
    }

    async fn next(&mut self) -> Result<Sample, String> {
        if let Some(upstream) = &mut self.upstream {
            return upstream.next().await;
        }
        let opened = Box::pin(Upstream::open(self.env, &self.job.spec)).await?;
        let first = self.upstream.insert(opened).next().await?;
        self.job.set_state("connected");
        Ok(first)
    }
}

impl Source for PulledSource<'_> {
    async fn read(&mut self, input: &mut Input) -> Result<(), CloseReason> {
        let limit = if let None | Some(Upstream::Hls(_)) = self.upstream { LONG_SILENCE } else { MAX_SILENCE };
        let next = timeout(limit, self.next()).await.unwrap_or_else(|_| Err("the source sends no media".into()));
        input.push(Payload::Frame(next.map_err(CloseReason::protocol)?));
        if let Some(Upstream::Remote(remote, assembler)) = &self.upstream {
            input.held = remote.held() + assembler.held();
        }
        Ok(())
    }
}
