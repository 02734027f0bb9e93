//! Common Media Client Data (CTA-5004): what players report of their playback. Only bounded numbers are kept of it.

use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

pub const PARAMETER: &str = "CMCD";
pub const HEADERS: [&str; 4] = ["cmcd-request", "cmcd-object", "cmcd-status", "cmcd-session"];
/// A longer text is passed over.
const MAX_BYTES: usize = 4096;
const MAX_KILOBITS: u32 = 10_000_000;
const MAX_BUFFER_MILLIS: u32 = 3_600_000;
const MAX_START_MILLIS: u32 = 60_000;
const MAX_STALLS: u32 = 1_000_000;
/// A player flags one stall in a request for each of its tracks.
const SAME_STALL: Duration = Duration::from_secs(2);
/// For this long after a stall, a viewer counts as stalling.
const STALLING_FOR: Duration = Duration::from_secs(60);

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Figures {
    /// `mtp` and `br`, in kbit/s.
    pub throughput: Option<u32>,
    pub bitrate: Option<u32>,
    /// `bl` and `msd`, in milliseconds.
    pub buffer: Option<u32>,
    pub start_delay: Option<u32>,
    /// `bsa`, the player's own count.
    counted_stalls: Option<u32>,
    /// How often it has sent `bs`.
    flagged_stalls: u32,
    has_stalled: bool,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
enum Object {
    /// With a picture, or the player does not say.
    #[default]
    Main,
    Sound,
    /// A playlist, a key, subtitles or the like.
    Other,
}

/// What one request or message says.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Report {
    figures: Figures,
    object: Object,
}

impl Report {
    /// Reads the query's value, or the headers' values. `None` if they have nothing of use.
    pub fn parse<'a>(texts: impl IntoIterator<Item = &'a str>) -> Option<Self> {
        let mut report = Self::default();
        let Self { figures, object } = &mut report;
        for text in texts.into_iter().filter(|text| text.len() <= MAX_BYTES) {
            for (key, value) in members(text).map(|member| member.split_once('=').unwrap_or((member, "?1"))) {
                match key {
                    "mtp" => figures.throughput = number(value, MAX_KILOBITS),
                    "br" => figures.bitrate = number(value, MAX_KILOBITS),
                    "bl" => figures.buffer = number(value, MAX_BUFFER_MILLIS),
                    "msd" => figures.start_delay = number(value, MAX_START_MILLIS),
                    "bsa" => figures.counted_stalls = number(value, MAX_STALLS),
                    "bs" => figures.has_stalled = ["?1", "true"].contains(&value),
                    "ot" if value == "a" => *object = Object::Sound,
                    "ot" if value != "v" && value != "av" => *object = Object::Other,
                    _ => {}
                }
            }
        }
        (report.figures != Figures::default()).then_some(report)
    }
}

/// A comma within quotes parts nothing.
fn members(text: &str) -> impl Iterator<Item = &str> {
    let (mut is_quoted, mut is_escaped) = (false, false);
    let parts = move |letter: char| {
        is_quoted ^= letter == '"' && !is_escaped;
        is_escaped = is_quoted && letter == '\\' && !is_escaped;
        letter == ',' && !is_quoted
    };
    text.split(parts).map(str::trim)
}

/// Version 2 writes a list such as `(3000;v 128;a)`, of which the video's counts.
fn number(value: &str, most: u32) -> Option<u32> {
    let mut items = value.trim_matches(['(', ')']).split(' ');
    let item = items.clone().find(|item| item.ends_with(";v")).or(items.next())?;
    let number = item.split(';').next()?.parse::<f64>().ok().filter(|number| *number >= 0.0)?;
    Some((number as u32).min(most))
}

/// What one viewer has reported so far.
#[derive(Debug, Clone, Default)]
pub struct Playback {
    pub figures: Figures,
    stalled_at: Option<Instant>,
    has_picture: bool,
}

