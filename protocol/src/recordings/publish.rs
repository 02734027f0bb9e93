//! What an encoder has recorded of a publish.

use weir_media::{Micros, SECOND};

use super::{Segment, SegmentKey};
use crate::{Epoch, Instance};

/// The segments of a playlist that an encoder has stored. `number` is that in its name.
pub fn read_publish_playlist(text: &str, number: u64, date: Micros) -> Vec<Segment> {
    let mut segments = Vec::<Segment>::new();
    let mut discontinuity_sequence = 0;
    let mut duration = 0;
    for line in text.lines() {
        discontinuity_sequence += u64::from(line == "#EXT-X-DISCONTINUITY");
        if let Some(seconds) =
            line.strip_prefix("#EXTINF:").and_then(|rest| rest.split(',').next()?.parse::<f64>().ok())
        {
            duration = (seconds.clamp(0.0, 3600.0) * SECOND as f64).round() as Micros;
        }
        let Some(file) = line.strip_suffix(".ts").and_then(|number| number.parse().ok()) else { continue };
        let start = segments.last().map_or(0, Segment::end);
        segments.push(Segment {
            key: SegmentKey(Epoch { micros: number, node: Instance(0) }, file),
            file,
            discontinuity_sequence,
            start,
            duration,
            date: date + start,
            since: None,
            dependents: 0,
            bytes: 0,
            table_bytes: 0,
            is_dependent: false,
            fits_ts: true,
            inits: Default::default(),
            cuts: Vec::new(),
            subtitles: 0,
            marks: None,
        });
    }
    segments
}
