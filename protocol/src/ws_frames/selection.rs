//! Which tracks a viewer gets.

use weir_media::{Bitrates, Codec, Kind, Language, Sounds, Track, Tracks};

use super::{Container, Request, audio_codec};

#[derive(Debug, Clone)]
pub struct Selection {
    pub container: Container,
    /// By kind.
    selectors: [String; 3],
    supported: Option<Vec<Codec>>,
    /// What the source has, before any conversion.
    source_audio: Vec<Codec>,
    bitrates: Bitrates,
}

impl Selection {
    /// `query` looks a selector up in the URL.
    pub fn new(container: Container, query: impl Fn(&str) -> Option<String>) -> Self {
        let selectors = Kind::ALL.map(|kind| query(kind.name()).unwrap_or_default());
        Self { container, selectors, supported: None, source_audio: Vec::new(), bitrates: Bitrates::default() }
    }

    pub fn apply(&mut self, request: &Request) {
        match request {
            Request::AskCodecs(supported) => self.supported.clone_from(supported),
            Request::Tracks(selectors, _) => {
                selectors.iter().for_each(|(kind, selector)| self.selectors[*kind as usize].clone_from(selector));
            }
            _ => {}
        }
    }

    /// Calls `bitrates` only if a selector goes by them.
    pub fn measure(&mut self, bitrates: impl FnOnce() -> Bitrates) {
        if self.selectors.iter().any(|selector| selector.to_ascii_lowercase().contains("bps")) {
            self.bitrates = bitrates();
        }
    }

    /// Call it with the tracks of a stream whose audio is not converted.
    pub fn observe(&mut self, source: &Tracks) {
        self.source_audio.clear();
        self.source_audio
            .extend(source.all().iter().map(|track| track.codec).filter(|codec| codec.kind() == Kind::Audio));
    }

    /// The codec to convert audio to, if the viewer can take only one, or none that the source has.
    pub fn audio(&self) -> Option<Codec> {
        let selector = &self.selectors[Kind::Audio as usize];
        let lists = |codec| self.supported.as_ref().is_none_or(|supported| supported.contains(&codec));
        let takes = |codec: &Codec| match (self.container, codec) {
            (Container::Mp4, codec) if codec.is_pcm() => false,
            // A player of MP4 that names no codecs is taken for Chromium, which takes no other audio in it.
            (Container::Mp4, _) if self.supported.is_none() => {
                matches!(codec, Codec::Aac | Codec::Opus) || Codec::from_name(selector) == Some(*codec)
            }
            _ => lists(*codec),
        };
        let is_needed = match self.source_audio.iter().find(|codec| takes(codec)) {
            Some(Codec::Aac | Codec::Opus) => lists(Codec::Aac) != lists(Codec::Opus),
            Some(_) => false,
            None => !self.source_audio.is_empty() && selector != "none",
        };
        let listed = [Codec::Aac, Codec::Opus].into_iter().find(|codec| is_needed && lists(*codec));
        match self.container {
            Container::AnnexB => None,
            Container::Webm => Some(Codec::Opus),
            _ => audio_codec(selector).or(listed),
        }
    }

    /// The notes tell of tracks that were wanted and cannot be had.
    pub(super) fn choose(&self, tracks: &Tracks) -> Tracks {
        let mut chosen = Vec::new();
        let mut notes = tracks.notes().to_vec();
        for kind in Kind::ALL {
            let all: Vec<_> = tracks.of_kind(kind).collect();
            let able: Vec<_> = all.iter().copied().filter(|track| self.why_unsupported(track).is_none()).collect();
            let selector = self.selectors[kind as usize].to_ascii_lowercase();
            let picked = select(&selector, kind, &able, &self.bitrates);
            let language = selector.parse().ok().filter(|_| kind == Kind::Audio && selector != "all");
            if let Some(language) = language.filter(|_| picked.is_empty() && Codec::from_name(&selector).is_none()) {
                notes.extend(Sounds::In(language).why_missing(tracks));
            }
            let missed = select(&selector, kind, &all, &self.bitrates)
                .into_iter()
                .filter(|_| kind != Kind::Meta && (picked.is_empty() || able.len() < all.len()));
            notes.extend(missed.filter_map(|track| Some(track.left_out(self.why_unsupported(track)?))));
            chosen.extend(picked.into_iter().cloned());
        }
        Tracks::new(chosen, notes)
    }

