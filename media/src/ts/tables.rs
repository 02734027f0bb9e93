//! The PAT and the PMT, which say what each PID carries.

use super::{PACKET_SIZE, packet::Packet};

pub(super) const PAT_PID: u16 = 0;
pub(super) const STREAM_TYPE_H264: u8 = 0x1b;
pub(super) const STREAM_TYPE_H265: u8 = 0x24;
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
    pub fn is_video(self) -> bool {
        matches!(self.stream_type, STREAM_TYPE_H264 | STREAM_TYPE_H265) || OTHER_VIDEO_TYPES.contains(&self.stream_type)
    }
}

/// Joins one PID's section from its packets, and keeps the packets of the last whole one.
#[derive(Default)]
pub(super) struct Table {
    pub packets: Vec<u8>,
    partial_packets: Vec<u8>,
    partial: Vec<u8>,
}

impl Table {
    /// Returns the section's entries, between its header and its checksum, once it is whole and sound.
    pub fn read(&mut self, bytes: &[u8; PACKET_SIZE], table_id: u8) -> Option<&[u8]> {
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
        let [id, high, low] = *self.partial.first_chunk()?;
        let section =
            self.partial.get(..3 + twelve_bits(high, low)).filter(|section| id == table_id && crc32(section) == 0)?;
        self.packets = std::mem::take(&mut self.partial_packets);
        section.get(8..section.len().checked_sub(4)?)
    }
}

/// The PID of the first program's PMT.
pub(super) fn first_program(pat: &[u8]) -> Option<u16> {
    let is_program = |entry: &&[u8; 4]| entry[..2] != [0, 0];
    pat.as_chunks().0.iter().find(is_program).map(|entry| u16::from_be_bytes([entry[2] & 0x1f, entry[3]]))
}

/// The track to cut by: video, or else audio.
pub(super) fn leading_track(pmt: &[u8]) -> Option<Track> {
    let [_, _, high, low, rest @ ..] = pmt else { return None };
    let (mut entries, mut tracks) = (rest.get(twelve_bits(*high, *low)..)?, Vec::new());
    while let [stream_type, pid_high, pid_low, high, low, rest @ ..] = entries {
        tracks.push(Track { pid: u16::from_be_bytes([pid_high & 0x1f, *pid_low]), stream_type: *stream_type });
        entries = rest.get(twelve_bits(*high, *low)..).unwrap_or_default();
    }
    let first = |wanted: fn(Track) -> bool| tracks.iter().copied().find(|track| wanted(*track));
    first(Track::is_video)
        .or_else(|| first(|track| AUDIO_TYPES.contains(&track.stream_type)))
        .or_else(|| first(|track| track.stream_type == PRIVATE_TYPE))
}

/// A whole section, with the pointer field that precedes it in a packet.
pub(super) fn section(table_id: u8, entries: &[u8]) -> Vec<u8> {
    let [high, low] = (entries.len() as u16 + 9).to_be_bytes();
    let section = [&[table_id, 0xb0 | high, low, 0, 1, 0xc1, 0, 0], entries].concat();
    [&[0], &section[..], &crc32(&section).to_be_bytes()].concat()
}

fn twelve_bits(high: u8, low: u8) -> usize {
    usize::from(u16::from_be_bytes([high & 0x0f, low]))
}

fn crc32(bytes: &[u8]) -> u32 {
    const MPEG_2: crc::Crc<u32> = crc::Crc::<u32>::new(&crc::CRC_32_MPEG_2);
    MPEG_2.checksum(bytes)
}
