//! Ad cues in RTMP. No standard has them, so these are the forms that encoders send.

use base64::prelude::*;
use serde_json::Value;
use weir_media::{
    Codec, Frame, MILLISECOND, Micros, SECOND, TrackAssembler, flv,
    timed::{Insert, scte35},
};

/// A later time is on some other clock than the stream's.
const MAX_PREROLL: Micros = 600 * SECOND;

pub(super) fn read(name: &str, dts: Micros, message: &Value, assembler: &mut TrackAssembler) {
    if !matches!(name, "onCuePoint" | "onAdCue") {
        return;
    }
    let timed = seconds(message, &["time"]).map(|time| time - dts);
    let ahead = seconds(message, &["pre_roll_time_sec"]).or(timed).filter(|ahead| (0..MAX_PREROLL).contains(ahead));
    let cts_offset = ahead.unwrap_or(0);
    let Some(section) = section(message).or_else(|| plain_cue(message, dts + cts_offset)) else {
        if texts(message, &["type", "name"]).any(|text| text.contains("scte35")) {
            assembler.note("a cue is left out: it is not SCTE-35 in base64".into());
        }
        return;
    };
    if assembler.declare(flv::CUE_TRACK, Codec::Scte35, &[]).is_ok() {
        assembler.add_timed(Frame { track: flv::CUE_TRACK, dts, cts_offset, data: section.into(), ..Frame::default() });
    }
}

/// Each maker has its own name for the field that holds it.
fn section(value: &Value) -> Option<Vec<u8>> {
    match value {
        Value::String(text) => BASE64_STANDARD.decode(text.trim()).ok().filter(|bytes| scte35::read(bytes).is_some()),
        Value::Object(fields) => fields.values().find_map(section),
        _ => None,
    }
}

/// Adobe's `SpliceOut` and `SpliceIn`, the names of HLS's tags, and YouTube's `cue_point_start`.
fn plain_cue(message: &Value, time: Micros) -> Option<Vec<u8>> {
    let is_out = |text: String| match text.as_str() {
        "spliceout" | "cueout" => Some(true),
        "splicein" | "cuein" => Some(false),
        _ => None,
    };
    let is_out = message["cue_point_start"].as_bool().or_else(|| texts(message, &["type", "name"]).find_map(is_out))?;
    let duration = seconds(message, &["duration", "break_duration_sec"]);
    let duration = duration.filter(|duration| is_out && (1..=Insert::LONGEST_BREAK).contains(duration));
    let id = number(message, &["id", "splice_event_id"]).map_or((time / MILLISECOND) as u32, |id| id as u32);
    Some(scte35::write(id, is_out, time, duration))
}

/// They may stand in the message, or among its `parameters`.
fn fields<'a>(message: &'a Value, names: &'a [&str]) -> impl Iterator<Item = &'a Value> {
    names.iter().flat_map(|name| [&message[name], &message["parameters"][name]])
}

/// In lower case, and with only their letters and digits.
fn texts<'a>(message: &'a Value, names: &'a [&str]) -> impl Iterator<Item = String> + 'a {
    let plain = |text: &str| text.replace(|letter: char| !letter.is_ascii_alphanumeric(), "").to_ascii_lowercase();
    fields(message, names).filter_map(Value::as_str).map(plain)
}

fn number(message: &Value, names: &[&str]) -> Option<f64> {
    fields(message, names).find_map(|field| field.as_f64().or_else(|| field.as_str()?.trim().parse().ok()))
}

fn seconds(message: &Value, names: &[&str]) -> Option<Micros> {
    number(message, names).map(|seconds| (seconds.clamp(0.0, 1e9) * SECOND as f64).round() as Micros)
}

#[cfg(test)]
mod tests {
    use serde_json::json;
    use weir_media::timed::scte35::Action;

    use super::*;

    #[test]
    fn each_makers_cue_becomes_scte_35_at_its_time() {
        let section = BASE64_STANDARD.encode(scte35::write(4, true, 0, Some(30 * SECOND)));
        for (name, message, action, shown) in [
            ("onAdCue", json!({"type": "scte35", "cue": section, "time": 12.5}), Action::Out, 12_500_000),
            (
                "onCuePoint",
                json!({"name": "scte35", "time": 0, "parameters": {"data": section}}),
                Action::Out,
                10 * SECOND,
            ),
            ("onAdCue", json!({"type": "SpliceOut", "id": "4", "duration": 30, "time": 14}), Action::Out, 14 * SECOND),
            ("onCuePoint", json!({"name": "cue-in", "parameters": {"id": 4}}), Action::In, 10 * SECOND),
            (
                "onCuePoint",
                json!({"cue_point_start": true, "pre_roll_time_sec": 2, "break_duration_sec": 30, "splice_event_id": 4}),
                Action::Out,
                12 * SECOND,
            ),
        ] {
            let mut assembler = TrackAssembler::default();
            read("onCuePoint", 0, &json!({"name": "chapter"}), &mut assembler);
            read(name, 10 * SECOND, &message, &mut assembler);
            assembler.start();
            let frame = assembler.pop().unwrap().frame;
            let splice = scte35::read(&frame.data).unwrap();
            assert_eq!((splice.action, splice.id, frame.dts + frame.cts_offset), (action, 4, shown), "{message}");
            assert_eq!(splice.duration, (action == Action::Out).then_some(30 * SECOND));
        }
    }
}
