//! From frames to batches.

use std::collections::BTreeMap;

use super::{Batch, BatchWriter, Codec, Kind, Layers, Packet, SyncPoint, Tracks, payload};
use crate::{Micros, SECOND, Sample, Sounds, Track, rescale};

/// As many as one system call sends.
pub const MAX_BATCH_PACKETS: usize = 24;
/// Every receiver lists this profile, and decodes the others too.
const CONSTRAINED_BASELINE: [u8; 3] = [0x42, 0xe0, 0x1f];
const MAX_AUDIO_BYTES: usize = 1275;

const HAS_B_FRAMES: &str = "it has B-frames, which stutter over WebRTC; encode it without them";

/// Whether a note says that video is left out which a rendition of it would make up for.
pub fn needs_transcoding(note: &str) -> bool {
    note.contains(HAS_B_FRAMES)
}

#[derive(Default)]
pub struct Packetizer {
    /// Whether the video tracks are renditions of one picture, and so become layers.
    is_ladder: bool,
    sounds: Sounds,
    source: crate::Tracks,
    carried: crate::Tracks,
    /// The carried video tracks, by layer.
    layers: Vec<u8>,
    /// The last packet's number and the last picture's, by layer. The audio has a key of its own.
    numbers: BTreeMap<u8, (u16, u16)>,
    last_shown: BTreeMap<u8, Micros>,
    /// Their frames came out of order, although the headers did not say that they would.
    reordering: Vec<u8>,
}

fn codec_of(track: &Track) -> Option<Codec> {
    match track.codec {
        crate::Codec::H264 => Some(Codec::H264 { profile: CONSTRAINED_BASELINE }),
        crate::Codec::H265 => Some(Codec::H265 { profile: track.init.get(1)? & 0x1f }),
        crate::Codec::Vp8 => Some(Codec::Vp8),
        crate::Codec::Vp9 => Some(Codec::Vp9 { profile: track.profile }),
        crate::Codec::Av1 => Some(Codec::Av1 { profile: track.init.get(1)? >> 5 }),
        crate::Codec::Opus if track.channels <= 2 => Some(Codec::Opus),
        _ => None,
    }
}

impl Packetizer {
    pub fn new(is_ladder: bool, sounds: Sounds) -> Self {
        Self { is_ladder, sounds, ..Self::default() }
    }

    /// The tracks that batches now hold, and notes on the others.
    pub fn carried(&self) -> &crate::Tracks {
        &self.carried
    }

    pub fn packetize(&mut self, sample: &Sample) -> Vec<Batch> {
        let id = sample.frame.track;
        let shown = sample.frame.dts + sample.frame.cts_offset;
        if self.source != sample.tracks {
            if !self.source.has_same_media(&sample.tracks) {
                self.last_shown.clear();
                self.reordering.clear();
            }
            self.source = sample.tracks.clone();
            self.choose();
        }
        let is_carried = |packetizer: &Self| packetizer.carried.get(id).is_some();
        if is_carried(self) && sample.track().codec.has_units() && self.last_shown.insert(id, shown) > Some(shown) {
            self.reordering.push(id);
            self.choose();
        }
        let Some(codec) = codec_of(sample.track()).filter(|_| is_carried(self)) else { return Vec::new() };
        if codec == Codec::Opus && sample.frame.data.len() > MAX_AUDIO_BYTES {
            return Vec::new();
        }
        let mut tracks = Tracks::default();
        self.carried.all().iter().filter_map(codec_of).for_each(|codec| tracks.set(codec));
        let kind = codec.kind();
        let layer = self.layers.iter().position(|track| *track == id).unwrap_or(0);
        let layers = (0..self.layers.len()).filter(|_| self.layers.len() > 1).collect();
        let timestamp = rescale(shown, SECOND, codec.kind().clock_rate().into()) as u32;
        // Receivers take a wall clock of zero for none.
        let ntp = (rescale(shown, SECOND, 1 << 16) as u64).wrapping_add(1 << 47) << 16;
        let (sequence, picture) =
            self.numbers.entry(if kind == Kind::Video { layer as u8 } else { u8::MAX }).or_default();
        *picture = picture.wrapping_add(1);
        let payloads = payload::spread(sample, Some(*picture));
        let mut left = payloads.len();
        let batch = |payloads: &[Vec<u8>]| {
            let mut writer = BatchWriter::new(codec);
            for payload in payloads {
                *sequence = sequence.wrapping_add(1);
                left -= 1;
                writer.push(Packet {
                    sequence: *sequence,
                    timestamp,
                    marker: left == 0 && kind == Kind::Video,
                    payload,
                });
            }
            let mut batch = writer.finish_layer(tracks, Some(SyncPoint { ntp, timestamp }), layer, layers);
            batch.rotation = sample.track().rotation;
            batch
        };
        payloads.chunks(MAX_BATCH_PACKETS).map(batch).collect()
    }

    fn choose(&mut self) {
        let why_unsupported = |track: &Track| match (track.codec, codec_of(track)) {
            (crate::Codec::Aac, _) => Some("WebRTC needs Opus, and this node has no ffmpeg to convert it"),
            (_, None) => Some("WebRTC carries only H.264, H.265, VP8, VP9, AV1 and Opus in stereo"),
            (codec, _) if codec.has_units() && (self.reordering.contains(&track.id) || track.reorder > Some(0)) => {
                Some(HAS_B_FRAMES)
            }
            _ => None,
        };
        let is_video = |track: &&Track| track.kind() == crate::Kind::Video;
        let fits = |track: &&Track| track.codec == crate::Codec::H264 && why_unsupported(track).is_none();
        let mut rungs: Vec<_> =
            self.source.all().iter().filter(is_video).filter(fits).filter(|_| self.is_ladder).collect();
        rungs.sort_by_key(|track| track.pixels());
        // The smallest is what saves a weak link, so those just above it make room.
        while rungs.len() > Layers::MAX {
            rungs.remove(1);
        }
        self.carried = self.source.choose(self.sounds, why_unsupported);
        if !rungs.is_empty() {
            let tracks = rungs.into_iter().chain(self.carried.first(crate::Kind::Audio)).cloned().collect();
            self.carried = crate::Tracks::new(tracks, self.source.notes().into());
        }
        self.layers = self.carried.all().iter().filter(is_video).map(|track| track.id).collect();
    }
}