    /// Whether it is metadata that the viewer wants, and that its container has no place for.
    pub(super) fn tells(&self, track: &Track, tracks: &Tracks) -> bool {
        let selector = self.selectors[Kind::Meta as usize].to_ascii_lowercase();
        let all: Vec<_> = tracks.of_kind(Kind::Meta).collect();
        self.container != Container::Raw && select(&selector, Kind::Meta, &all, &self.bitrates).contains(&track)
    }

    fn why_unsupported(&self, track: &Track) -> Option<&'static str> {
        let is_unlisted = self.supported.as_ref().is_some_and(|supported| !supported.contains(&track.codec));
        let unsupported = (is_unlisted && track.kind() != Kind::Meta).then_some("the player does not list its codec");
        self.container.why_unsupported(track).or(unsupported)
    }
}

/// Terms are read in turn: one adds tracks, `!` takes them away, and `|` narrows down what is there.
fn select<'a>(selector: &str, kind: Kind, tracks: &[&'a Track], bitrates: &Bitrates) -> Vec<&'a Track> {
    let mut chosen: Vec<&Track> = Vec::new();
    for (index, term) in selector.split(',').map(str::trim).enumerate() {
        if index == 0 && term.starts_with(['!', '|']) {
            chosen = tracks.to_vec();
        }
        if let Some(term) = term.strip_prefix('!') {
            let unwanted = matching(term, kind, tracks, bitrates);
            chosen.retain(|track| !unwanted.contains(track));
        } else if let Some(term) = term.strip_prefix('|') {
            chosen = matching(term, kind, &chosen, bitrates);
        } else {
            chosen.extend(
                matching(term, kind, tracks, bitrates)
                    .into_iter()
                    .filter(|track| !chosen.contains(track))
                    .collect::<Vec<_>>(),
            );
        }
    }
    chosen
}

fn matching<'a>(term: &str, kind: Kind, tracks: &[&'a Track], bitrates: &Bitrates) -> Vec<&'a Track> {
    let size = |track: &&Track| (u64::from(track.width) * u64::from(track.height), track.channels);
    // Until they are measured, the larger picture is taken to have the higher rate.
    let are_measured = tracks.iter().all(|track| bitrates.of(track.id).is_some());
    let rate = |track: &&Track| (bitrates.of(track.id).filter(|_| are_measured), size(track));
    let tracks = tracks.iter().copied();
    if let Some((relation, rest)) = term.split_at_checked(1).filter(|_| term.starts_with(['~', '<', '>'])) {
        if let Some(wanted) = area(rest) {
            return related(relation, wanted, tracks, |track| Some(size(&track).0));
        }
        if let Some(wanted) = bits_per_second(rest) {
            return related(relation, wanted, tracks, |track| bitrates.of(track.id));
        }
    }
    match term {
        "all" | "*" => tracks.collect(),
        "" | "auto" if kind == Kind::Meta => tracks.collect(),
        "" | "auto" => tracks.take(1).collect(),
        "maxbps" | "highbps" | "bestbps" => tracks.rev().max_by_key(rate).into_iter().collect(),
        "minbps" | "lowbps" | "worstbps" => tracks.min_by_key(rate).into_iter().collect(),
        "maxres" | "highres" | "bestres" => tracks.rev().max_by_key(size).into_iter().collect(),
        "minres" | "lowres" | "worstres" => tracks.min_by_key(size).into_iter().collect(),
        _ => {
            let is_named = |track: &&Track| {
                term.parse() == Ok(track.id)
                    || Codec::from_name(term) == Some(track.codec)
                    || term.parse().is_ok_and(|wanted: Language| track.language.is_some_and(|own| own.is(wanted)))
                    || term == format!("{}x{}", track.width, track.height)
            };
            tracks.filter(is_named).collect()
        }
    }
}

