//! What an encoder's jobs, and the parts of one job, share.

use std::rc::Rc;

use futures_util::{future::LocalBoxFuture, stream::FuturesUnordered};
use prometheus_client::metrics::counter::Counter;
use tokio::sync::mpsc;
use url::Url;
use weir_config::Settings;
use weir_core::{Media, clock, context::Keys, ffmpeg::Ffmpeg, grant::JobGrant};
use weir_protocol::{
    StreamId,
    auth::Action,
    control::{Job, Message},
};

use super::slots::Slots;
use crate::store::Store;

pub struct EncoderContext {
    pub settings: Settings,
    pub keys: Keys,
    pub ffmpeg: Ffmpeg,
    pub store: Store,
    pub slots: Slots,
    pub restarts: Counter,
    /// Set if the encoder is inside a node. Otherwise renditions go to `encoder.cdn_url`, or to the coordinator.
    pub node: Option<(Media, JobGrant)>,
}

impl EncoderContext {
    /// Where a job's streams enter the CDN, if they do.
    pub(super) fn destination(&self, job: &Job) -> Option<Destination<'_>> {
        let coordinator = self.settings.control_url.as_ref().filter(|_| job.is_from_node);
        match (&self.settings.encoder_cdn_url, &self.node, coordinator) {
            (None, Some((media, grant)), _) => Some(Destination::Here(media, *grant)),
            (Some(url), ..) | (None, _, Some(url)) => Some(Destination::Remote(&url.0)),
            (None, None, None) => None,
        }
    }

    /// Empty if publishing is open.
    pub(super) fn publish_token(&self, stream: &StreamId) -> String {
        self.keys.load().sign(Action::Publish, stream, clock::unix_seconds() + 3600).unwrap_or_default()
    }
}

pub(super) enum Destination<'a> {
    Here(&'a Media, JobGrant),
    Remote(&'a Url),
}

/// Each writes files until its sender is dropped.
pub(super) type Writers = FuturesUnordered<LocalBoxFuture<'static, ()>>;

/// A job, and its way to the coordinator.
#[derive(Clone)]
pub(super) struct JobContext {
    pub encoder: Rc<EncoderContext>,
    pub job: Rc<Job>,
    pub link: mpsc::Sender<Message>,
    /// On the wall clock. Its renditions number their segments from it, so that players can switch between them.
    pub began_millis: u64,
}

impl JobContext {
    pub fn report(&self, message: Message) {
        // A link that is this far behind is about to go down.
        let _ = self.link.try_send(message);
    }
}
