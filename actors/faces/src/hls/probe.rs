//! Keeps what the multivariant playlists say of a stream up to date.

use std::sync::Arc;

use weir_core::{
    CloseReason,
    feed::{Form, Item},
};
use weir_media::{Summary, Survey};
use weir_protocol::Shape;

use super::{muxer::Packaging, output::Output};

#[derive(Default)]
pub(super) struct Probe {
    survey: Survey,
    has_changed: bool,
    /// The source sends whole fragments, and nothing between them.
    has_bursts: bool,
}

impl Packaging for Probe {
    fn form(&self) -> Form {
        Form::Frames(None)
    }

    fn add(&mut self, item: &Arc<Item>, _: &Output) -> Result<(), CloseReason> {
        if let Some(sample) = item.sample() {
            self.has_bursts = item.origin == Shape::Fragments;
            self.has_changed |= self.survey.push(sample, item.stamp, item.position.seq == 0);
        }
        Ok(())
    }

    fn caught_up(&mut self, output: &Output) {
        if std::mem::take(&mut self.has_changed) {
            let summary = self.survey.summary(output.context.runtime.settings().hls_target_micros());
            let burst_delay = summary.as_ref().filter(|_| self.has_bursts).map_or(0, |summary| summary.burst_delay);
            let summary = summary.map(|summary| Arc::new(Summary { burst_delay, ..summary }));
            output.published.send_modify(|published| published.summary = summary);
        }
    }
}
