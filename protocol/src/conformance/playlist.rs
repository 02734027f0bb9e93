//! Reads playlists.

use std::collections::BTreeMap;

/// A tag's name and its value. A URI has an empty name.
pub type Line<'a> = (&'a str, &'a str);

pub fn lines(text: &str) -> Option<Vec<Line<'_>>> {
    let mut lines = text.lines().map(str::trim).filter(|line| !line.is_empty());
    lines.next().filter(|first| *first == "#EXTM3U")?;
    let lines = lines.filter_map(|line| match line.strip_prefix('#') {
        Some(tag) => tag.starts_with("EXT").then(|| tag.split_once(':').unwrap_or((tag, ""))),
        None => Some(("", line)),
    });
    Some(lines.collect())
}

#[derive(Clone, Default)]
pub struct Attributes(BTreeMap<String, String>);

impl Attributes {
    pub fn read(list: &str) -> Self {
        let mut is_quoted = false;
        let pairs = list.split(|letter| {
            is_quoted ^= letter == '"';
            letter == ',' && !is_quoted
        });
        let pairs = pairs.filter_map(|pair| pair.split_once('='));
        Self(pairs.map(|(name, value)| (name.into(), value.trim_matches('"').into())).collect())
    }

    pub fn text(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    pub fn number(&self, name: &str) -> Option<f64> {
        self.text(name)?.parse().ok()
    }

    pub fn is_set(&self, name: &str) -> bool {
        self.text(name) == Some("YES")
    }
}

#[derive(Clone, Default)]
pub struct Segment {
    /// Unset while only its parts are listed.
    pub uri: Option<String>,
    pub sequence: u64,
    pub discontinuity_sequence: u64,
    pub seconds: f64,
    pub map: Option<String>,
    pub has_date: bool,
    pub is_gap: bool,
    pub is_range: bool,
    pub parts: Vec<Attributes>,
}

#[derive(Default)]
pub struct Playlist {
    /// The last value of each tag.
    pub tags: BTreeMap<String, String>,
    pub segments: Vec<Segment>,
}

impl Playlist {
    pub fn read(lines: &[Line<'_>]) -> Self {
        let mut playlist = Self::default();
        let mut next = Segment::default();
        for &(tag, value) in lines {
            playlist.tags.insert(tag.into(), value.into());
            match tag {
                "EXT-X-MEDIA-SEQUENCE" => next.sequence = value.parse().unwrap_or(0),
                "EXT-X-DISCONTINUITY-SEQUENCE" => next.discontinuity_sequence = value.parse().unwrap_or(0),
                "EXT-X-DISCONTINUITY" => next.discontinuity_sequence = next.discontinuity_sequence.saturating_add(1),
                "EXT-X-MAP" => next.map = Attributes::read(value).text("URI").map(Into::into),
                "EXT-X-PROGRAM-DATE-TIME" => next.has_date = true,
                "EXT-X-GAP" => next.is_gap = true,
                "EXT-X-BYTERANGE" => next.is_range = true,
                "EXT-X-PART" => next.parts.push(Attributes::read(value)),
                "EXTINF" => next.seconds = value.split(',').next().and_then(|text| text.parse().ok()).unwrap_or(0.0),
                "" => {
                    let after = Segment {
                        sequence: next.sequence.saturating_add(1),
                        discontinuity_sequence: next.discontinuity_sequence,
                        map: next.map.clone(),
                        ..Segment::default()
                    };
                    playlist.segments.push(Segment { uri: Some(value.into()), ..std::mem::replace(&mut next, after) });
                }
                _ => {}
            }
        }
        playlist.segments.extend(Some(next).filter(|open| !open.parts.is_empty()));
        playlist
    }

    pub fn tag(&self, name: &str) -> Option<&str> {
        self.tags.get(name).map(String::as_str)
    }

    pub fn attributes(&self, name: &str) -> Attributes {
        Attributes::read(self.tag(name).unwrap_or_default())
    }

    pub fn target(&self) -> Option<f64> {
        self.tag("EXT-X-TARGETDURATION")?.parse::<u32>().ok().map(f64::from)
    }

    pub fn is_over(&self) -> bool {
        self.tag("EXT-X-ENDLIST").is_some()
    }

    pub fn seconds(&self) -> f64 {
        self.segments.iter().map(|segment| segment.seconds).sum()
    }

    pub fn segment(&self, sequence: u64) -> Option<&Segment> {
        self.segments.get(usize::try_from(sequence.checked_sub(self.segments.first()?.sequence)?).ok()?)
    }
}
