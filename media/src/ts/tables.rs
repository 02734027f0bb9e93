//! The PAT and the PMT, which say what each PID carries.

use std::iter;

use super::{PACKET_SIZE, packet::Packet};
use crate::{Codec, Language, codec::opus};

pub(super) const PAT_PID: u16 = 0;
pub(super) const STREAM_TYPE_H264: u8 = 0x1b;
pub(super) const STREAM_TYPE_H265: u8 = 0x24;
const STREAM_TYPE_AAC: u8 = 0x0f;
const STREAM_TYPE_LATM: u8 = 0x11;
const STREAM_TYPE_MPEG_1_AUDIO: u8 = 0x03;
const STREAM_TYPE_MPEG_2_AUDIO: u8 = 0x04;
const STREAM_TYPE_AC3: u8 = 0x81;
const STREAM_TYPE_EAC3: u8 = 0x87;
const STREAM_TYPE_METADATA: u8 = 0x15;
const STREAM_TYPE_SCTE_35: u8 = 0x86;
const REGISTRATION_DESCRIPTOR: u8 = 0x05;
const DVB_AC3_DESCRIPTOR: u8 = 0x6a;
const DVB_EAC3_DESCRIPTOR: u8 = 0x7a;
const EXTENSION_DESCRIPTOR: u8 = 0x7f;
const LANGUAGE_DESCRIPTOR: u8 = 0x0a;
/// For the program and for the track, as Apple's "Timed Metadata for HTTP Live Streaming" has them.
const ID3_POINTER_DESCRIPTOR: &[u8] = b"\x25\x0f\xff\xffID3 \xffID3 \x00\x1f\x00\x01";
const ID3_DESCRIPTOR: &[u8] = b"\x26\x0d\xff\xffID3 \xffID3 \x00\x0f";
/// The registration, and the extension that the channel count ends.
const OPUS_DESCRIPTORS: [u8; 9] = *b"\x05\x04Opus\x7f\x02\x80";
const OTHER_VIDEO_TYPES: [u8; 3] = [0x01, 0x02, 0x10];
const AUDIO_TYPES: [u8; 6] = [0x03, 0x04, 0x0f, 0x11, 0x81, 0x87];
/// Opus, subtitles and more.
const PRIVATE_TYPE: u8 = 0x06;
const MAX_SECTION_PACKETS: usize = 8;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Track {
    pub pid: u16,
    pub stream_type: u8,
}

impl Track {
    /// SAMPLE-AES has stream types of its own.
    pub fn decrypted(self) -> Self {
        let stream_type = match self.stream_type {
            0xdb => STREAM_TYPE_H264,
            0xcf => STREAM_TYPE_AAC,
            0xc1 => STREAM_TYPE_AC3,
            0xc2 => STREAM_TYPE_EAC3,
            clear => clear,
        };
        Self { stream_type, ..self }
    }

    pub fn is_video(self) -> bool {
        matches!(self.stream_type, STREAM_TYPE_H264 | STREAM_TYPE_H265) || OTHER_VIDEO_TYPES.contains(&self.stream_type)
    }
}

/// Joins one PID's section from its packets, and keeps the packets of the last whole one.
#[derive(Clone, Default)]
pub(super) struct Table {
    pub packets: Vec<u8>,
    partial_packets: Vec<u8>,
    partial: Vec<u8>,
}

impl Table {
    /// Returns the section's entries, between its header and its checksum, once it is whole and sound.
    pub fn read(&mut self, bytes: &[u8; PACKET_SIZE], table_id: u8) -> Option<&[u8]> {
        let section = self.read_section(bytes).filter(|section| section[0] == table_id)?;
        section.get(8..section.len().checked_sub(4)?)
    }

    /// Returns all of the section, once it is whole and sound.
    pub fn read_section(&mut self, bytes: &[u8; PACKET_SIZE]) -> Option<&[u8]> {
        let packet = Packet::parse(bytes);
        if packet.starts_unit {
            let (pointer, rest) = packet.payload.split_first()?;
            self.partial = rest.get(usize::from(*pointer)..)?.to_vec();
            self.partial_packets.clear();
        } else if (1..MAX_SECTION_PACKETS * PACKET_SIZE).contains(&self.partial_packets.len()) {
            self.partial.extend_from_slice(packet.payload);
        } else {
            return None;
        }
        self.partial_packets.extend_from_slice(bytes);
        let [_, high, low] = *self.partial.first_chunk()?;
        let section = self.partial.get(..3 + twelve_bits(high, low)).filter(|section| crc32(section) == 0)?;
        self.packets = std::mem::take(&mut self.partial_packets);
        Some(section)
    }

