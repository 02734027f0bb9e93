//! From batches to frames: packets are put in order, and joined.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::{Batch, Codec, Kind, payload};
use crate::{
    CodedFrame, MAX_UNIT_BYTES, MILLISECOND, MediaError, Micros, TrackAssembler,
    flv::{AUDIO_TRACK, VIDEO_TRACK},
};

/// How long a lost packet has to be sent again.
const REPAIR_TIME: Micros = 400 * MILLISECOND;
const MAX_WAITING: usize = 2048;

struct Waiting {
    time: Micros,
    timestamp: u32,
    marker: bool,
    payload: Bytes,
}

#[derive(Default)]
pub struct Depacketizer {
    tracks: super::Tracks,
    waiting: BTreeMap<i64, Waiting>,
    /// The number of the packet that is due. Unset while waiting for a keyframe.
    next: Option<i64>,
    frame: Vec<Waiting>,
    frame_bytes: usize,
    has_video: bool,
    has_had_key: bool,
}

impl Depacketizer {
    pub fn needs_keyframe(&self) -> bool {
        self.has_video && self.next.is_none()
    }

    pub fn push(&mut self, batch: &Batch, time: Micros, assembler: &mut TrackAssembler) -> Result<(), MediaError> {
        if std::mem::replace(&mut self.tracks, batch.tracks) != batch.tracks {
            self.lose_video();
            for codec in batch.tracks.codecs() {
                assembler.declare(
                    if codec.kind() == Kind::Video { VIDEO_TRACK } else { AUDIO_TRACK },
                    codec.into(),
                    &[],
                )?;
            }
        }
        let Some(codec) = batch.tracks.of(batch.kind) else { return Ok(()) };
        if batch.kind == Kind::Audio {
            // Viewers would take a stream that begins with sound alone for one without a picture.
            for packet in batch.packets().filter(|_| self.has_had_key || !self.has_video) {
                let data = Bytes::copy_from_slice(packet.payload);
                assembler.add(CodedFrame { track: AUDIO_TRACK, dts: time, cts_offset: 0, is_key: true, data })?;
            }
            return Ok(());
        }
        self.has_video = true;
        for packet in batch.packets() {
            if self.next.is_none() && codec.starts_keyframe(packet.payload) {
                self.next = Some(packet.sequence.into());
                self.has_had_key = true;
            }
            let Some(next) = self.next else { continue };
            let ahead = packet.sequence.wrapping_sub(next as u16) as i16;
            if ahead >= 0 {
                let timestamp = packet.timestamp;
                let marker = packet.marker;
                let payload = batch.bytes().slice_ref(packet.payload);
                self.waiting.insert(next + i64::from(ahead), Waiting { time, timestamp, marker, payload });
            }
        }
        self.join_frames(codec, time, assembler)
    }

    fn join_frames(&mut self, codec: Codec, now: Micros, assembler: &mut TrackAssembler) -> Result<(), MediaError> {
        while let Some(next) = self.next {
            let Some(packet) = self.waiting.remove(&next) else {
                let is_late = self.waiting.first_key_value().is_some_and(|(_, first)| now - first.time > REPAIR_TIME);
                if !is_late && self.waiting.len() < MAX_WAITING {
                    break;
                }
                self.skip_to_keyframe(codec);
                continue;
            };
            self.next = Some(next + 1);
            if packet.payload.is_empty() {
                continue;
            }
            if self.frame.first().is_some_and(|first| first.timestamp != packet.timestamp) {
                self.close_frame(codec, assembler)?;
            }
            let is_last = packet.marker;
            self.frame_bytes += packet.payload.len() + size_of::<Waiting>();
            self.frame.push(packet);
            if is_last {
                self.close_frame(codec, assembler)?;
            } else if self.frame_bytes > MAX_UNIT_BYTES {
                self.lose_video();
            }
        }
        Ok(())
    }

    fn skip_to_keyframe(&mut self, codec: Codec) {
        let key =
            self.waiting.iter().find(|(_, packet)| codec.starts_keyframe(&packet.payload)).map(|(number, _)| *number);
        let kept = key.map(|key| self.waiting.split_off(&key)).unwrap_or_default();
        self.lose_video();
        self.next = key;
        self.waiting = kept;
    }

    fn lose_video(&mut self) {
        self.next = None;
        self.frame.clear();
        self.frame_bytes = 0;
        self.waiting.clear();
    }

    fn close_frame(&mut self, codec: Codec, assembler: &mut TrackAssembler) -> Result<(), MediaError> {
        let packets = std::mem::take(&mut self.frame);
        let _ = std::mem::take(&mut self.frame_bytes);
        match (packets.first(), payload::join(codec, packets.iter().map(|packet| &packet.payload[..]))) {
            (Some(first), Some(data)) => assembler.add(CodedFrame {
                track: VIDEO_TRACK,
                dts: first.time,
                cts_offset: 0,
                is_key: false,
                data: data.into(),
            }),
            _ => {
                assembler.resync(VIDEO_TRACK);
                Ok(())
            }
        }
    }
}
