//! Writes a segment. Its bytes depend on nothing but its own frames and number, so segments that
//! different nodes made follow each other without a seam.

use bytes::BufMut;

use super::{
    PACKET_SIZE, SYNC_BYTE, TICKS_PER_SECOND, TIMESTAMP_MASK,
    tables::{PAT_PID, program, section},
};
use crate::{
    Codec, Kind, Micros, SECOND, Sample, Sounds, Track, Tracks, codec::aac, codec::standalone::put_annex_b, id3,
    rescale, timed::scte35,
};

const PMT_PID: u16 = 0x1000;
const FIRST_PID: u16 = 0x100;
const METADATA_PID: u16 = 0x120;
const CUE_PID: u16 = 0x121;
const PIDS: usize = (CUE_PID - FIRST_PID) as usize + 1;
const TABLES_INTERVAL: Micros = SECOND / 10;
const PAYLOAD_SIZE: usize = PACKET_SIZE - 4;
const MAX_PES_HEADER: usize = 19;
/// The stream's clock runs this far behind the frames, so that they are there in time.
const CLOCK_LAG: Micros = SECOND / 2;

/// Why a track cannot be carried, if it cannot.
pub fn why_unsupported(track: &Track) -> Option<&'static str> {
    match track.codec {
        Codec::H264 | Codec::H265 | Codec::Mp3 | Codec::Mp2 | Codec::Ac3 | Codec::Eac3 => None,
        Codec::Id3 | Codec::Json | Codec::Scte35 => None,
        Codec::Aac => (!aac::fits_adts(&track.init)).then_some("MPEG-TS has no header for this kind of AAC"),
        Codec::Opus if track.channels <= 2 => None,
        _ if track.kind() == Kind::Audio => {
            Some("it does not fit in MPEG-TS, and this node has no ffmpeg to convert it")
        }
        _ => Some("MPEG-TS carries only H.264 and H.265 as video"),
    }
}

/// The video, all sound and the timed metadata that fit. The notes tell of the others.
pub fn carried(tracks: &Tracks) -> Tracks {
    tracks.choose(Sounds::All, why_unsupported)
}

struct Unit {
    pid: u16,
    adaptation: Vec<u8>,
    pes: Vec<u8>,
    packets: usize,
}

/// `tracks` may have one track of video and any number of audio. Their ID3 and JSON tracks become one track of ID3,
/// and their SCTE-35 one of cues. Frames of others are left out. The tables' version follows `discontinuity_sequence`, which a change of tracks raises.
pub fn mux(tracks: &Tracks, samples: &[Sample], number: u64, discontinuity_sequence: u64) -> Vec<u8> {
    let clock_pid = pids(tracks).next().map(|(pid, _)| pid);
    let mut units = Vec::with_capacity(samples.len());
    for (sample, pid) in samples.iter().filter_map(|sample| Some((sample, pid_of(sample, tracks)?))) {
        put_units(&mut units, sample, pid, Some(pid) == clock_pid);
    }
    pids(tracks).for_each(|(pid, _)| round_off(&mut units, pid));
    let mut out = Vec::with_capacity((2 + units.iter().map(|unit| unit.packets).sum::<usize>()) * PACKET_SIZE);
    put_tables(&mut out, tracks, number, discontinuity_sequence);
    let mut counters = [0; PIDS];
    units.iter().for_each(|unit| write(&mut out, unit, &mut counters[usize::from(unit.pid - FIRST_PID)]));
    out
}

/// Writes one endless stream, a frame at a time.
pub struct ContinuousMuxer {
    tracks: Tracks,
    changes: u64,
    tables_written: u64,
    tables_due: Micros,
    counters: [u8; PIDS],
}

impl Default for ContinuousMuxer {
    fn default() -> Self {
        Self { tracks: Tracks::default(), changes: 0, tables_written: 0, tables_due: 0, counters: [0; PIDS] }
    }
}

impl ContinuousMuxer {
    pub fn set_tracks(&mut self, tracks: Tracks) {
        self.tracks = tracks;
        self.changes += 1;
        self.tables_due = 0;
    }

    pub fn write(&mut self, sample: &Sample, out: &mut Vec<u8>) {
        self.write_packets(sample, &frame_packets(sample), out);
    }

    /// Writes a frame from its [`frame_packets`], which only need this stream's PID and counter.
    pub fn write_packets(&mut self, sample: &Sample, packets: &[u8], out: &mut Vec<u8>) {
        let Some(pid) = pid_of(sample, &self.tracks) else { return };
        self.put_tables_if_due(sample.frame.dts, out);
        let start = out.len();
        out.extend_from_slice(packets);
        let counter = &mut self.counters[usize::from(pid - FIRST_PID)];
        for packet in out[start..].as_chunks_mut::<PACKET_SIZE>().0 {
            packet[2] = pid as u8;
            packet[3] = packet[3] & 0xf0 | *counter;
            *counter = (*counter + 1) % 16;
        }
    }

