//! Which tracks a viewer gets.

use weir_media::{Codec, Kind, Track, Tracks};

use super::{Container, Request, audio_codec};

#[derive(Debug, Clone)]
pub struct Selection {
    pub container: Container,
    /// By kind.
    selectors: [String; 3],
    supported: Option<Vec<Codec>>,
}

impl Selection {
    /// `query` looks a selector up in the URL.
    pub fn new(container: Container, query: impl Fn(&str) -> Option<String>) -> Self {
        Self { container, selectors: Kind::ALL.map(|kind| query(kind.name()).unwrap_or_default()), supported: None }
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

    /// The codec to convert audio to, if the viewer can take only one.
    pub fn audio(&self) -> Option<Codec> {
        let only_supported = self.supported.as_ref().and_then(|supported| {
            let takes = |codec: &Codec| supported.contains(codec);
            [Codec::Aac, Codec::Opus].into_iter().find(takes).filter(|_| takes(&Codec::Aac) != takes(&Codec::Opus))
        });
        match self.container {
            Container::AnnexB => None,
            Container::Webm => Some(Codec::Opus),
            _ => audio_codec(&self.selectors[Kind::Audio as usize]).or(only_supported),
        }
    }

    /// The notes tell of tracks that were wanted and cannot be had.
    pub(super) fn choose(&self, tracks: &Tracks) -> Tracks {
        let (mut chosen, mut notes) = (Vec::new(), tracks.notes().to_vec());
        for kind in Kind::ALL {
            let all: Vec<_> = tracks.all().iter().filter(|track| track.kind() == kind).collect();
            let able: Vec<_> = all.iter().copied().filter(|track| self.obstacle(track).is_none()).collect();
            let selector = self.selectors[kind as usize].to_ascii_lowercase();
            let picked = select(&selector, kind, &able);
            let missed =
                select(&selector, kind, &all).into_iter().filter(|_| picked.is_empty() || able.len() < all.len());
            notes.extend(missed.filter_map(|track| Some(track.left_out(self.obstacle(track)?))));
            chosen.extend(picked.into_iter().cloned());
        }
        Tracks::new(chosen, notes)
    }

    fn obstacle(&self, track: &Track) -> Option<&'static str> {
        let is_unlisted = self.supported.as_ref().is_some_and(|supported| !supported.contains(&track.codec));
        let unsupported = (is_unlisted && track.kind() != Kind::Meta).then_some("the player does not list its codec");
        self.container.obstacle(track).or(unsupported)
    }
}

/// Terms are read in turn: one adds tracks, `!` takes them away, and `|` narrows down what is there.
fn select<'a>(selector: &str, kind: Kind, tracks: &[&'a Track]) -> Vec<&'a Track> {
    let mut chosen: Vec<&Track> = Vec::new();
    for (index, term) in selector.split(',').map(str::trim).enumerate() {
        if index == 0 && term.starts_with(['!', '|']) {
            chosen = tracks.to_vec();
        }
        if let Some(term) = term.strip_prefix('!') {
            let unwanted = matching(term, kind, tracks);
            chosen.retain(|track| !unwanted.contains(track));
        } else if let Some(term) = term.strip_prefix('|') {
            chosen = matching(term, kind, &chosen);
        } else {
            chosen.extend(
                matching(term, kind, tracks).into_iter().filter(|track| !chosen.contains(track)).collect::<Vec<_>>(),
            );
        }
    }
    chosen
}

fn matching<'a>(term: &str, kind: Kind, tracks: &[&'a Track]) -> Vec<&'a Track> {
    // A track's size stands in for its bit rate, which is not known at the start.
    let size = |track: &&Track| (u32::from(track.width) * u32::from(track.height), track.channels);
    let tracks = tracks.iter().copied();
    if let Some((relation, wanted)) =
        term.split_at_checked(1).and_then(|(relation, rest)| Some((relation, area(rest)?)))
    {
        match relation {
            "~" => return tracks.min_by_key(|track| size(track).0.abs_diff(wanted)).into_iter().collect(),
            "<" => return tracks.filter(|track| size(track).0 <= wanted).collect(),
            ">" => return tracks.filter(|track| size(track).0 >= wanted).collect(),
            _ => {}
        }
    }
    match term {
        "all" | "*" => tracks.collect(),
        "" | "auto" if kind == Kind::Meta => tracks.collect(),
        "" | "auto" => tracks.take(1).collect(),
        "maxbps" | "highbps" | "bestbps" | "maxres" | "highres" | "bestres" => {
            tracks.rev().max_by_key(size).into_iter().collect()
        }
        "minbps" | "lowbps" | "worstbps" | "minres" | "lowres" | "worstres" => {
            tracks.min_by_key(size).into_iter().collect()
        }
        _ => {
            let is_named = |track: &&Track| {
                term.parse() == Ok(track.id)
                    || Codec::from_name(term) == Some(track.codec)
                    || term == format!("{}x{}", track.width, track.height)
            };
            tracks.filter(is_named).collect()
        }
    }
}

fn area(resolution: &str) -> Option<u32> {
    let (width, height) = resolution.split_once('x')?;
    // Players send the size of their element, which need not be whole.
    Some((width.parse::<f32>().ok()? * height.parse::<f32>().ok()?) as u32)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_adaptive_players_ask_for_always_leaves_a_picture() {
        let sized =
            |id, width, height| Track { width, height, ..Track::new(id, Codec::Json, Default::default()).unwrap() };
        let tracks = [sized(0, 1280, 720), sized(1, 640, 360), sized(2, 320, 180)];
        for (selector, expected) in [
            ("~427x240", &[2][..]),
            ("~700.5x394", &[1]),
            ("~0x0", &[2]),
            ("<640x360", &[1, 2]),
            (">640x360,|minres", &[1]),
            ("<91000bps,minbps,|~1920x1080", &[2]),
            ("<91000bps,minbps,|maxbps", &[2]),
        ] {
            let chosen = select(selector, Kind::Video, &tracks.each_ref());
            assert_eq!(chosen.iter().map(|track| track.id).collect::<Vec<_>>(), expected, "{selector}");
        }
    }
}
