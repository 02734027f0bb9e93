//! What can be told of a fragment, or done to it, without taking it apart.

use bytes::Bytes;

use super::{
    PACKET_SIZE, SYNC_BYTE, TICKS_PER_SECOND, TsDemuxer, micros,
    packet::{Packet, PesStart},
    tables::{self, PAT_PID, Table},
    ticks_between,
};
use crate::{Demuxer, Micros, SECOND, TrackAssembler, rescale};

fn decode_time(bytes: &[u8; PACKET_SIZE]) -> Option<u64> {
    let packet = Some(Packet::parse(bytes)).filter(|packet| packet.starts_unit && bytes[0] == SYNC_BYTE)?;
    // Audio, video, or the private stream that Opus is in.
    packet.payload.get(3).filter(|stream| matches!(stream, 0xbd | 0xc0..=0xef))?;
    Some(PesStart::parse(packet.payload)?.decode_time)
}

/// The first and the last timestamp, of any track.
pub fn span(data: &[u8]) -> Option<(Micros, Micros)> {
    let packets = data.as_chunks().0.first().filter(|first: &&[u8; PACKET_SIZE]| first[0] == SYNC_BYTE);
    let mut times = packets.map(|_| data.as_chunks().0)?.iter().filter_map(decode_time).map(|time| micros(time as i64));
    let first = times.next()?;
    Some((first, times.next_back().unwrap_or(first)))
}

/// Whether the first picture is marked as a place to start. A fragment without video counts too.
pub fn starts_with_keyframe(data: &[u8]) -> bool {
    let starts_picture = |bytes: &&[u8; PACKET_SIZE]| {
        let packet = Packet::parse(bytes);
        packet.starts_unit && matches!(packet.payload, [0, 0, 1, 0xe0..=0xef, ..])
    };
    let first = data.as_chunks().0.iter().find(starts_picture);
    first.is_none_or(|bytes| Packet::parse(bytes).random_access)
}

/// Notes on the tracks that a fragment's first tables list in codecs that are not supported.
pub fn left_out(data: &[u8]) -> Vec<String> {
    const TABLE_PACKETS: usize = 12;
    let mut assembler = TrackAssembler::default();
    // What is no MPEG-TS has no tracks to tell of.
    let _ = TsDemuxer::default().push(&data[..data.len().min(TABLE_PACKETS * PACKET_SIZE)], &mut assembler);
    assembler.tracks().notes().into()
}

/// The time between two timestamps, which may lie on both sides of the wrap.
pub fn elapsed(from: Micros, to: Micros) -> Micros {
    let [from, to] = [from, to].map(|time| rescale(time, SECOND, TICKS_PER_SECOND as i64) as u64);
    micros(ticks_between(from, to))
}

/// Cuts a fragment into `parts` with equally many frames. Each begins with the tables.
pub fn split(data: &Bytes, parts: usize) -> Vec<Bytes> {
    if parts == 1 {
        return vec![data.clone()];
    }
    let mut pat = Table::default();
    let mut pmt = Table::default();
    let mut pmt_pid = None;
    let mut track = None;
    let mut starts = Vec::new();
    for (index, bytes) in data.as_chunks().0.iter().enumerate() {
        let packet = Packet::parse(bytes);
        if packet.pid == PAT_PID {
            pmt_pid = pat.read(bytes, 0).and_then(tables::first_program).or(pmt_pid);
        } else if Some(packet.pid) == pmt_pid {
            track = pmt.read(bytes, 2).and_then(tables::leading_track).or(track);
        } else if packet.starts_unit && track.is_some_and(|track| track.pid == packet.pid) {
            starts.push(index * PACKET_SIZE);
        }
    }
    let edge = |part: usize| match starts.get(starts.len() * part / parts) {
        _ if part == 0 => 0,
        Some(start) if starts.len() >= parts => *start,
        _ if part == parts => data.len(),
        _ => data.len() / PACKET_SIZE * part / parts * PACKET_SIZE,
    };
    let part = |part| match part {
        0 => data.slice(..edge(1)),
        _ => [&pat.packets, &pmt.packets, &data[edge(part)..edge(part + 1)]].concat().into(),
    };
    (0..parts).map(part).collect()
}
