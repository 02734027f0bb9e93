//! Reads what a TrackEntry says.

use super::{
    CODEC_IDS, SUBTITLE_IDS, WAVE_CODEC_ID, WAVE_TAGS,
    ebml::{self, child, float, unsigned},
};
use crate::{Codec, Language, MediaError, TrackAssembler, codec::aac, timed::Markup};

const ENCODING: [u32; 2] = [0x6d80, 0x6240];
const COMPRESSION: u32 = 0x5034;
const COMPRESSION_ALGORITHM: u32 = 0x4254;
const COMPRESSION_SETTINGS: u32 = 0x4255;
const HEADER_STRIPPING: u64 = 3;
const MAX_STRIPPED_BYTES: usize = 256;

/// `None` unless it is a track of subtitles.
pub(super) fn markup(entry: &[u8]) -> Option<Markup> {
    let name = child(entry, ebml::CODEC_ID)?;
    SUBTITLE_IDS.iter().find(|(_, known)| name.starts_with(known.as_bytes())).map(|(markup, _)| *markup)
}

/// Returns the bytes that the muxer has stripped from the start of each frame, or `None` if the track is left out.
pub(super) fn declare(entry: &[u8], id: u8, assembler: &mut TrackAssembler) -> Result<Option<Vec<u8>>, MediaError> {
    let find = |path: &[u32]| path.iter().try_fold(entry, |parent, id| child(parent, *id));
    let name = String::from_utf8_lossy(find(&[ebml::CODEC_ID]).unwrap_or_default());
    let private = find(&[ebml::CODEC_PRIVATE]).unwrap_or_default();
    let named = CODEC_IDS.iter().find(|(_, known)| name.starts_with(known)).map(|(codec, _)| *codec);
    let tagged =
        WAVE_TAGS.iter().find(|(_, tag)| name.starts_with(WAVE_CODEC_ID) && private.starts_with(&tag.to_le_bytes()));
    let is_readable =
        |codec: &Codec| *codec != Codec::Pcm || find(&[ebml::AUDIO, ebml::BIT_DEPTH]).map(unsigned) == Some(16);
    let Some(codec) =
        named.filter(is_readable).or(tagged.map(|(codec, _)| *codec)).or(markup(entry).map(|_| Codec::Subtitle))
    else {
        assembler.reject(&name);
        return Ok(None);
    };
    let Some(stripped) = find(&ENCODING).map_or(Some(&[][..]), read_stripped) else {
        assembler.note(format!("a track ({}) is left out: it is encrypted or compressed", codec.name()));
        return Ok(None);
    };
    let sample_rate = find(&[ebml::AUDIO, ebml::SAMPLING_FREQUENCY]).map_or(8000, |rate| float(rate) as u32);
    let channels = find(&[ebml::AUDIO, ebml::CHANNELS]).map_or(1, |count| unsigned(count) as u8);
    match (codec, aac::config_for(sample_rate, channels)) {
        _ if codec.is_pcm() => assembler.declare_pcm(id, codec, sample_rate, channels)?,
        (Codec::Aac, Some(config)) if private.is_empty() => assembler.declare(id, codec, &config)?,
        (Codec::Subtitle, _) => assembler.declare(id, codec, &[])?,
        _ => assembler.declare(id, codec, private)?,
    }
    assembler.set_language(id, find(&[ebml::LANGUAGE]).and_then(Language::new));
    // The roll is counter-clockwise.
    let roll = find(&[ebml::VIDEO, ebml::PROJECTION, ebml::POSE_ROLL]).map_or(0.0, float);
    assembler.set_rotation(id, 90 * ((-roll / 90.0).round() as i64).rem_euclid(4) as u16);
    Ok(Some(stripped.into()))
}

fn read_stripped(encoding: &[u8]) -> Option<&[u8]> {
    let compression = child(encoding, COMPRESSION)?;
    child(compression, COMPRESSION_ALGORITHM).filter(|algorithm| unsigned(algorithm) == HEADER_STRIPPING)?;
    Some(child(compression, COMPRESSION_SETTINGS).unwrap_or_default()).filter(|bytes| bytes.len() <= MAX_STRIPPED_BYTES)
}
