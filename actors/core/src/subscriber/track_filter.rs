//! Picks one video track and its sound, for a viewer that has no controls, and starts at a keyframe.

use weir_media::{Kind, Micros, SECOND, Sample, Sounds, Track, Tracks};

use crate::session::CloseReason;

/// Sound may come this much later than the keyframe of its time.
const INTERLEAVING: Micros = SECOND / 2;

pub(super) enum Verdict {
    Pass,
    Drop,
    /// Go back to the last keyframe of this video track before this time. Without a track, any frame will do.
    SeekToKeyframe(Option<u8>, Micros),
    /// Announce these tracks, and then offer the frame again.
    Announce(Tracks),
}

pub(super) struct TrackFilter {
    why_unsupported: fn(&Track) -> Option<&'static str>,
    sounds: Sounds,
    source: Tracks,
    carried: Tracks,
    has_sought: bool,
    awaits_key: bool,
}

impl TrackFilter {
    pub fn new(why_unsupported: fn(&Track) -> Option<&'static str>, sounds: Sounds) -> Self {
        Self {
            why_unsupported,
            sounds,
            source: Tracks::default(),
            carried: Tracks::default(),
            has_sought: false,
            awaits_key: true,
        }
    }

    /// Frames were missed, so video goes on at the next keyframe.
    pub fn resync(&mut self) {
        self.awaits_key = true;
    }

    pub fn offer(&mut self, sample: &Sample) -> Result<Verdict, CloseReason> {
        if !std::mem::replace(&mut self.has_sought, true) {
            if let Some(why) = self.sounds.why_missing(&sample.tracks) {
                return Err(CloseReason::Unplayable(why.into()));
            }
            // A viewer that has waited for the stream's first frames gets them all, however many come at once.
            let video =
                sample.tracks.choose(self.sounds, self.why_unsupported).first(Kind::Video).map(|track| track.id);
            return Ok(Verdict::SeekToKeyframe(video, sample.frame.dts + video.map_or(0, |_| INTERLEAVING)));
        }
        if self.source != sample.tracks {
            let before = std::mem::replace(&mut self.carried, sample.tracks.choose(self.sounds, self.why_unsupported));
            self.source = sample.tracks.clone();
            self.awaits_key |= before.first(Kind::Video) != self.carried.first(Kind::Video);
            if self.carried.all().is_empty() {
                return Err(CloseReason::Unplayable(self.carried.notes().join("; ").into()));
            }
            if self.carried != before {
                return Ok(Verdict::Announce(self.carried.clone()));
            }
        }
        let Some(track) = self.carried.get(sample.frame.track) else { return Ok(Verdict::Drop) };
        let is_video = track.kind() == Kind::Video;
        self.awaits_key &= !(is_video && sample.frame.is_key);
        Ok(if is_video && self.awaits_key { Verdict::Drop } else { Verdict::Pass })
    }
}
