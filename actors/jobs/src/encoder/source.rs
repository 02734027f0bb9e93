//! A job's source, wherever that is.

use tokio::time::Instant;
use weir_protocol::control::{self, Failure};

use super::{
    context::{JobContext, source_failure as failure},
    frame_link::FrameLink,
    url_source::UrlSource,
};
use crate::frames::{Frames, Input};

enum Reader {
    /// A streaming server.
    Url(Box<UrlSource>),
    /// A stream, for an encoder inside a node.
    Here(Box<Frames>),
    /// A stream, for an encoder that runs alone.
    Linked(Box<FrameLink>),
}

pub(super) struct Source {
    context: JobContext,
    reader: Reader,
    last_frame_at: Instant,
}

impl Source {
    /// `None` if the source is over, or the job is stopped first.
    pub async fn open(context: &JobContext) -> Result<Option<Self>, Failure> {
        let last_frame_at = Instant::now();
        let reader = tokio::select! {
            biased;
            reader = Reader::open(context) => reader?,
            () = context.overdue(last_frame_at) => None,
        };
        Ok(reader.map(|reader| Self { context: context.clone(), reader, last_frame_at }))
    }

    /// `None` at the end, or once the job is to stop. Safe to cancel.
    pub async fn next(&mut self) -> Result<Option<Input>, Failure> {
        let input = tokio::select! {
            biased;
            () = self.context.overdue(self.last_frame_at) => None,
            input = self.reader.next(self.context.job.is_unrecorded) => input?,
        };
        self.last_frame_at = Instant::now();
        Ok(input)
    }
}

impl Reader {
    async fn open(context: &JobContext) -> Result<Option<Self>, Failure> {
        Ok(match (&context.job.source, &context.encoder.node) {
            (control::Source::Url(ingest, url), _) => Some(Self::Url(UrlSource::open(*ingest, url).await?.into())),
            (control::Source::Stream(reading), Some((media, grant))) => {
                let frames = Frames::of(media, grant.play(reading.stream.clone()), reading).await.map_err(failure)?;
                frames.map(|frames| Self::Here(frames.into()))
            }
            (control::Source::Stream(reading), None) => {
                Some(Self::Linked(FrameLink::open(&context.encoder, reading).await?.into()))
            }
        })
    }

    async fn next(&mut self, is_unrecorded: bool) -> Result<Option<Input>, Failure> {
        match self {
            Self::Url(source) => Ok(source.next().await?.map(|sample| Input {
                sample,
                is_first: false,
                is_caught_up: true,
                comes_in_bursts: false,
                is_unrecorded,
            })),
            Self::Here(frames) => frames.next().await.map_err(failure),
            Self::Linked(link) => link.next().await,
        }
    }
}
