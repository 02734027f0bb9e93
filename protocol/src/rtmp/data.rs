//! Data messages, such as `onTextData` and `onCuePoint`, which become the frames of a JSON track.

use serde_json::json;
use weir_media::{Codec, CodedFrame, Kind, MediaError, Micros, Track, TrackAssembler, Tracks, flv};

use super::amf::{self, Value};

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
    let data = json!({"name": values[0].text(), "data": values[1].to_json()}).to_string().into();
    assembler.add(CodedFrame { track: flv::DATA_TRACK, dts: time, cts_offset: 0, is_key: true, data })
}

/// What `onMetaData` says of the tracks.
pub(super) fn metadata(tracks: &Tracks) -> Value {
    let numbers = |track: &Track| match track.kind() {
        Kind::Video => [("width", track.width.into()), ("height", track.height.into())],
        _ => [("audiosamplerate", track.sample_rate), ("audiochannels", track.channels.into())],
    };
    let field = |(name, number): (&str, u32)| (name.to_owned(), number.into());
    Value::Object(tracks.all().iter().flat_map(numbers).map(field).collect())
}
