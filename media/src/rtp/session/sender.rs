//! From frames to packets. A frame is packetized once, and each receiver adds only its counters.

use bytes::{Buf, BufMut};

use super::wire::{self, HEADER_BYTES, VERSION};
use crate::{
    Codec, Kind, Micros, SECOND, Sample, Track, rescale,
    rtp::payload::{self, ROOM},
};

/// As much as a datagram takes.
const MAX_PAYLOAD_BYTES: usize = 65_000;
/// The size of a frame of AAC has 13 bits.
const MAX_AAC_BYTES: usize = 0x1fff;

/// Why a track cannot be carried, if it cannot.
pub fn why_unsupported(track: &Track) -> Option<&'static str> {
    match track.codec {
        Codec::Aac | Codec::Alaw | Codec::Ulaw => None,
        Codec::Opus if track.channels <= 2 => None,
        _ if track.kind() == Kind::Video => None,
        _ => Some("RTSP carries only AAC, G.711 and Opus in stereo, and this node has no ffmpeg to convert it"),
    }
}

pub fn payload_type(track: &Track) -> u8 {
    match (track.codec, track.sample_rate, track.channels) {
        (Codec::Ulaw, 8000, 1) => 0,
        (Codec::Alaw, 8000, 1) => 8,
        _ if track.kind() == Kind::Video => 96,
        _ => 97,
    }
}

pub fn clock_rate(track: &Track) -> u32 {
    if track.kind() == Kind::Video { 90_000 } else { track.sample_rate }
}

/// A frame's packets, each behind two bytes of length. They lack what [`Sender::stamp`] adds.
pub fn packetize(sample: &Sample) -> Vec<u8> {
    let Sample { frame, .. } = sample;
    let track = sample.track();
    let payloads = match track.codec {
        Codec::Aac if frame.data.len() > MAX_AAC_BYTES => Vec::new(),
        Codec::Aac => {
            let headers = (16 << 16 | (frame.data.len() as u32) << 3).to_be_bytes();
            frame.data.chunks(ROOM).map(|piece| [&headers, piece].concat()).collect()
        }
        Codec::Alaw | Codec::Ulaw => {
            frame.data.chunks(ROOM - ROOM % usize::from(track.channels.max(1))).map(Vec::from).collect()
        }
        _ => payload::spread(sample, None),
    };
    let mut timestamp = rescale(frame.dts + frame.cts_offset, SECOND, clock_rate(track).into()) as u32;
    let mut packets = Vec::with_capacity(payloads.iter().map(|payload| 2 + HEADER_BYTES + payload.len()).sum());
    for (index, payload) in payloads.iter().enumerate().filter(|(_, payload)| payload.len() <= MAX_PAYLOAD_BYTES) {
        // In other audio than AAC, a marker would mean the end of a silence.
        let marker = index + 1 == payloads.len() && (track.kind() == Kind::Video || track.codec == Codec::Aac);
        packets.put_u16((HEADER_BYTES + payload.len()) as u16);
        packets.put_slice(&[VERSION, u8::from(marker) << 7 | payload_type(track), 0, 0]);
        packets.put_u32(timestamp);
        packets.put_u32(0);
        packets.put_slice(payload);
        if track.codec.is_pcm() {
            timestamp = timestamp.wrapping_add(track.samples_in(payload).unwrap_or(0));
        }
    }
    packets
}

/// One track on its way to one receiver.
pub struct Sender {
    pub ssrc: u32,
    /// That of the next packet.
    pub sequence: u16,
    clock_rate: u32,
    /// The packets so far, and the bytes of their payloads.
    sent: [u32; 2],
}

impl Sender {
    pub fn new(track: &Track, ssrc: u32) -> Self {
        Self { ssrc, sequence: 1, clock_rate: clock_rate(track), sent: [0; 2] }
    }

    /// Takes the first packet off what [`packetize`] has made.
    pub fn split_off<'a>(packets: &mut &'a [u8]) -> Option<&'a [u8]> {
        let length = packets.try_get_u16().ok()?;
        packets.split_off(..usize::from(length))
    }

    /// Completes the receiver's copy of a packet.
    pub fn stamp(&mut self, packet: &mut [u8]) {
        let Some((header, payload)) = packet.split_first_chunk_mut::<HEADER_BYTES>() else { return };
        header[2..4].copy_from_slice(&self.sequence.to_be_bytes());
        header[8..].copy_from_slice(&self.ssrc.to_be_bytes());
        self.sequence = self.sequence.wrapping_add(1);
        self.sent = [self.sent[0].wrapping_add(1), self.sent[1].wrapping_add(payload.len() as u32)];
    }

    pub fn timestamp_at(&self, time: Micros) -> u32 {
        rescale(time, SECOND, self.clock_rate.into()) as u32
    }

    /// Says that the stream's `time` is this `date`, in microseconds since 1970. The last report also says goodbye.
    pub fn report(&self, time: Micros, date: Micros, is_last: bool) -> Vec<u8> {
        let mut report = wire::sender_report(self.ssrc, date, self.timestamp_at(time), self.sent);
        report.extend(is_last.then(|| wire::goodbye(self.ssrc)).into_iter().flatten());
        report
    }
}
