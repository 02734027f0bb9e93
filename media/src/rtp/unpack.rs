//! From batches to frames: packets are put in order, and joined.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::{Batch, Codec, Kind, payload};
use crate::{
    Coded, Intake, MAX_UNIT_BYTES, MILLISECOND, MediaError, Micros,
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
pub struct Unpacker {
    tracks: super::Tracks,
    waiting: BTreeMap<i64, Waiting>,
    /// The number of the packet that is due. Unset while waiting for a keyframe.
    next: Option<i64>,
    frame: Vec<Waiting>,
    frame_bytes: usize,
    has_video: bool,
    has_had_key: bool,
}

impl Unpacker {
    pub fn needs_keyframe(&self) -> bool {
        self.has_video && self.next.is_none()
    }

    pub fn push(&mut self, batch: &Batch, time: Micros, intake: &mut Intake) -> Result<(), MediaError> {
        if std::mem::replace(&mut self.tracks, batch.tracks) != batch.tracks {
            self.lose_video();
            for codec in batch.tracks.codecs() {
                intake.declare(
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
                intake.add(Coded { track: AUDIO_TRACK, time, offset: 0, is_key: true, data })?;
            }
            return Ok(());
        }
        self.has_video = true;
        for packet in batch.packets() {
            if self.next.is_none() && codec.starts_keyframe(packet.payload) {
                (self.next, self.has_had_key) = (Some(packet.sequence.into()), true);
            }
            let Some(next) = self.next else { continue };
            let ahead = packet.sequence.wrapping_sub(next as u16) as i16;
            if ahead >= 0 {
                let (timestamp, marker, payload) =
                    (packet.timestamp, packet.marker, batch.bytes().slice_ref(packet.payload));
                self.waiting.insert(next + i64::from(ahead), Waiting { time, timestamp, marker, payload });
            }
        }
        self.join_frames(codec, time, intake)
    }

    fn join_frames(&mut self, codec: Codec, now: Micros, intake: &mut Intake) -> Result<(), MediaError> {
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
                self.close_frame(codec, intake)?;
            }
            let is_last = packet.marker;
            self.frame_bytes += packet.payload.len() + size_of::<Waiting>();
            self.frame.push(packet);
            if is_last {
                self.close_frame(codec, intake)?;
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
        (self.next, self.waiting) = (key, kept);
    }

    fn lose_video(&mut self) {
        (self.next, self.frame, self.frame_bytes, self.waiting) = Default::default();
    }

    fn close_frame(&mut self, codec: Codec, intake: &mut Intake) -> Result<(), MediaError> {
        let (packets, _) = (std::mem::take(&mut self.frame), std::mem::take(&mut self.frame_bytes));
        match (packets.first(), payload::join(codec, packets.iter().map(|packet| &packet.payload[..]))) {
            (Some(first), Some(data)) => {
                intake.add(Coded { track: VIDEO_TRACK, time: first.time, offset: 0, is_key: false, data: data.into() })
            }
            _ => {
                intake.resync(VIDEO_TRACK);
                Ok(())
            }
        }
    }
}