    fn put_tables_if_due(&mut self, dts: Micros, out: &mut Vec<u8>) {
        if dts >= self.tables_due {
            put_tables(out, &self.tracks, self.tables_written, self.changes);
            self.tables_written += 1;
            self.tables_due = dts + TABLES_INTERVAL;
        }
    }
}

/// A frame's packets, which are the same for everyone. Without a picture, any sound may be the one with the clock.
pub fn frame_packets(sample: &Sample) -> Vec<u8> {
    let has_clock = match sample.track().kind() {
        Kind::Video => true,
        Kind::Audio => sample.tracks.of_kind(Kind::Video).all(|video| why_unsupported(video).is_some()),
        Kind::Meta => false,
    };
    let mut units = Vec::new();
    put_units(&mut units, sample, FIRST_PID, has_clock);
    let mut out = Vec::with_capacity(units.iter().map(|unit| unit.packets * PACKET_SIZE).sum());
    units.iter().for_each(|unit| write(&mut out, unit, &mut 0));
    out
}

/// The first carries the stream's clock.
fn pids(tracks: &Tracks) -> impl Iterator<Item = (u16, &Track)> {
    let of = |pid, codecs: &'static [Codec]| {
        tracks.all().iter().filter(move |track| codecs.contains(&track.codec)).map(move |track| (pid, track))
    };
    let video = tracks.first(Kind::Video).map(|video| (FIRST_PID, video));
    let audio = (FIRST_PID + 1..METADATA_PID).zip(tracks.of_kind(Kind::Audio));
    video
        .into_iter()
        .chain(audio)
        .chain(of(METADATA_PID, &[Codec::Id3, Codec::Json]))
        .chain(of(CUE_PID, &[Codec::Scte35]))
}

fn pid_of(sample: &Sample, tracks: &Tracks) -> Option<u16> {
    let is_its_track = |track: &Track| track.id == sample.frame.track && track.codec == sample.track().codec;
    pids(tracks).find(|(_, track)| is_its_track(track)).map(|(pid, _)| pid)
}

/// `number` counts how often they have been written.
fn put_tables(out: &mut Vec<u8>, tracks: &Tracks, number: u64, changes: u64) {
    let mut pids: Vec<_> = pids(tracks).collect();
    pids.dedup_by_key(|(pid, _)| *pid);
    // Metadata and cues may begin without a discontinuity.
    let has = |wanted| u8::from(pids.iter().any(|(pid, _)| *pid == wanted));
    let version = ((changes as u8) << 1 | has(METADATA_PID)) ^ has(CUE_PID) << 4;
    let pat = section(0, 0, &[[0, 1], (0xe000 | PMT_PID).to_be_bytes()].concat());
    let pmt = section(2, version, &program(pids.first().map_or(FIRST_PID, |(pid, _)| *pid), &pids));
    for (pid, mut pes) in [(PAT_PID, pat), (PMT_PID, pmt)] {
        let packets = pes.len().div_ceil(PAYLOAD_SIZE);
        pes.resize(packets * PAYLOAD_SIZE, 0xff);
        let mut counter = (number as u8).wrapping_mul(packets as u8) % 16;
        write(out, &Unit { pid, adaptation: Vec::new(), pes, packets }, &mut counter);
    }
}

/// Only video may leave its length open, so a large tag takes several PES packets.
fn put_units(units: &mut Vec<Unit>, sample: &Sample, pid: u16, has_clock: bool) {
    const MAX_PART: usize = 65_000;
    let frame = &sample.frame;
    if sample.track().codec == Codec::Scte35 {
        let mut pes = [&[0], &scte35::on_clock(&frame.data, ticks(frame.dts + frame.cts_offset))[..]].concat();
        // With stuffing to spare, which `round_off` may spread over further packets.
        pes.resize((pes.len() + 16).next_multiple_of(PAYLOAD_SIZE), 0xff);
        return units.push(Unit { pid, adaptation: Vec::new(), packets: pes.len() / PAYLOAD_SIZE, pes });
    }
    let Some(tag) = id3::tag(sample) else { return units.push(unit(sample, &frame.data, pid, has_clock)) };
    let mut parts = tag.chunks(MAX_PART);
    units.extend(parts.next().map(|first| unit(sample, first, pid, has_clock)));
    for part in parts {
        let [high, low] = (part.len() as u16 + 3).to_be_bytes();
        let pes = [&[0, 0, 1, 0xbd, high, low, 0x80, 0, 0], part].concat();
        units.push(Unit { pid, adaptation: Vec::new(), packets: pes.len().div_ceil(PAYLOAD_SIZE), pes });
    }
}

