//! From frames to batches.

use super::{Batch, BatchWriter, Codec, Kind, Packet, SyncPoint, Tracks, payload};
use crate::{Micros, SECOND, Sample, Track, rescale};

/// As many as one system call sends.
pub const MAX_BATCH_PACKETS: usize = 24;
/// Every receiver lists this profile, and decodes the others too.
const CONSTRAINED_BASELINE: [u8; 3] = [0x42, 0xe0, 0x1f];
const MAX_AUDIO_BYTES: usize = 1275;

#[derive(Default)]
pub struct Packetizer {
    source: crate::Tracks,
    carried: crate::Tracks,
    /// By kind.
    sequences: [u16; 2],
    picture: u16,
    last_shown: Option<Micros>,
    /// Frames came out of order, although the headers did not say that they would.
    reorders: bool,
}

fn codec_of(track: &Track) -> Option<Codec> {
    match track.codec {
        crate::Codec::H264 => Some(Codec::H264 { profile: CONSTRAINED_BASELINE }),
        crate::Codec::Vp8 => Some(Codec::Vp8),
        crate::Codec::Vp9 => Some(Codec::Vp9 { profile: track.profile }),
        crate::Codec::Av1 => Some(Codec::Av1 { profile: track.init.get(1)? >> 5 }),
        crate::Codec::Opus if track.channels <= 2 => Some(Codec::Opus),
        _ => None,
    }
}

impl Packetizer {
    /// The tracks that batches now hold, and notes on the others.
    pub fn carried(&self) -> &crate::Tracks {
        &self.carried
    }

    pub fn packetize(&mut self, sample: &Sample) -> Vec<Batch> {
        let shown = sample.frame.dts + sample.frame.cts_offset;
        if self.source != sample.tracks {
            if !self.source.has_same_media(&sample.tracks) {
                self.last_shown = None;
                self.reorders = false;
            }
            self.source = sample.tracks.clone();
            self.choose();
        }
        let is_carried = |packetizer: &Self| packetizer.carried.get(sample.frame.track).is_some();
        if is_carried(self) && sample.track().codec.has_units() && self.last_shown.replace(shown) > Some(shown) {
            self.reorders = true;
            self.choose();
        }
        let Some(codec) = codec_of(sample.track()).filter(|_| is_carried(self)) else { return Vec::new() };
        if codec == Codec::Opus && sample.frame.data.len() > MAX_AUDIO_BYTES {
            return Vec::new();
        }
        let mut tracks = Tracks::default();
        self.carried.all().iter().filter_map(codec_of).for_each(|codec| tracks.set(codec));
        let kind = codec.kind();
        let timestamp = rescale(shown, SECOND, codec.kind().clock_rate().into()) as u32;
        // Receivers take a wall clock of zero for none.
        let ntp = (rescale(shown, SECOND, 1 << 16) as u64).wrapping_add(1 << 47) << 16;
        self.picture = self.picture.wrapping_add((kind == Kind::Video).into());
        let payloads = payload::spread(codec, sample, self.picture);
        let mut left = payloads.len();
        let batch = |payloads: &[Vec<u8>]| {
            let mut writer = BatchWriter::new(codec);
            let sequence = &mut self.sequences[kind as usize];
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
            writer.finish(tracks, Some(SyncPoint { ntp, timestamp }))
        };
        payloads.chunks(MAX_BATCH_PACKETS).map(batch).collect()
    }

    fn choose(&mut self) {
        self.carried = self.source.pair(|track| match (track.codec, codec_of(track)) {
            (crate::Codec::Aac, _) => Some("WebRTC needs Opus, and this node has no ffmpeg to convert it"),
            (_, None) => Some("WebRTC carries only H.264, VP8, VP9, AV1 and Opus in stereo"),
            (crate::Codec::H264, _) if self.reorders || track.reorder > Some(0) => {
                Some("it has B-frames, which stutter over WebRTC; encode it without them")
            }
            _ => None,
        });
    }
}
