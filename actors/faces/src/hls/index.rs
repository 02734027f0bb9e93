//! `index.m3u8`: the stream's MPEG-TS fragments, which are the publisher's own if it sends them.

use std::sync::Arc;

use weir_core::{
    CloseReason,
    feed::{Form, Item},
    http::SharedBody,
};
use weir_media::{Micros, SECOND, Stamp, ts};
use weir_protocol::{
    Payload,
    hls::{Entry, FileName, Rendition, SegmentName},
};

use super::{
    listing::Files,
    muxer::Packaging,
    output::{Output, entry_of},
};

pub(super) const ONLY_RENDITION: Rendition = Rendition::Video(0);

pub(super) struct Index {
    /// The stream is one publish, so its segments go by their numbers alone.
    is_one_publish: bool,
}

impl Index {
    pub fn new(output: &Output, is_one_publish: bool) -> Self {
        output.declare(ONLY_RENDITION);
        Self { is_one_publish }
    }
}

impl Packaging for Index {
    fn form(&self) -> Form {
        Form::Fragments
    }

    fn add(&mut self, item: &Arc<Item>, output: &Output) -> Result<(), CloseReason> {
        let Payload::Fragment(fragment) = &item.payload else { return Ok(()) };
        let parts = Stamp::parts(fragment.duration, output.context.runtime.settings().hls_target_micros());
        // A converter's segments are cut to fit, and have one number each.
        let parts = if item.origin == item.payload.shape() { parts } else { 1 };
        let seconds = fragment.duration / parts as f64;
        for (index, data) in (0..).zip(ts::split(&fragment.data, parts as usize)) {
            let sequence = item.stamp.segment + index;
            let name = match self.is_one_publish {
                true => FileName::LiveSegment(sequence),
                false => {
                    FileName::IndexSegment(SegmentName { epoch: item.position.epoch, sequence, is_last: item.is_last })
                }
            };
            let offset = ((index as f64 * seconds).min(3600.0) * SECOND as f64) as Micros;
            let entry = Entry {
                uri: output.uri(name),
                sequence,
                seconds,
                date: Some(item.stamp.date_at(item.stamp.start + offset)),
                marks: item.marks.as_deref().cloned(),
                is_dependent: !ts::starts_with_keyframe(&data),
                ..entry_of(item.stamp)
            };
            let files = Files {
                segment: Some((name, SharedBody::new(data, Some(item.clone())))),
                ..Files::none(item.position)
            };
            output.edit(ONLY_RENDITION, |listing| listing.push(entry, files));
        }
        Ok(())
    }
}
