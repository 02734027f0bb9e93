//! Data messages, such as `onTextData` and `onCuePoint`, which become the frames of a JSON track.
//! Those that are ad cues or subtitles also go into tracks of those kinds.

use serde_json::json;
use weir_media::{
    Bitrates, Codec, CodedFrame, Frame, Kind, MediaError, Micros, TrackAssembler, Tracks, flv, timed::Markup,
};

use super::{
    amf::{self, Value},
    cue_point,
};

/// These describe the connection or the stream as a whole, and no moment in it.
const UNTIMED: [&str; 6] = ["", "onMetaData", "@clearDataFrame", "|RtmpSampleAccess", "onStatus", "onPlayStatus"];

/// A frame is `{"name": …, "data": …}`. A message that cannot be read is not worth the stream, and is passed over.
pub(super) fn read(time: Micros, body: &[u8], assembler: &mut TrackAssembler) -> Result<(), MediaError> {
    let Ok(values) = amf::read(body) else { return Ok(()) };
    let values = &values[usize::from(values[0].text() == "@setDataFrame")..];
    // Viewers would take a stream that begins with data alone for one without a picture or sound.
    let has_media = [flv::VIDEO_TRACK, flv::AUDIO_TRACK].iter().any(|track| assembler.codec_of(*track).is_some());
    if UNTIMED.contains(&values[0].text()) || !has_media {
        return Ok(());
    }
    if assembler.codec_of(flv::DATA_TRACK).is_none() {
        assembler.declare(flv::DATA_TRACK, Codec::Json, &[])?;
    }
    let message = values[1].to_json();
    match values[0].text() {
        "onTextData" => read_text(time, &message, assembler),
        name => cue_point::read(name, time, &message, assembler),
    }
    let data = json!({"name": values[0].text(), "data": message}).to_string().into();
    assembler.add(CodedFrame { track: flv::DATA_TRACK, dts: time, cts_offset: 0, is_key: true, data })
}

/// Applications also send data of their own this way, so only what says that it is text counts as a subtitle.
fn read_text(dts: Micros, message: &serde_json::Value, assembler: &mut TrackAssembler) {
    let language = message["language"].as_str().or(message["lang"].as_str());
    let Some(text) = message["text"].as_str().filter(|_| language.is_some() || message["type"] == "Text") else {
        return;
    };
    if assembler.declare(flv::SUBTITLE_TRACK, Codec::Subtitle, &[]).is_ok() {
        assembler.set_language(flv::SUBTITLE_TRACK, language.and_then(|code| code.parse().ok()));
        let data = Markup::SubRip.plain(text.as_bytes()).into();
        assembler.add_timed(Frame { track: flv::SUBTITLE_TRACK, dts, data, ..Frame::default() });
    }
}

/// What has been measured of a stream. What has not is not declared.
#[derive(Debug, Clone, Default)]
pub struct Rates {
    pub frames: Option<f64>,
    pub bits: Bitrates,
}

/// What `onMetaData` says of the tracks, in the fields that OBS has.
pub(super) fn metadata(tracks: &Tracks, rates: &Rates) -> Value {
    let mut fields = Vec::new();
    for track in tracks.all() {
        let kind = track.kind().name();
        let mut add = |name: &str, value: Value| fields.push((name.to_owned(), value));
        if track.kind() == Kind::Video {
            add("width", u32::from(track.width).into());
            add("height", u32::from(track.height).into());
            if let Some(rate) = rates.frames {
                add("framerate", Value::Number(rate));
            }
        } else {
            add("audiosamplerate", track.sample_rate.into());
            add("audiosamplesize", 16.into());
            add("audiochannels", u32::from(track.channels).into());
            add("stereo", Value::Boolean(track.channels == 2));
        }
        add(&format!("{kind}codecid"), flv::codec_id(track.codec).into());
        if let Some(rate) = rates.bits.of(track.id) {
            add(&format!("{kind}datarate"), Value::Number(rate.div_ceil(1000) as f64));
        }
    }
    fields.push(("encoder".into(), "weir".into()));
    Value::Map(fields)
}
