//! Which of a multivariant playlist's variants to play, and with which sounds.

use std::cmp::Reverse;

use url::Url;
use weir_media::{Codec, Kind, Language};

use super::{
    HlsError, Variables,
    lines::{self, Line, attribute, number},
    resolve,
};

const MAX_LISTED: usize = 512;
/// So many are tried before the source counts as broken.
const MAX_VARIANTS: usize = 4;
/// With the video and its metadata, they are what a stream has room for.
const MAX_SOUNDS: usize = 12;

pub struct Presentation {
    /// The best first.
    pub variants: Vec<Variant>,
    pub variables: Variables,
}

pub struct Variant {
    pub url: Url,
    /// The renditions of its audio group, the default first.
    pub sounds: Vec<Sound>,
    /// What is left out.
    pub notes: Vec<String>,
}

#[derive(Clone)]
pub struct Sound {
    /// Unset if it is in the variant's own segments.
    pub url: Option<Url>,
    pub language: Option<Language>,
}

impl Presentation {
    /// `None` for a media playlist.
    pub fn read(url: &Url, playlist: &[u8]) -> Result<Option<Self>, HlsError> {
        let mut described = None;
        let mut listed = Vec::new();
        let mut renditions = Vec::new();
        let mut is_multivariant = false;
        let variables = lines::read(url, playlist, &Variables::default(), |line| {
            match line {
                _ if listed.len() + renditions.len() >= MAX_LISTED => {}
                Line::Tag("EXT-X-STREAM-INF", attributes) => described = Some(attributes.to_owned()),
                Line::Tag("EXT-X-MEDIA", attributes) => renditions.push(attributes.to_owned()),
                Line::Uri(uri) => listed.extend(described.take().map(|attributes| (attributes, uri.to_owned()))),
                Line::Tag(name, _) => is_multivariant |= name == "EXT-X-I-FRAME-STREAM-INF",
            }
            Ok(())
        })?;
        if listed.is_empty() {
            return if is_multivariant || described.is_some() { Err(HlsError::NoVariant) } else { Ok(None) };
        }
        listed.sort_by_cached_key(|(attributes, _)| Reverse(merit(attributes)));
        let read = |(attributes, uri): &(String, String)| Variant::read(url, uri, attributes, &renditions);
        let variants: Vec<_> = listed.iter().flat_map(read).take(MAX_VARIANTS).collect();
        if variants.is_empty() { Err(HlsError::BadUrl) } else { Ok(Some(Self { variants, variables })) }
    }
}

/// A picture that can be read counts most, then that all else can be, and then the rate.
fn merit(attributes: &str) -> (bool, bool, u64) {
    let names = attribute(attributes, "CODECS").unwrap_or_default().split(',').map(str::trim);
    let is_media = |name: &&str| !name.is_empty() && !name.starts_with("wvtt") && !name.starts_with("stpp");
    let kinds: Vec<_> = names.filter(is_media).map(|name| Codec::from_name(name).map(Codec::kind)).collect();
    let has_picture = kinds.is_empty() || kinds.contains(&Some(Kind::Video));
    let is_known = !kinds.contains(&None);
    (has_picture, is_known, attribute(attributes, "BANDWIDTH").and_then(number).unwrap_or(0))
}

impl Variant {
    fn read(base: &Url, uri: &str, attributes: &str, renditions: &[String]) -> Result<Self, HlsError> {
        let url = resolve(base, uri)?;
        let group = |kind| {
            let is_member = move |rendition: &&String| {
                attribute(rendition, "TYPE") == Some(kind)
                    && attribute(attributes, kind).is_some_and(|name| attribute(rendition, "GROUP-ID") == Some(name))
            };
            renditions.iter().filter(is_member)
        };
        let mut notes = Vec::new();
        let mut members: Vec<_> = group("AUDIO").collect();
        members.sort_by_key(|rendition| attribute(rendition, "DEFAULT") != Some("YES"));
        let mut sounds = Vec::<Sound>::new();
        for rendition in members {
            let apart = attribute(rendition, "URI").filter(|uri| !uri.is_empty()).map(|uri| resolve(base, uri));
            let apart = apart.transpose()?.filter(|apart| *apart != url);
            if sounds.len() == MAX_SOUNDS {
                notes.push(format!("audio renditions after the first {MAX_SOUNDS} are left out: there is no room"));
                break;
            }
            if sounds.iter().all(|sound| sound.url != apart) {
                let language = attribute(rendition, "LANGUAGE").and_then(|tag| tag.parse().ok());
                sounds.push(Sound { url: apart, language });
            }
        }
        if group("SUBTITLES").next().is_some() {
            notes.push("the subtitles are left out: they are not pulled from a playlist of their own".into());
        }
        Ok(Self { url, sounds, notes })
    }
}
