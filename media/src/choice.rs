//! Which of a stream's tracks a face carries.

use std::cmp::Reverse;

use crate::{Kind, Language, Track, Tracks};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Sounds {
    #[default]
    First,
    All,
    /// The first in this language. While the stream has none, the first of all.
    In(Language),
}

impl Sounds {
    /// `asked` is a viewer's `audio` parameter.
    pub fn unless_asked(self, asked: Option<&str>) -> Result<Self, String> {
        match asked.map(str::trim) {
            None | Some("" | "auto") => Ok(self),
            Some(code) => code.parse().map(Self::In).map_err(|fix| format!("audio: {fix}")),
        }
    }

    /// Why the stream cannot give them, if it cannot.
    pub fn why_missing(self, tracks: &Tracks) -> Option<String> {
        let Self::In(wanted) = self else { return None };
        let sounds = tracks.of_kind(Kind::Audio);
        if sounds.clone().any(|track| !self.is_foreign(track)) {
            return None;
        }
        let known: Vec<_> = sounds.filter_map(|track| track.language.as_ref().map(Language::as_str)).collect();
        let known =
            if known.is_empty() { "it names no language".into() } else { format!("it has {}", known.join(", ")) };
        Some(format!("the stream has no sound in {wanted}; {known}"))
    }

    fn is_foreign(self, track: &Track) -> bool {
        matches!(self, Self::In(wanted) if !track.language.is_some_and(|language| language.is(wanted)))
    }
}

impl Tracks {
    /// For a face with one video and one audio track.
    pub fn pair(&self, why_unsupported: impl Fn(&Track) -> Option<&'static str>) -> Self {
        self.choose(Sounds::First, why_unsupported)
    }

    /// The largest video that is supported, with sound and metadata. Common audio goes before any other. The notes then
    /// tell of the video and audio that is left out.
    pub fn choose(&self, sounds: Sounds, why_unsupported: impl Fn(&Track) -> Option<&'static str>) -> Self {
        let mut chosen = Vec::<Track>::new();
        let mut notes = self.notes().to_vec();
        notes.extend(sounds.why_missing(self));
        let mut tracks: Vec<_> = self.all().iter().filter(|track| track.kind() != Kind::Meta).collect();
        tracks.sort_by_key(|track| {
            let is_audio = track.kind() == Kind::Audio;
            (is_audio && sounds.is_foreign(track), is_audio && !track.codec.is_common_audio(), Reverse(track.pixels()))
        });
        for track in tracks {
            let is_limited = track.kind() == Kind::Video || sounds != Sounds::All;
            let is_second = is_limited && chosen.iter().any(|first| first.kind() == track.kind());
            match why_unsupported(track).or(is_second.then_some("only one track of a kind fits")) {
                Some(_) if is_second && track.kind() == Kind::Audio && sounds.is_foreign(track) => {}
                Some(why) => notes.push(track.left_out(why)),
                None => chosen.push(track.clone()),
            }
        }
        if !chosen.is_empty() {
            chosen.extend(self.of_kind(Kind::Meta).filter(|track| why_unsupported(track).is_none()).cloned());
        }
        Self::new(chosen, notes)
    }
}
