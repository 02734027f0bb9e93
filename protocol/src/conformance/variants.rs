//! The rules for a multivariant playlist, and what it declares of each media playlist.

use url::Url;

use super::{
    Breach, name_of,
    playlist::{Attributes, Line},
};

/// No server needs more, and each is followed at once.
const MAX_PLAYLISTS: usize = 64;

#[derive(Clone, Default)]
pub struct Declared {
    /// Of a variant that plays it. Unset if there is no multivariant playlist.
    pub variant: Option<Attributes>,
    pub has_independent_segments: bool,
    pub is_subtitles: bool,
}

/// Returns no playlist if it is a media playlist itself.
pub fn read(lines: &[Line<'_>], base: &Url) -> (Vec<(Url, Declared)>, Vec<Breach>) {
    let tagged = |wanted| lines.iter().filter(move |(tag, _)| *tag == wanted).map(|(_, value)| *value);
    let renditions: Vec<_> = tagged("EXT-X-MEDIA").map(Attributes::read).collect();
    let variants: Vec<_> = tagged("EXT-X-STREAM-INF").map(Attributes::read).zip(tagged("")).collect();
    let has_independent_segments = tagged("EXT-X-INDEPENDENT-SEGMENTS").next().is_some();
    let (mut playlists, mut breaches) = (Vec::<(Url, Declared)>::new(), Vec::new());
    for (variant, uri) in &variants {
        let [sounds, subtitles] = ["AUDIO", "SUBTITLES"].map(|kind| {
            let of_kind = renditions.iter().filter(|own| own.text("TYPE") == Some(kind));
            Vec::from_iter(of_kind.filter(|own| own.text("GROUP-ID") == variant.text(kind)))
        });
        let is_video = variant.text("RESOLUTION").is_some();
        let rules = [
            ("a variant has its BANDWIDTH", variant.number("BANDWIDTH").is_some()),
            ("a variant has its CODECS", variant.text("CODECS").is_some()),
            ("a variant with video has its FRAME-RATE", !is_video || variant.number("FRAME-RATE").is_some()),
            ("a variant's group of sounds is listed", variant.text("AUDIO").is_none() || !sounds.is_empty()),
            ("a variant's group of subtitles is listed", variant.text("SUBTITLES").is_none() || !subtitles.is_empty()),
            (
                "subtitles have a LANGUAGE and a URI",
                subtitles.iter().all(|own| own.text("LANGUAGE").and(own.text("URI")).is_some()),
            ),
            ("Opus is spelled Opus", !has_codec(variant, "opus")),
            ("H.265 is declared as hvc1", !has_codec(variant, "hev1")),
        ];
        let name = base.join(uri).map(|url| name_of(&url)).unwrap_or_default();
        breaches.extend(rules.into_iter().filter(|(_, holds)| !holds).map(|(rule, _)| (rule, name.clone())));
        let uris = [*uri].into_iter().chain(sounds.iter().filter_map(|sound| sound.text("URI")));
        let texts = subtitles.iter().filter_map(|own| own.text("URI")).map(|uri| (uri, true));
        for (uri, is_subtitles) in uris.map(|uri| (uri, false)).chain(texts) {
            let url = base.join(uri).ok().filter(|url| playlists.iter().all(|(known, _)| known != url));
            if let Some(url) = url.filter(|_| playlists.len() < MAX_PLAYLISTS) {
                playlists
                    .push((url, Declared { variant: Some(variant.clone()), has_independent_segments, is_subtitles }));
            }
        }
    }
    let any_has = |codec| variants.iter().any(|(variant, _)| has_codec(variant, codec));
    // The rule is for Apple's players, which take no VP8 whatever its sound.
    if (any_has("Opus") || any_has("opus")) && !any_has("mp4a.40") && !any_has("vp8") {
        breaches.push(("AAC is offered beside Opus", "no variant has it".into()));
    }
    (playlists, breaches)
}

pub fn has_codec(variant: &Attributes, start: &str) -> bool {
    variant.text("CODECS").unwrap_or_default().split(',').any(|codec| codec.trim().starts_with(start))
}
