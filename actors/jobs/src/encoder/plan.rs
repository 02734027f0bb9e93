//! What is to be encoded, by the first frames of a source.

use weir_media::{Codec, Kind, Tracks};
use weir_protocol::control::{Profile, Resolution};

use super::transcode::Rung;

pub(super) struct Plan {
    /// The source is a rendition as it is, and needs no ffmpeg for that.
    pub copies_original: bool,
    pub rungs: Vec<Rung>,
}

impl Plan {
    pub fn of(profile: &Profile, tracks: &Tracks, picture: Resolution) -> Self {
        let video = tracks.first(Kind::Video).map(|track| track.codec);
        let has_original = profile.has_original || video.is_none();
        let is_fit = video.is_none_or(Codec::has_units)
            && tracks.first(Kind::Audio).is_none_or(|first| first.codec == Codec::Aac);
        let ladder = if video.is_some() { profile.ladder(picture) } else { Vec::new() };
        let unfit = (has_original && !is_fit).then_some(Rung { resolution: picture, is_original: true });
        let scaled = ladder.into_iter().map(|resolution| Rung { resolution, is_original: false });
        Self { copies_original: has_original && is_fit, rungs: unfit.into_iter().chain(scaled).collect() }
    }
}
