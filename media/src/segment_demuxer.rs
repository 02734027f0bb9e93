//! Reads the segments of HLS, which tell only by their content what they are.

use crate::{
    Codec, Demuxer, MediaError, Micros, SECOND, TrackAssembler,
    codec::parsed::Time,
    id3,
    mp4::Mp4Demuxer,
    parser::Chunk,
    rescale,
    ts::{self, TsDemuxer},
};

/// The owner of the ID3 frame that has a packed segment's time (RFC 8216, 3.4).
const TIMESTAMP_OWNER: &[u8] = b"com.apple.streaming.transportStreamTimestamp\0";
const MP4_BOXES: [&[u8]; 8] = [b"ftyp", b"styp", b"moov", b"moof", b"sidx", b"emsg", b"prft", b"free"];
/// Some servers disguise MPEG-TS with a picture's header.
const MAX_PREFIX: usize = 4096;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Container {
    Ts,
    Mp4,
    /// Bare AAC, MP3 or AC-3, behind an ID3 tag.
    PackedAudio,
}

impl Container {
    pub fn of(segment: &[u8]) -> Option<Self> {
        let (tags, media) = split_tags(segment);
        match media {
            _ if media.get(4..8).is_some_and(|name| MP4_BOXES.contains(&name)) => Some(Self::Mp4),
            [0xff, 0xe0..=0xff, ..] | [0x0b, 0x77, ..] => Some(Self::PackedAudio),
            [0x47, ..] if media.chunks_exact(ts::PACKET_SIZE).take(3).all(|packet| packet[0] == 0x47) => Some(Self::Ts),
            _ if !ts::packets_in(&media[..media.len().min(MAX_PREFIX)]).is_empty() => Some(Self::Ts),
            _ => (!tags.is_empty()).then_some(Self::PackedAudio),
        }
    }
}

fn split_tags(segment: &[u8]) -> (&[u8], &[u8]) {
    let mut at = 0;
    while let Some(length) = id3::length(&segment[at..]) {
        at = segment.len().min(at + length);
    }
    segment.split_at(at)
}

pub enum SegmentDemuxer {
    Ts(Box<TsDemuxer>),
    Mp4(Box<Mp4Demuxer>),
    /// With the time of the next frame, unless that follows from the last.
    PackedAudio(Option<Micros>),
}

impl SegmentDemuxer {
    /// With `has_encrypted_samples`, the frames come out as they are, for the caller to decrypt.
    pub fn new(container: Container, has_encrypted_samples: bool) -> Self {
        match container {
            Container::Ts => {
                let mut demuxer = Box::<TsDemuxer>::default();
                demuxer.takes_encrypted_samples = has_encrypted_samples;
                Self::Ts(demuxer)
            }
            Container::Mp4 => Self::Mp4(Box::default()),
            Container::PackedAudio => Self::PackedAudio(Some(0)),
        }
    }

    /// Returns the part of a segment that is to be pushed.
    pub fn begin<'a>(&mut self, segment: &'a [u8]) -> &'a [u8] {
        let (tags, media) = split_tags(segment);
        if let Self::PackedAudio(time) = self
            && let Some(at) = memchr::memmem::find(tags, TIMESTAMP_OWNER)
            && let Some(ticks) = tags[at + TIMESTAMP_OWNER.len()..].first_chunk()
        {
            *time = Some(rescale(i64::from_be_bytes(*ticks) & ((1 << 33) - 1), ts::TICKS_PER_SECOND as i64, SECOND));
        }
        media
    }

    /// Takes the frames that look whole at a segment's end. If `is_last`, it takes all.
    pub fn end(&mut self, is_last: bool, assembler: &mut TrackAssembler) -> Result<(), MediaError> {
        if let Self::Ts(demuxer) = self {
            demuxer.flush(is_last, assembler)?;
        }
        if is_last {
            assembler.start();
        }
        Ok(())
    }
}

impl Demuxer for SegmentDemuxer {
    fn push(&mut self, bytes: &[u8], assembler: &mut TrackAssembler) -> Result<(), MediaError> {
        match self {
            Self::Ts(demuxer) => demuxer.push(bytes, assembler),
            Self::Mp4(demuxer) => demuxer.push(bytes, assembler),
            Self::PackedAudio(time) => {
                // The frames say which codec they are in.
                if assembler.codec_of(0).is_none() {
                    assembler.declare(0, Codec::Aac, &[])?;
                }
                let time = time.take().map(|dts| Time { dts, cts_offset: 0 });
                assembler.add_chunk(0, &Chunk { starts_packet: time.is_some(), time, is_flagged: false, data: bytes })
            }
        }
    }

    fn held(&self) -> usize {
        match self {
            Self::Ts(demuxer) => demuxer.held(),
            Self::Mp4(demuxer) => demuxer.held(),
            Self::PackedAudio(_) => 0,
        }
    }
}
