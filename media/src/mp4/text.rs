//! Subtitles as WebVTT in CMAF (ISO/IEC 14496-30), which is how DASH players take them.

use std::{collections::BTreeSet, ops::Range};

use bytes::Bytes;

use super::{
    boxes::{boxed, words},
    part,
    write::init_with,
};
use crate::{Codec, Frame, Micros, Track, timed::Screen};

fn track() -> Track {
    Track::new(0, Codec::Subtitle, Bytes::new()).expect("subtitles need no init data")
}

/// It is the same for all subtitles, since the manifest has their language.
pub fn text_init() -> Vec<u8> {
    let handler = boxed(b"hdlr", &[&[0; 8], b"text", &[0; 13]]);
    let entry = boxed(b"wvtt", &[&words(&[0, 1]), &boxed(b"vttC", &[b"WEBVTT"])]);
    init_with(&[track()], |_| [handler.clone(), entry.clone()])
}

/// Each sample holds all that is shown at once, and they leave no gap.
pub fn text_segment(screen: &Screen, span: Range<Micros>) -> Vec<u8> {
    let cues: Vec<_> = screen.cues(span.clone()).collect();
    let edges = cues.iter().flat_map(|(times, _)| [times.start, times.end]).filter(|edge| span.contains(edge));
    let sample = |dts: Micros| {
        let shown = cues.iter().filter(|(times, _)| times.contains(&dts));
        let data: Vec<_> = shown.flat_map(|(_, text)| boxed(b"vttc", &[&boxed(b"payl", &[text.as_bytes()])])).collect();
        let data = if data.is_empty() { boxed(b"vtte", &[]) } else { data };
        Frame { dts, is_key: true, data: data.into(), ..Frame::default() }
    };
    let frames: Vec<_> = BTreeSet::from_iter(edges.chain([span.start])).into_iter().map(sample).collect();
    part::write(&track(), &frames, span.end, &[])
}
