//! Every kind of source as one that gives frames.

use std::time::{Duration, SystemTime};

use tokio::time::timeout;
use url::Url;
use weir_core::{
    CloseReason, clock,
    publisher::{Input, Source},
    socket::ByteSocket,
};
use weir_media::{Sample, TrackAssembler};
use weir_protocol::{Payload, StreamId, auth::Action, hls::remote::HlsError};

use super::{hls::Hls, rtsp::Rtsp};
use crate::{
    playout::FilePlayout,
    remote::{self, Remote},
    scheduler::{Job, JobEnv},
};

/// A source that sends no frame for this long is connected to again.
const MAX_SILENCE: Duration = Duration::from_secs(10);
/// The same before the first keyframe, and for HLS, which comes a segment at a time.
const LONG_SILENCE: Duration = Duration::from_secs(30);
const SILENT: &str = "the source sends no media";
/// The checkpoint of a job that has played its playlist to the end.
const PLAYED: &str = "played";

enum Upstream {
    Rtsp(Box<Rtsp>),
    Remote(Remote, Box<TrackAssembler>),
    Hls(Box<Hls>),
    File(Box<FilePlayout>),
}

impl Upstream {
    async fn open(env: &JobEnv, job: &Job, source: &str) -> Result<Self, String> {
        let Ok(url) = Url::parse(source) else {
            let name = source.parse().map_err(|_| "it is not the name of a file")?;
            return Ok(Self::File(open_file(env, job, name).await?.into()));
        };
        Ok(match url.scheme() {
            "rtsp" | "rtsp+udp" | "rtsps" => Self::Rtsp(Rtsp::connect(source, env.node.budget()).await?.into()),
            "http" | "https" => Self::Hls(Hls::open(url, env.node.budget(), job.checkpoint() == PLAYED).await?.into()),
            _ => {
                let mut remote = Remote::connect_or_listen(source, Action::Play, |error| job.set_error(error)).await?;
                let mut assembler = Box::default();
                // Only a datagram tells that there is a sender.
                if let Remote::UdpIn(_) = remote {
                    remote.exchange(&mut assembler).await?;
                }
                Self::Remote(remote, assembler)
            }
        })
    }

    /// The connection that the media comes over, if that is a plain stream of bytes.
    fn socket(&mut self) -> Option<&mut ByteSocket> {
        match self {
            Self::Rtsp(rtsp) => rtsp.media_socket(),
            Self::Remote(Remote::Rtmp(rtmp), _) => Some(&mut rtmp.socket),
            _ => None,
        }
    }

    /// `None` at the end of a playlist, or of a file that does not loop.
    async fn next(&mut self) -> Result<Option<Sample>, String> {
        match self {
            Self::Rtsp(rtsp) => rtsp.next().await.map(Some),
            Self::Hls(hls) => hls.next().await,
            Self::File(file) => file.next().await,
            Self::Remote(remote, assembler) => loop {
                match assembler.pop() {
                    Some(sample) => return Ok(Some(sample)),
                    None => remote.exchange(assembler).await?,
                }
                assembler.why_empty().map_or(Ok(()), Err)?;
            },
        }
    }
}

/// Without a `start`, a file counts from when it first played, which the job takes along when it moves.
async fn open_file(env: &JobEnv, job: &Job, name: StreamId) -> Result<FilePlayout, String> {
    let file = FilePlayout::open(env, name).await?;
    let policy = env.node.rules.policy(&job.stream);
    let start = policy.source_start.unwrap_or_else(|| {
        let millis = job.checkpoint().as_u64().unwrap_or_else(clock::unix_millis);
        job.save_checkpoint(millis.into(), true);
        SystemTime::UNIX_EPOCH + Duration::from_millis(millis)
    });
    Ok(file.begun_at(start, policy.loops != Some(false)))
}

/// It connects when it is first read.
pub(super) struct PulledSource<'a> {
    env: &'a JobEnv,
    job: &'a Job,
    source: &'a str,
    upstream: Option<Upstream>,
    pub has_had_media: bool,
}

impl<'a> PulledSource<'a> {
    pub fn new(env: &'a JobEnv, job: &'a Job, source: &'a str) -> Self {
        Self { env, job, source, upstream: None, has_had_media: false }
    }

    async fn open(&self) -> Result<Upstream, String> {
        let opening = Box::pin(Upstream::open(self.env, self.job, self.source));
        if remote::listens(self.source, Action::Play) {
            self.job.set_state("listening");
            return opening.await;
        }
        timeout(LONG_SILENCE, opening).await.map_err(|_| SILENT)?
    }

    async fn next(&mut self) -> Result<Option<Sample>, String> {
        let upstream = match &mut self.upstream {
            Some(upstream) => upstream,
            None => {
                let opened = self.open().await?;
                self.upstream.insert(opened)
            }
        };
        let limit = match upstream {
            // A still picture may last for any time.
            Upstream::File(_) => Duration::MAX,
            Upstream::Hls(_) => LONG_SILENCE,
            _ if self.has_had_media => MAX_SILENCE,
            _ => LONG_SILENCE,
        };
        let next = timeout(limit, upstream.next()).await;
        let Upstream::Hls(hls) = upstream else { return next.map_err(|_| SILENT)? };
        match (next, hls.mishap.take()) {
            (Err(_), mishap) => Err(mishap.map_or(SILENT.into(), |mishap| format!("{SILENT}: {mishap}"))),
            (Ok(Ok(None)), _) if self.env.node.rules.policy(&self.job.stream).loops != Some(false) => {
                self.job.save_checkpoint(PLAYED.into(), false);
                Err(HlsError::Ended.to_string())
            }
            (Ok(next), mishap) => {
                if let Some(mishap) = mishap {
                    self.job.set_error(mishap);
                }
                next
            }
        }
    }
}

impl Source for PulledSource<'_> {
    async fn read(&mut self, input: &mut Input) -> Result<(), CloseReason> {
        if let Some(socket) = self.upstream.as_mut().and_then(Upstream::socket) {
            input.merge_reads(socket);
        }
        let sample = self.next().await.map_err(CloseReason::protocol)?.ok_or(CloseReason::Finished)?;
        if !std::mem::replace(&mut self.has_had_media, true) {
            self.job.set_state("connected");
        }
        input.push(Payload::Frame(sample));
        if let Some(Upstream::Remote(remote, assembler)) = &self.upstream {
            input.held = remote.held() + assembler.held();
        }
        Ok(())
    }
}
