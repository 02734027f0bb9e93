//! From batches to frames: packets are put in order, and joined.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::{Batch, Codec, Kind, Layers, joiner::Joiner};
use crate::{
    CodedFrame, MAX_UNIT_BYTES, MILLISECOND, MediaError, Micros, TrackAssembler,
    flv::{AUDIO_TRACK, DATA_TRACK, VIDEO_TRACK},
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
    layers: Layers,
    /// By layer.
    videos: [Video; Layers::MAX],
    has_video: bool,
}

#[derive(Default)]
struct Video {
    track: u8,
    waiting: BTreeMap<i64, Waiting>,
    /// The number of the packet that is due. Unset while waiting for a keyframe.
    next: Option<i64>,
    frame: Vec<Waiting>,
    frame_bytes: usize,
    has_had_key: bool,
}

/// The track that a layer becomes.
pub(crate) fn track_of(layer: usize) -> u8 {
    if layer == 0 { VIDEO_TRACK } else { DATA_TRACK + layer as u8 }
}

impl Depacketizer {
    pub fn needs_keyframe(&self) -> bool {
        self.has_video && self.layers.iter().any(|layer| self.videos[layer].next.is_none())
    }

    pub fn push(&mut self, batch: &Batch, time: Micros, assembler: &mut TrackAssembler) -> Result<(), MediaError> {
        if (self.tracks, self.layers) != (batch.tracks, batch.layers) {
            self.declare(batch, assembler)?;
        }
        let Some(codec) = batch.tracks.of(batch.kind) else { return Ok(()) };
        if batch.kind == Kind::Audio {
            // Viewers would take a stream that begins with sound alone for one without a picture.
            let may_begin = !self.has_video || self.videos.iter().any(|video| video.has_had_key);
            for packet in batch.packets().filter(|_| may_begin) {
                let data = Bytes::copy_from_slice(packet.payload);
                assembler.add(CodedFrame { track: AUDIO_TRACK, dts: time, cts_offset: 0, is_key: true, data })?;
            }
            return Ok(());
        }
        self.has_video = true;
        if batch.layers.has(batch.layer) {
            self.videos[batch.layer].push(codec, batch, time, assembler)
        } else {
            Ok(())
        }
    }

    fn declare(&mut self, batch: &Batch, assembler: &mut TrackAssembler) -> Result<(), MediaError> {
        for (layer, video) in self.videos.iter_mut().enumerate() {
            video.track = track_of(layer);
            if self.tracks != batch.tracks || !batch.layers.has(layer) {
                video.lose();
            }
        }
        self.tracks = batch.tracks;
        self.layers = batch.layers;
        assembler.retain(|id| id == AUDIO_TRACK || batch.layers.iter().any(|layer| track_of(layer) == id));
        let videos = batch.layers.iter().filter_map(|layer| Some((track_of(layer), batch.tracks.video?)));
        let audio = batch.tracks.audio.map(|codec| (AUDIO_TRACK, codec));
        audio.into_iter().chain(videos).try_for_each(|(id, codec)| assembler.declare(id, codec.into(), &[]))
    }
}

impl Video {
    fn push(
        &mut self,
        codec: Codec,
        batch: &Batch,
        time: Micros,
        assembler: &mut TrackAssembler,
    ) -> Result<(), MediaError> {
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
                self.lose();
            }
        }
        Ok(())
    }

    fn skip_to_keyframe(&mut self, codec: Codec) {
        let key =
            self.waiting.iter().find(|(_, packet)| codec.starts_keyframe(&packet.payload)).map(|(number, _)| *number);
        let kept = key.map(|key| self.waiting.split_off(&key)).unwrap_or_default();
        self.lose();
        self.next = key;
        self.waiting = kept;
    }

    fn lose(&mut self) {
        self.next = None;
        self.frame.clear();
        self.frame_bytes = 0;
        self.waiting.clear();
    }

    fn close_frame(&mut self, codec: Codec, assembler: &mut TrackAssembler) -> Result<(), MediaError> {
        let packets = std::mem::take(&mut self.frame);
        self.frame_bytes = 0;
        match (packets.first(), Joiner::join(codec.into(), packets.iter().map(|packet| &packet.payload[..]))) {
            (Some(first), Some(data)) => assembler.add(CodedFrame {
                track: self.track,
                dts: first.time,
                cts_offset: 0,
                is_key: false,
                data: data.into(),
            }),
            _ => {
                assembler.resync(self.track);
                Ok(())
            }
        }
    }
}
