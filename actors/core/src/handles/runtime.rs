use std::sync::Arc;

use weir_config::Settings;
use weir_protocol::Instance;

use crate::{budget::Budget, context::NodeContext, metrics::Metrics};

/// The process that a face runs in: who it is, its settings, its memory and its threads.
#[derive(Clone)]
pub struct Runtime(Arc<NodeContext>);

impl Runtime {
    pub fn new(node: Arc<NodeContext>) -> Self {
        Self(node)
    }

    pub fn instance(&self) -> Instance {
        self.0.instance
    }

    /// The websocket URL at which other nodes reach this one.
    pub fn url(&self) -> String {
        self.0.cluster.me().url
    }

    pub fn settings(&self) -> &Settings {
        &self.0.settings
    }

    pub fn budget(&self) -> &Arc<Budget> {
        self.0.budget()
    }

    pub fn can_convert_audio(&self) -> bool {
        self.0.ffmpeg.is_some()
    }

    pub fn metrics(&self) -> &Metrics {
        &self.0.metrics
    }

    /// A thread for work that is no session's, such as reading a UDP socket.
    pub fn worker(&self) -> &actix::ArbiterHandle {
        self.0.workers.next()
    }

    /// Every such thread, for work that is spread over all.
    pub fn workers(&self) -> &[actix::ArbiterHandle] {
        self.0.workers.all()
    }
}
