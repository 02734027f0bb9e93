//! What a muxer knows of a stream's subtitles. Their segments are cut as those of the first video or sound are.

use std::sync::Arc;

use weir_media::{Codec, Micros, Sample, Track, timed::Screen};

/// A track stays for as long as its muxer, since a player stalls on a playlist that stops growing.
#[derive(Default)]
pub(super) struct Subtitles(Vec<(Arc<Track>, Screen)>);

impl Subtitles {
    /// `time` is the frame's, on the clock of the segments.
    pub fn push(&mut self, sample: &Sample, time: Micros) {
        for (place, track) in sample.tracks.subtitles().enumerate() {
            match self.0.get_mut(place) {
                Some((known, _)) if **known != *track => *known = track.clone().into(),
                Some(_) => {}
                None => self.0.push((track.clone().into(), Screen::default())),
            }
            if sample.track().codec == Codec::Subtitle && track.id == sample.frame.track {
                self.0[place].1.show(&sample.frame, time);
            }
        }
    }

    pub fn each(&self) -> impl Iterator<Item = (u8, &Arc<Track>, &Screen)> {
        (0..=u8::MAX).zip(&self.0).map(|(place, (track, screen))| (place, track, screen))
    }

    pub fn forget_before(&mut self, time: Micros) {
        self.0.iter_mut().for_each(|(_, screen)| screen.forget_before(time));
    }
}