/// A track whose figure is unknown is within any bound, so that a stream which has just begun still plays.
fn related<'a>(
    relation: &str,
    wanted: u64,
    tracks: impl Iterator<Item = &'a Track>,
    figure: impl Fn(&Track) -> Option<u64>,
) -> Vec<&'a Track> {
    let distance = |track: &&Track| figure(track).map_or(u64::MAX, |figure| figure.abs_diff(wanted));
    match relation {
        "<" => tracks.filter(|track| figure(track).is_none_or(|figure| figure <= wanted)).collect(),
        ">" => tracks.filter(|track| figure(track).is_none_or(|figure| figure >= wanted)).collect(),
        _ => tracks.min_by_key(distance).into_iter().collect(),
    }
}

fn area(resolution: &str) -> Option<u64> {
    let (width, height) = resolution.split_once('x')?;
    // Players send the size of their element, which need not be whole.
    Some((width.parse::<f64>().ok()? * height.parse::<f64>().ok()?) as u64)
}

fn bits_per_second(rate: &str) -> Option<u64> {
    let mut units = [("kbps", 1e3), ("mbps", 1e6), ("bps", 1.0)].into_iter();
    units.find_map(|(unit, factor)| Some((rate.strip_suffix(unit)?.parse::<f64>().ok()? * factor) as u64))
}

#[cfg(test)]
mod tests {
    use weir_media::{Frame, SECOND};

    use super::*;

    fn check(bitrates: &Bitrates, cases: &[(&str, &[u8])]) {
        let sized =
            |id, width, height| Track { width, height, ..Track::new(id, Codec::Json, Default::default()).unwrap() };
        let tracks = [sized(0, 1280, 720), sized(1, 640, 360), sized(2, 320, 180)];
        for (selector, expected) in cases {
            let chosen = select(selector, Kind::Video, &tracks.each_ref(), bitrates);
            assert_eq!(&chosen.iter().map(|track| track.id).collect::<Vec<_>>(), expected, "{selector}");
        }
    }

    #[test]
    fn a_size_is_a_bound_or_the_nearest() {
        check(
            &Bitrates::default(),
            &[
                ("~427x240", &[2]),
                ("~700.5x394", &[1]),
                ("~0x0", &[2]),
                ("<640x360", &[1, 2]),
                (">640x360,|minres", &[1]),
            ],
        );
    }

    #[test]
    fn a_bit_rate_goes_by_what_was_measured_and_not_by_size() {
        let second = |(track, bits): (u8, usize)| Frame {
            track,
            dts: 0,
            cts_offset: 0,
            duration: SECOND,
            is_key: true,
            is_hidden: false,
            data: vec![0; bits / 8].into(),
        };
        let measured = Bitrates::measure([(0, 400_000), (1, 2_000_000), (2, 80_000)].into_iter().map(second));
        check(
            &measured,
            &[
                ("maxbps", &[1]),
                ("maxres", &[0]),
                ("<400000bps", &[0, 2]),
                (">0.5mbps", &[1]),
                ("~300kbps", &[0]),
                ("<500kbps,minbps,|maxbps", &[0]),
                ("<9kbps,minbps,|~1920x1080", &[2]),
                ("<9kbps", &[]),
                ("<fastbps", &[]),
            ],
        );
    }

    #[test]
    fn before_rates_are_measured_a_selector_by_rate_still_leaves_a_picture() {
        check(&Bitrates::default(), &[("maxbps", &[0]), ("<9kbps,|minbps", &[2]), ("~1mbps", &[0])]);
    }
}
