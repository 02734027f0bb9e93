//! What the faces' paths name. A stream's name is given back as it came, URL-encoded.

use crate::{
    control::Name,
    dash::Reader,
    encryption::{ContentKey, KeyId, Scheme},
    hls::{DatedName, FileName, Format, Prefix, Rendition, Variant},
    recordings::{MediaName, RecordingId},
    ws_frames::Container,
};

#[derive(Clone, Copy)]
pub enum HlsFile {
    /// With the key that it is encrypted with.
    Named(Option<KeyId>, FileName),
    Key(KeyId),
}

/// The stream and the file.
pub fn hls(path: &str) -> Option<(&str, HlsFile)> {
    let (stream, name) = path.strip_prefix("/hls/")?.rsplit_once('/')?;
    let (key, name) = match KeyId::split(name) {
        (Some(key), ContentKey::SUFFIX) => return Some((stream, HlsFile::Key(key))),
        other => other,
    };
    // `{channel}/{id}/master.m3u8` may be a stored file.
    let is_publish = || {
        stream
            .split_once('/')
            .is_some_and(|(channel, id)| channel.parse::<Name>().is_ok() && id.parse::<Name>().is_ok())
    };
    let is_stored = |file: &FileName| match file {
        FileName::Master => is_publish(),
        // Stored files come back under their stream's encoded name if they turn out to be live.
        FileName::Live | FileName::LiveSegment(_) => !stream.ends_with("%2Flive.m3u8"),
        _ => false,
    };
    let file = FileName::parse(name)
        .filter(|file| !is_stored(file) && (key.is_none() || file.is_media() && !file.is_text()))?;
    Some((stream, HlsFile::Named(key, file)))
}

#[derive(Clone, Copy)]
pub enum DashFile {
    /// `manifest.mpd`. It sends its player on to one of the next kind, so that the player's format never changes.
    First,
    Manifest(Format),
    /// With shared URLs. A template has no room for each segment's signature, so the player is sent on to that.
    Segment(Prefix, Variant, DatedName),
}

/// The stream and the file.
pub fn dash(path: &str) -> Option<(&str, DashFile)> {
    let (stream, name) = path.strip_prefix("/dash/")?.rsplit_once('/')?;
    let (key, name) = KeyId::split(name);
    let file = match (name.strip_suffix(".mpd"), FileName::parse(name)) {
        (Some("manifest"), _) => DashFile::First,
        (Some(format), _) => {
            DashFile::Manifest(Format::parse(format).filter(|own| matches!(own, Format::Cmaf { .. }))?)
        }
        (_, Some(FileName::Dated(variant, name))) => DashFile::Segment(Prefix(key), variant, name),
        _ => return None,
    };
    Some((stream, file))
}

/// The stream whose ClearKey licenses are asked for.
pub fn license(path: &str) -> Option<&str> {
    path.strip_prefix("/dash/")?.strip_suffix("/license")
}

/// A file that lists others.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum RecordingList {
    /// `index.m3u8`, which is one of the next two.
    Index,
    Multivariant,
    /// Of MPEG-TS, or of one track in CMAF.
    Playlist(Option<Rendition>),
    Manifest(Reader),
}

pub enum RecordingFile {
    List(RecordingList),
    Manifest,
    Media(Option<KeyId>, MediaName),
    Key(KeyId),
    Mp4,
}

impl RecordingFile {
    /// Whether a recording has this file while it is encrypted.
    pub fn goes_with(&self, scheme: Scheme) -> bool {
        match self {
            Self::Manifest => scheme == Scheme::Cbcs,
            Self::Media(_, MediaName::Ts(..)) => scheme == Scheme::Aes128,
            _ => true,
        }
    }
}

pub fn recording(path: &str) -> Option<(RecordingId, RecordingFile)> {
    let path = path.strip_prefix("/recordings/")?;
    let (id, file) = match path.split_once('/') {
        Some((id, "index.m3u8")) => (id, RecordingFile::List(RecordingList::Index)),
        Some((id, "manifest.mpd")) => (id, RecordingFile::Manifest),
        Some((id, name)) if let Some(stem) = name.strip_suffix(".m3u8") => {
            (id, RecordingFile::List(RecordingList::Playlist(Some(Rendition::parse(stem)?))))
        }
        Some((id, name)) => match KeyId::split(name) {
            (Some(key), ContentKey::SUFFIX) => (id, RecordingFile::Key(key)),
            (key, name) => (id, RecordingFile::Media(key, MediaName::parse(name)?)),
        },
        None => (path.strip_suffix(".mp4")?, RecordingFile::Mp4),
    };
    Some((id.parse().ok()?, file))
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum RecorderAction {
    Publish,
    Receive,
    /// Gets the stream's beginning in one message.
    Probe,
}

/// The channel, the key and the action.
pub fn recorder(path: &str) -> Option<(&str, &str, RecorderAction)> {
    let ["", channel, key, action] = path.split('/').collect::<Vec<_>>()[..] else { return None };
    let action = match action {
        "publish" => RecorderAction::Publish,
        "receive" | "receive-clear-cache" => RecorderAction::Receive,
        "probe" => RecorderAction::Probe,
        _ => return None,
    };
    Some((channel, key, action))
}

pub enum FramesRoute<'a> {
    Description(&'a str),
    Media(&'a str, Container),
}

pub fn frames(path: &str) -> Option<FramesRoute<'_>> {
    let (name, suffix) = path.strip_prefix('/')?.rsplit_once('.')?;
    match name.strip_prefix("json_").filter(|_| suffix == "js") {
        Some(name) => Some(FramesRoute::Description(name)),
        None => Container::from_suffix(suffix).map(|container| FramesRoute::Media(name, container)),
    }
}

/// The stream and the suffix of `/{stream}.{suffix}`, outside the folders of stored files.
pub fn body(path: &str) -> Option<(&str, &str)> {
    let is_stored = path.starts_with("/hls/") || path.starts_with("/img-preview/");
    path.strip_prefix('/').filter(|_| !is_stored)?.rsplit_once('.')
}

/// The stream of `/{stream}.jpg`.
pub fn picture(path: &str) -> Option<&str> {
    body(path).filter(|(_, suffix)| *suffix == "jpg").map(|(stream, _)| stream)
}
