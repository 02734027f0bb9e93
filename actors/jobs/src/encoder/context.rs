//! What an encoder's jobs, and the parts of one job, share.

use std::rc::Rc;

use futures_util::{future::LocalBoxFuture, stream::FuturesUnordered};
use tokio::sync::mpsc;
use weir_config::Settings;
use weir_core::{Hub, context::Keys, ffmpeg::Ffmpeg, grant::JobGrant};
use weir_protocol::control::{Failure, Job, Message};

use crate::store::Store;

pub struct EncoderContext {
    pub settings: Settings,
    pub keys: Keys,
    pub ffmpeg: Ffmpeg,
    pub store: Store,
    /// Set if the encoder is inside a node. Otherwise renditions go to `encoder.cdn_url`, or to the coordinator.
    pub node: Option<(Hub, JobGrant)>,
}

/// Each writes files until its sender is dropped.
pub(super) type Writers = FuturesUnordered<LocalBoxFuture<'static, Result<(), Failure>>>;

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