    /// Of a PMT that has just been read, the number of its program.
    pub fn number(&self) -> Option<u16> {
        self.partial.get(3..)?.first_chunk().copied().map(u16::from_be_bytes)
    }
}

/// Each program's number, and the PID of its PMT.
pub(super) fn programs(pat: &[u8]) -> impl Iterator<Item = (u16, u16)> {
    let read = |[high, low, pid_high, pid_low]: &[u8; 4]| {
        (u16::from_be_bytes([*high, *low]), u16::from_be_bytes([pid_high & 0x1f, *pid_low]))
    };
    pat.as_chunks().0.iter().map(read).filter(|(number, _)| *number != 0)
}

/// The PID of the first program's PMT.
pub(super) fn first_program(pat: &[u8]) -> Option<u16> {
    programs(pat).next().map(|(_, pid)| pid)
}

/// A PMT's tracks, each with its descriptors.
pub(super) fn entries(pmt: &[u8]) -> impl Iterator<Item = (Track, &[u8])> {
    let after_info = |[_, _, high, low]: &[u8; 4]| pmt.get(4 + twelve_bits(*high, *low)..);
    let mut rest = pmt.first_chunk().and_then(after_info).unwrap_or_default();
    iter::from_fn(move || {
        let [stream_type, pid_high, pid_low, high, low] = *rest.split_off(..5)? else { return None };
        let descriptors = rest.split_off(..twelve_bits(high, low).min(rest.len()))?;
        Some((Track { pid: u16::from_be_bytes([pid_high & 0x1f, pid_low]), stream_type }, descriptors))
    })
}

pub(super) enum Content {
    /// With init data, for a codec whose frames do not bring their own.
    Known(Codec, Vec<u8>),
    /// The name of what is not supported.
    Foreign(String),
    /// Sections, which are nothing to play.
    Tables,
}

/// For audio it is only a first guess, since the frames say which codec they are in.
pub(super) fn content(track: Track, descriptors: &[u8]) -> Content {
    let has = |tag| descriptor(descriptors, tag).is_some();
    let registered = descriptor(descriptors, REGISTRATION_DESCRIPTOR).and_then(|name| name.get(..4));
    let foreign = |name: &str| Content::Foreign(name.into());
    let codec = match (track.stream_type, registered) {
        (STREAM_TYPE_H264, _) => Codec::H264,
        (STREAM_TYPE_H265, _) => Codec::H265,
        (STREAM_TYPE_AAC | STREAM_TYPE_LATM, _) => Codec::Aac,
        (STREAM_TYPE_MPEG_1_AUDIO | STREAM_TYPE_MPEG_2_AUDIO, _) => Codec::Mp3,
        (STREAM_TYPE_AC3, _) | (PRIVATE_TYPE, Some(b"AC-3")) => Codec::Ac3,
        (STREAM_TYPE_EAC3, _) | (PRIVATE_TYPE, Some(b"EAC3")) => Codec::Eac3,
        (PRIVATE_TYPE, _) if has(DVB_AC3_DESCRIPTOR) => Codec::Ac3,
        (PRIVATE_TYPE, _) if has(DVB_EAC3_DESCRIPTOR) => Codec::Eac3,
        (PRIVATE_TYPE, Some(b"Opus")) => {
            return match descriptor(descriptors, EXTENSION_DESCRIPTOR) {
                Some(&[0x80, channels @ (1 | 2), ..]) => Content::Known(Codec::Opus, opus::head(channels)),
                Some([0x80, ..]) => foreign("Opus in surround"),
                _ => Content::Known(Codec::Opus, opus::head(2)),
            };
        }
        (STREAM_TYPE_METADATA, _) if descriptors.windows(4).any(|name| name == b"KLVA") => return foreign("KLV"),
        (STREAM_TYPE_METADATA, _) => Codec::Id3,
        (0x01 | 0x02 | 0x10, _) => return foreign("MPEG video"),
        (PRIVATE_TYPE, _) if has(0x56) => return foreign("teletext"),
        (PRIVATE_TYPE, _) if has(0x59) => return foreign("DVB subtitles"),
        (STREAM_TYPE_SCTE_35, _) => Codec::Scte35,
        (0x05 | 0x0a..=0x0d, _) => return Content::Tables,
        (_, Some(name)) => return foreign(&String::from_utf8_lossy(name)),
        (other, None) => return Content::Foreign(format!("MPEG-TS stream type {other:#04x}")),
    };
    Content::Known(codec, Vec::new())
}

