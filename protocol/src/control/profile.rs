//! What an application asks to be made of a channel.

use std::fmt;

use serde::{Deserialize, Serialize};

const ORIGINAL: &str = "ORIGINAL";
const AUDIO: &str = "AUDIO";
const MAX_RESOLUTIONS: usize = 8;
const MAX_SIDE: u32 = 8192;
const MAX_FPS: u32 = 240;
const MAX_KBPS: u32 = 1_000_000;

fn number(text: &str, most: u32) -> Option<u32> {
    text.trim().parse().ok().filter(|number| (1..=most).contains(number))
}

fn size(text: &str) -> Option<(u32, u32)> {
    let (width, height) = text.split_once(['x', 'X'])?;
    number(width, MAX_SIDE).zip(number(height, MAX_SIDE))
}

/// `WxH-FPS~KBPS`, whose last two parts are optional. The default stands for no picture.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Resolution {
    pub width: u32,
    pub height: u32,
    pub fps: Option<u32>,
    pub kbps: Option<u32>,
}

impl Resolution {
    pub fn parse(text: &str) -> Option<Self> {
        fn optional(text: &str, mark: char, most: u32) -> Option<(&str, Option<u32>)> {
            text.split_once(mark).map_or(Some((text, None)), |(rest, value)| Some((rest, Some(number(value, most)?))))
        }
        let (text, kbps) = optional(text, '~', MAX_KBPS)?;
        let (text, fps) = optional(text, '-', MAX_FPS)?;
        size(text).map(|(width, height)| Self { width, height, fps, kbps })
    }

    /// The source's picture, as large as fits in this one, at no more than its frame rate. Sides are even.
    fn fit(self, source: Self) -> Self {
        let width = self.width.next_multiple_of(2);
        let height = self.height.next_multiple_of(2);
        let scaled = |side: u32, to: u32, from: u32| (side * to).div_ceil(from.max(1)).max(1).next_multiple_of(2);
        let fitting_width = scaled(source.width, height, source.height);
        let fitting_height = scaled(source.height, width, source.width);
        let (width, height) =
            if fitting_height > height { (fitting_width.min(width), height) } else { (width, fitting_height) };
        Self { width, height, fps: self.fps.into_iter().chain(source.fps).min(), kbps: self.kbps }
    }

    /// For a master playlist: its limit with the audio, or else a guess.
    pub fn bits_per_second(self) -> u64 {
        let guess = u64::from(self.width) * u64::from(self.height) * u64::from(self.fps.unwrap_or(30)) / 10;
        self.kbps.map_or(guess, |kbps| u64::from(kbps) * 1100) + 160_000
    }
}

impl fmt::Display for Resolution {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}x{}", self.width, self.height)?;
        [('-', self.fps), ('~', self.kbps)]
            .into_iter()
            .try_for_each(|(mark, value)| value.map_or(Ok(()), |value| write!(f, "{mark}{value}")))
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Previews {
    pub width: u32,
    pub height: u32,
    pub seconds: u32,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Profile {
    pub has_original: bool,
    pub resolutions: Vec<Resolution>,
    /// Players are also offered the sound alone.
    #[serde(default)]
    pub has_sound_rung: bool,
    pub record: bool,
    pub previews: Option<Previews>,
}

impl Profile {
    /// What cannot be read is left out. With no resolution left, the original is kept.
    pub fn parse(resolutions: &str, record: &str, previews: &str) -> Self {
        let listed: Vec<_> = resolutions.split(',').filter_map(Resolution::parse).take(MAX_RESOLUTIONS).collect();
        let previews =
            previews.split_once(',').and_then(|(picture, seconds)| size(picture).zip(number(seconds, 86_400)));
        let has = |word| resolutions.split(',').any(|entry| entry.trim().eq_ignore_ascii_case(word));
        Self {
            has_original: listed.is_empty() || has(ORIGINAL),
            has_sound_rung: has(AUDIO),
            resolutions: listed,
            record: record.trim().eq_ignore_ascii_case("true"),
            previews: previews.map(|((width, height), seconds)| Previews { width, height, seconds }),
        }
    }

    /// Whether [`Profile::parse`] leaves nothing out of these resolutions.
    pub fn takes_all(resolutions: &str) -> bool {
        let entries = resolutions.split(',').map(str::trim);
        let sizes: Vec<_> =
            entries.filter(|entry| ![ORIGINAL, AUDIO].contains(&&*entry.to_ascii_uppercase())).collect();
        sizes.len() <= MAX_RESOLUTIONS && sizes.into_iter().all(|size| Resolution::parse(size).is_some())
    }

    pub fn resolutions_text(&self) -> String {
        let original = self.has_original.then(|| ORIGINAL.into());
        let sizes = self.resolutions.iter().map(ToString::to_string);
        original.into_iter().chain(sizes).chain(self.has_sound_rung.then(|| AUDIO.into())).collect::<Vec<_>>().join(",")
    }

    pub fn previews_text(&self) -> String {
        self.previews
            .map_or("False".into(), |Previews { width, height, seconds }| format!("{width}x{height},{seconds}"))
    }

    /// What to encode beside the original: every resolution that the source reaches, or else the closest.
    pub fn ladder(&self, source: Resolution) -> Vec<Resolution> {
        let fitted = self.resolutions.iter().map(|resolution| resolution.fit(source));
        let is_reached = |rung: &Resolution| {
            rung.width <= source.width.next_multiple_of(2) && rung.height <= source.height.next_multiple_of(2)
        };
        let mut ladder = Vec::new();
        for rung in fitted.clone().filter(is_reached) {
            if !(ladder.contains(&rung) || self.has_original && rung == source) {
                ladder.push(rung);
            }
        }
        if ladder.is_empty() && !self.has_original {
            ladder.extend(fitted.min_by_key(|rung| (rung.width * rung.height, rung.fps)));
        }
        ladder
    }
}