fn ticks(time: Micros) -> u64 {
    rescale(time, SECOND, TICKS_PER_SECOND as i64) as u64 & TIMESTAMP_MASK
}

fn unit(sample: &Sample, data: &[u8], pid: u16, has_clock: bool) -> Unit {
    let track = sample.track();
    let frame = &sample.frame;
    let stream = match track.codec {
        Codec::Aac | Codec::Mp3 | Codec::Mp2 => 0xc0,
        Codec::H264 | Codec::H265 => 0xe0,
        _ => 0xbd,
    };
    let timestamp = |prefix: u64, time| {
        let ticks = ticks(time);
        prefix << 36 | 0x1_0001_0001 | (ticks >> 30) << 33 | (ticks >> 15 & 0x7fff) << 17 | (ticks & 0x7fff) << 1
    };
    let mut pes = Vec::with_capacity(frame.data.len() + 128);
    pes.extend([0, 0, 1, stream, 0, 0, 0x84]);
    if frame.cts_offset == 0 {
        pes.extend([0x80, 5]);
        pes.put_uint(timestamp(2, frame.dts), 5);
    } else {
        pes.extend([0xc0, 10]);
        pes.put_uint(timestamp(3, frame.dts + frame.cts_offset), 5);
        pes.put_uint(timestamp(1, frame.dts), 5);
    }
    match track.codec {
        Codec::Aac => pes.extend(aac::adts_header(&track.init, frame.data.len())),
        Codec::Opus => {
            pes.extend([0x7f, 0xe0]);
            pes.put_bytes(0xff, frame.data.len() / 255);
            pes.push((frame.data.len() % 255) as u8);
        }
        Codec::H264 => pes.extend([0, 0, 0, 1, 0x09, 0xf0]),
        Codec::H265 => pes.extend([0, 0, 0, 1, 0x46, 0x01, 0x50]),
        _ => {}
    }
    if track.codec.has_units() {
        put_annex_b(&mut pes, sample);
    } else {
        pes.put_slice(data);
        let length = u16::try_from(pes.len() - 6).unwrap_or(0);
        pes[4..6].copy_from_slice(&length.to_be_bytes());
    }
    let mut adaptation = Vec::new();
    if has_clock {
        adaptation.push(if frame.is_key { 0x50 } else { 0x10 });
        adaptation.put_uint(ticks((frame.dts - CLOCK_LAG).max(0)) << 15 | 0x7e00, 6);
    }
    let packets = (pes.len() + adaptation.len() + usize::from(!adaptation.is_empty())).div_ceil(PAYLOAD_SIZE);
    Unit { pid, adaptation, pes, packets }
}

/// Spreads a track's last frames over more packets, until its counter ends where it began.
fn round_off(units: &mut [Unit], pid: u16) {
    let total: usize = units.iter().filter(|unit| unit.pid == pid).map(|unit| unit.packets).sum();
    let mut missing = total.next_multiple_of(16) - total;
    for unit in units.iter_mut().rev().filter(|unit| unit.pid == pid) {
        let added = missing.min(unit.pes.len().saturating_sub(MAX_PES_HEADER + unit.packets));
        unit.packets += added;
        missing -= added;
    }
}

/// A packet that is not full is filled up through its adaptation field.
fn write(out: &mut Vec<u8>, unit: &Unit, counter: &mut u8) {
    let mut start_flag = 0x4000;
    let mut adaptation = &unit.adaptation[..];
    let mut data = &unit.pes[..];
    for packets_after in (0..unit.packets).rev() {
        let room = PAYLOAD_SIZE - if adaptation.is_empty() { 0 } else { 1 + adaptation.len() };
        let (payload, rest) = data.split_at(room.min(data.len() - packets_after));
        let field_size = PAYLOAD_SIZE - payload.len();
        let [high, low] = (start_flag | unit.pid).to_be_bytes();
        out.extend([SYNC_BYTE, high, low, if field_size > 0 { 0x30 } else { 0x10 } | *counter]);
        if field_size > 0 {
            let field_end = out.len() + field_size;
            out.push(field_size as u8 - 1);
            out.extend_from_slice(if adaptation.is_empty() { &[0] } else { adaptation });
            out.resize(field_end, 0xff);
        }
        out.extend_from_slice(payload);
        *counter = (*counter + 1) % 16;
        start_flag = 0;
        adaptation = &[];
        data = rest;
    }
}
