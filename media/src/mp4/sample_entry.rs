//! The entries of the `stsd` box: what a track's frames are coded as.

use bytes::Buf;

use super::{
    boxes::{Name, find},
    write::METADATA_TYPE,
};
use crate::{Codec, Kind, MediaError, TrackAssembler, codec::opus, take, timed::Markup};

#[derive(Clone)]
pub(super) struct SampleEntry {
    pub codec: Codec,
    init: Vec<u8>,
    /// For G.711.
    sample_rate: u32,
    pub channels: u8,
    pub markup: Option<Markup>,
}

impl SampleEntry {
    /// `None` if the codec is not supported.
    pub fn read(name: Name, entry: &[u8]) -> Result<Option<Self>, MediaError> {
        let video = |config| Ok::<_, MediaError>(find(entry.get(78..).unwrap_or_default(), &[config])?.to_vec());
        // QuickTime's later versions have more fields, and wrap the config.
        let version = entry.get(9).map_or(0, |version| usize::from(*version) % 3);
        let audio = entry.get(28 + [0, 16, 36][version]..).unwrap_or_default();
        let (codec, init) = match &name {
            b"avc1" | b"avc3" | b"dva1" | b"dvav" => (Codec::H264, video(b"avcC")?),
            b"hvc1" | b"hev1" | b"dvh1" | b"dvhe" => (Codec::H265, video(b"hvcC")?),
            b"av01" => (Codec::Av1, video(b"av1C")?),
            b"vp08" => (Codec::Vp8, Vec::new()),
            b"vp09" => (Codec::Vp9, Vec::new()),
            b"Opus" => (Codec::Opus, opus::from_box(find(audio, &[b"dOps"])?)),
            b".mp3" | b".mp2" | b"ms\0U" => (Codec::Mp3, Vec::new()),
            b"ac-3" => (Codec::Ac3, Vec::new()),
            b"ec-3" => (Codec::Eac3, Vec::new()),
            b"alaw" => (Codec::Alaw, Vec::new()),
            b"ulaw" => (Codec::Ulaw, Vec::new()),
            b"tx3g" => (Codec::Subtitle, Vec::new()),
            b"mett" => {
                let Some(described) = read_metadata_entry(entry) else { return Ok(None) };
                described
            }
            b"mp4a" => {
                let found = find(audio, &[b"esds"]).or_else(|_| find(audio, &[b"wave", b"esds"]));
                // Some muxers state a version and leave its fields out.
                let found = found.or_else(|_| find(entry.get(28..).unwrap_or_default(), &[b"esds"]));
                let Ok(described) = read_descriptor(found?) else { return Ok(None) };
                described
            }
            _ => return Ok(None),
        };
        let number = |at: usize| entry.get(at..at + 2).map_or(0, |mut bytes| bytes.get_u16());
        let markup = (name == *b"tx3g").then_some(Markup::TimedText);
        Ok(Some(Self { codec, init, sample_rate: number(24).into(), channels: number(16) as u8, markup }))
    }

    pub fn is_pcm(&self) -> bool {
        matches!(self.codec, Codec::Alaw | Codec::Ulaw)
    }

    pub fn declare(&self, id: u8, assembler: &mut TrackAssembler) -> Result<(), MediaError> {
        match self.is_pcm() {
            true => assembler.declare_pcm(id, self.codec, self.sample_rate, self.channels),
            false => assembler.declare(id, self.codec, &self.init),
        }
    }
}

/// `None` unless weir has written it.
fn read_metadata_entry(entry: &[u8]) -> Option<(Codec, Vec<u8>)> {
    let mut fields = entry.get(9..)?.strip_prefix(METADATA_TYPE.as_bytes())?.splitn(2, |byte| *byte == 0);
    let codec = Codec::from_name(str::from_utf8(fields.next()?).ok()?).filter(|codec| codec.kind() == Kind::Meta)?;
    Some((codec, fields.next()?.into()))
}

fn read_descriptor(mut rest: &[u8]) -> Result<(Codec, Vec<u8>), MediaError> {
    take(&mut rest, 4)?;
    loop {
        let tag = rest.try_get_u8()?;
        let mut length = 0;
        for _ in 0..4 {
            let byte = rest.try_get_u8()?;
            length = length << 7 | usize::from(byte & 0x7f);
            if byte & 0x80 == 0 {
                break;
            }
        }
        match tag {
            3 => {
                let flags = take(&mut rest, 3)?[2];
                take(&mut rest, 2 * usize::from(flags >> 7))?;
                let url_length = if flags & 0x40 != 0 { rest.try_get_u8()? } else { 0 };
                take(&mut rest, usize::from(url_length) + 2 * usize::from(flags >> 5 & 1))?;
            }
            4 => match take(&mut rest, 13)?[0] {
                0x40 | 0x66..=0x68 => {}
                0x69 | 0x6b => return Ok((Codec::Mp3, Vec::new())),
                0xa5 | 0xa6 => return Ok((Codec::Ac3, Vec::new())),
                _ => return Err(MediaError::NotA("in a known codec")),
            },
            5 => return Ok((Codec::Aac, take(&mut rest, length)?.into())),
            _ => return Err(MediaError::NotA("in a known codec")),
        }
    }
}