impl Playback {
    pub fn hear(&mut self, Report { mut figures, object }: Report, now: Instant) {
        self.has_picture |= object == Object::Main && figures.bitrate.is_some();
        if object == Object::Other || object == Object::Sound && self.has_picture {
            figures.bitrate = None;
        }
        if object == Object::Sound && self.has_picture {
            figures.buffer = None;
        }
        let is_new = self.stalled_at.is_none_or(|time| now - time >= SAME_STALL);
        self.add(Figures { flagged_stalls: (figures.has_stalled && is_new).into(), ..figures }, now);
    }

    /// What to tell the node that lists the viewer. Each stall is told once.
    pub fn take_news(&mut self) -> Figures {
        let told = Figures { flagged_stalls: 0, has_stalled: false, ..self.figures };
        std::mem::replace(&mut self.figures, told)
    }

    pub fn add(&mut self, news: Figures, now: Instant) {
        let known = self.figures;
        self.figures = Figures {
            throughput: news.throughput.or(known.throughput),
            bitrate: news.bitrate.or(known.bitrate),
            buffer: news.buffer.or(known.buffer),
            start_delay: known.start_delay.or(news.start_delay),
            counted_stalls: known.counted_stalls.max(news.counted_stalls),
            flagged_stalls: known.flagged_stalls.saturating_add(news.flagged_stalls).min(MAX_STALLS),
            has_stalled: known.has_stalled || news.has_stalled,
        };
        if news.has_stalled {
            self.stalled_at = Some(now);
        }
    }

    pub fn stalls(&self) -> u32 {
        self.figures.counted_stalls.unwrap_or(self.figures.flagged_stalls)
    }

    pub fn is_stalling(&self, now: Instant) -> bool {
        self.stalled_at.is_some_and(|time| now - time < STALLING_FOR)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_versions_are_read_and_quoted_text_is_no_key() {
        let figures = |text| Report::parse([text]).map(|report| report.figures);
        let first = figures(r#"bl=21300,br=3200,bs,cid="a\",mtp=1,",mtp=48100,ot=v"#).unwrap();
        assert_eq!((first.buffer, first.bitrate, first.throughput), (Some(21300), Some(3200), Some(48100)));
        assert_eq!(figures("bl=(21300),br=(128;a 3200;v),bs,mtp=(48100),v=2"), Some(first));
        assert_eq!(figures(r#"sid="a,bs",bs=?0,bl=-1,br=NaN"#), None);
    }

    #[test]
    fn a_stall_counts_once_over_tracks_and_nodes_and_is_forgotten() {
        let start = Instant::now();
        let at = |seconds| start + Duration::from_secs(seconds);
        let (mut edge, mut home) = (Playback::default(), Playback::default());
        for (second, text) in [(0, "br=900,bl=0,bs,ot=v"), (1, "br=64,bl=500,bs,ot=a"), (4, "mtp=300"), (9, "bs")] {
            edge.hear(Report::parse([text]).unwrap(), at(second));
            home.add(edge.take_news(), at(second));
        }
        assert_eq!((home.stalls(), home.figures.bitrate, home.figures.buffer), (2, Some(900), Some(0)));
        home.add(edge.take_news(), at(60));
        assert!(home.is_stalling(at(68)) && !home.is_stalling(at(69)));
    }

    #[test]
    fn whatever_a_client_writes_stays_within_bounds() {
        let mut rng = fastrand::Rng::with_seed(1);
        let pieces =
            ["bl=", "msd=", "mtp=", "bsa=", "bs", ",", "\"", "\\", "(", ")", ";v", " ", "9e99", "inf", "-", "7", "é"];
        let mut playback = Playback::default();
        for _ in 0..20_000 {
            let text: String = (0..rng.usize(..10)).map(|_| rng.choice(pieces).unwrap()).collect();
            if let Some(report) = Report::parse([text.as_str()]) {
                playback.hear(report, Instant::now());
            }
            let Figures { throughput, buffer, start_delay, .. } = playback.figures;
            assert!(throughput <= Some(MAX_KILOBITS) && buffer <= Some(MAX_BUFFER_MILLIS), "{text}");
            assert!(start_delay <= Some(MAX_START_MILLIS) && playback.stalls() <= MAX_STALLS, "{text}");
        }
    }
}
