//! Timed metadata as messages, for viewers whose container has no place for it.

use base64::prelude::*;
use serde_json::{Value, json};
use weir_media::{
    Codec, Sample,
    timed::{Mark, Marks},
};

use super::millis;

pub(super) fn messages(sample: &Sample) -> Vec<Value> {
    let (frame, track) = (&sample.frame, sample.track());
    let text = || String::from_utf8_lossy(&frame.data).trim().to_owned();
    let cue = |mark: &Mark| match mark {
        Mark::Out(cue) => Some(json!({"kind": "out", "duration": cue.duration.map(millis), "scte35": cue.section})),
        Mark::In { cue, .. } => Some(json!({"kind": "in", "scte35": cue.as_ref().map(|cue| &cue.section)})),
        Mark::Signal(cue) => Some(json!({"kind": "signal", "scte35": cue.section})),
        Mark::During(_) => None,
    };
    let mut events = match track.codec {
        Codec::Json => {
            vec![json!({"kind": "json", "data": serde_json::from_slice(&frame.data).unwrap_or(Value::Null)})]
        }
        Codec::Id3 => vec![json!({"kind": "id3", "data": BASE64_STANDARD.encode(&frame.data)})],
        Codec::Subtitle => {
            let language = track.language.map(|language| language.tag().to_owned());
            let duration = (frame.duration > 0).then(|| millis(frame.duration));
            vec![json!({"kind": "subtitle", "language": language, "text": text(), "duration": duration})]
        }
        _ => Marks::read(sample).iter().flat_map(|marks| &marks.marks).filter_map(cue).collect(),
    };
    for event in &mut events {
        event["time"] = millis(frame.dts + frame.cts_offset).into();
        event["track"] = track.id.into();
    }
    events.into_iter().map(|event| json!({"type": "metadata", "data": event})).collect()
}