/// The content of the first descriptor with this tag.
fn descriptor(mut rest: &[u8], wanted: u8) -> Option<&[u8]> {
    loop {
        let [tag, length] = *rest.split_off(..2)? else { return None };
        let content = rest.split_off(..usize::from(length))?;
        if tag == wanted {
            return Some(content);
        }
    }
}

pub(super) fn language(descriptors: &[u8]) -> Option<Language> {
    Language::new(descriptor(descriptors, LANGUAGE_DESCRIPTOR)?.get(..3)?)
}

/// The entries of a PMT.
pub(super) fn program(clock_pid: u16, tracks: &[(u16, &crate::Track)]) -> Vec<u8> {
    let info = tracks.iter().flat_map(|(_, track)| match track.codec {
        Codec::Id3 | Codec::Json => ID3_POINTER_DESCRIPTOR,
        Codec::Scte35 => b"\x05\x04CUEI",
        _ => &[],
    });
    let info = &Vec::from_iter(info.copied())[..];
    let mut entries = [&(0xe000 | clock_pid).to_be_bytes(), &[0xf0, info.len() as u8], info].concat();
    for (pid, track) in tracks {
        let (stream_type, mut descriptors) = match track.codec {
            Codec::H264 => (STREAM_TYPE_H264, Vec::new()),
            Codec::H265 => (STREAM_TYPE_H265, Vec::new()),
            Codec::Aac => (STREAM_TYPE_AAC, Vec::new()),
            Codec::Mp3 | Codec::Mp2 if track.sample_rate < 32_000 => (STREAM_TYPE_MPEG_2_AUDIO, Vec::new()),
            Codec::Mp3 | Codec::Mp2 => (STREAM_TYPE_MPEG_1_AUDIO, Vec::new()),
            Codec::Ac3 => (STREAM_TYPE_AC3, b"\x05\x04AC-3".into()),
            Codec::Eac3 => (STREAM_TYPE_EAC3, b"\x05\x04EAC3".into()),
            Codec::Id3 | Codec::Json => (STREAM_TYPE_METADATA, ID3_DESCRIPTOR.to_vec()),
            Codec::Scte35 => (STREAM_TYPE_SCTE_35, Vec::new()),
            _ => (PRIVATE_TYPE, [&OPUS_DESCRIPTORS[..], &[track.channels]].concat()),
        };
        if let Some(language) = track.language {
            descriptors.extend([&[LANGUAGE_DESCRIPTOR, 4], language.as_str().as_bytes(), &[0]].concat());
        }
        let [high, low] = (0xe000 | pid).to_be_bytes();
        entries.extend([stream_type, high, low, 0xf0, descriptors.len() as u8]);
        entries.extend(descriptors);
    }
    entries
}

/// The track to cut by: video, or else audio.
pub(super) fn leading_track(pmt: &[u8]) -> Option<Track> {
    let tracks: Vec<_> = entries(pmt).map(|(track, _)| track).collect();
    let first = |wanted: fn(Track) -> bool| tracks.iter().copied().find(|track| wanted(*track));
    first(Track::is_video)
        .or_else(|| first(|track| AUDIO_TYPES.contains(&track.stream_type)))
        .or_else(|| first(|track| track.stream_type == PRIVATE_TYPE))
}

/// A whole section, with the pointer field that precedes it in a packet.
pub(super) fn section(table_id: u8, version: u8, entries: &[u8]) -> Vec<u8> {
    let [high, low] = (entries.len() as u16 + 9).to_be_bytes();
    let section = [&[table_id, 0xb0 | high, low, 0, 1, 0xc1 | (version % 32) << 1, 0, 0], entries].concat();
    [&[0], &section[..], &crc32(&section).to_be_bytes()].concat()
}

fn twelve_bits(high: u8, low: u8) -> usize {
    usize::from(u16::from_be_bytes([high & 0x0f, low]))
}

fn crc32(bytes: &[u8]) -> u32 {
    const MPEG_2: crc::Crc<u32> = crc::Crc::<u32>::new(&crc::CRC_32_MPEG_2);
    MPEG_2.checksum(bytes)
}
