//! Another server's playlists, as a player reads them.

use std::{ops::Range, time::Duration};

use aes::cipher::{BlockDecryptMut, KeyIvInit, block_padding::Pkcs7};
use m3u8_rs::{AlternativeMediaType, ByteRange, KeyMethod, MasterPlaylist, MediaPlaylist, Playlist};
use url::Url;

/// A live playlist is joined this many segments before its end.
const HOLD_BACK: usize = 3;

/// None quotes a URL, which may hold a key.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum HlsError {
    #[error("the URL does not give an HLS playlist")]
    NotAPlaylist,
    #[error("the playlist names a URL that is neither http nor https")]
    BadUrl,
    #[error("the playlist has no variant")]
    NoVariant,
    #[error("the segments are encrypted with something other than AES-128")]
    Encrypted,
    #[error("a segment cannot be decrypted with its key")]
    WrongKey,
    #[error("the playlist has started anew")]
    Restarted,
    #[error("the playlist has ended")]
    Ended,
}

#[derive(Clone, PartialEq, Eq)]
pub struct Resource {
    pub url: Url,
    pub range: Option<Range<u64>>,
}

#[derive(Clone)]
pub struct Encryption {
    pub key_url: Url,
    iv: u128,
}

impl Encryption {
    pub fn decrypt(&self, key: &[u8], data: &mut Vec<u8>) -> Result<(), HlsError> {
        let decryptor = cbc::Decryptor::<aes::Aes128>::new_from_slices(key, &self.iv.to_be_bytes());
        let plain = decryptor.map_err(|_| HlsError::WrongKey)?.decrypt_padded_mut::<Pkcs7>(data);
        let length = plain.map_err(|_| HlsError::WrongKey)?.len();
        data.truncate(length);
        Ok(())
    }
}

pub struct Segment {
    pub media: Resource,
    /// Set if it is MP4.
    pub init: Option<Resource>,
    pub encryption: Option<Encryption>,
    pub discontinuity_sequence: u64,
    /// It does not go on from the segment that was taken before it.
    pub is_break: bool,
}

/// Where a playlist or a redirect leads. It can name no local file.
pub fn resolve(base: &Url, reference: &str) -> Result<Url, HlsError> {
    base.join(reference.trim()).ok().filter(|url| matches!(url.scheme(), "http" | "https")).ok_or(HlsError::BadUrl)
}

fn parse(bytes: &[u8]) -> Result<Playlist, HlsError> {
    // The parser panics on bytes that are not text, and drops a last line that has no end.
    let text = format!("{}\n", String::from_utf8_lossy(bytes).trim_start_matches('\u{feff}').trim());
    m3u8_rs::parse_playlist_res(text.as_bytes()).map_err(|_| HlsError::NotAPlaylist)
}

/// The media playlists to read: that of the best variant, and that of its audio if it is apart.
pub fn renditions(url: &Url, playlist: &[u8]) -> Result<(Url, Option<Url>), HlsError> {
    let Playlist::MasterPlaylist(MasterPlaylist { variants, alternatives, .. }) = parse(playlist)? else {
        return Ok((url.clone(), None));
    };
    let playable = variants.iter().filter(|variant| !variant.is_i_frame);
    let best = playable.max_by_key(|variant| variant.bandwidth).ok_or(HlsError::NoVariant)?;
    let group = alternatives.iter().filter(|media| {
        media.media_type == AlternativeMediaType::Audio && Some(&media.group_id) == best.audio.as_ref()
    });
    let audio = group.min_by_key(|media| !media.default).and_then(|media| media.uri.as_ref());
    Ok((resolve(url, &best.uri)?, audio.filter(|uri| **uri != best.uri).map(|uri| resolve(url, uri)).transpose()?))
}

/// A place in a media playlist.
#[derive(Default)]
pub struct PlaylistReader {
    /// The media sequence number of the segment to take next.
    next: Option<u64>,
    discontinuity_sequence: u64,
    target_duration: Duration,
}

impl PlaylistReader {
    /// How long to wait for more.
    pub fn reload_after(&self) -> Duration {
        (self.target_duration / 2).clamp(Duration::from_millis(250), Duration::from_secs(3))
    }

    /// Up to `most` segments that have not been taken yet. A playlist that is complete is played from its start.
    pub fn read(&mut self, url: &Url, playlist: &[u8], most: usize) -> Result<Vec<Segment>, HlsError> {
        let Playlist::MediaPlaylist(playlist) = parse(playlist)? else { return Err(HlsError::NotAPlaylist) };
        let MediaPlaylist { media_sequence: first, end_list, .. } = playlist;
        let end = first.checked_add(playlist.segments.len() as u64).ok_or(HlsError::NotAPlaylist)?;
        self.target_duration = Duration::from_secs(playlist.target_duration);
        let from = match self.next {
            // A cache may give a playlist that is a little old.
            Some(next) if next > end.saturating_add(HOLD_BACK as u64) => return Err(HlsError::Restarted),
            Some(next) => next,
            None if !end_list => end.saturating_sub(HOLD_BACK as u64).max(first),
            None if playlist.playlist_type.is_some() || first <= 1 => first,
            None => end,
        };
        if end_list && from >= end {
            return Err(HlsError::Ended);
        }
        let mut segments = Vec::new();
        let mut init = None;
        let mut key = None;
        let mut range_end = 0;
        let mut discontinuity_sequence = playlist.discontinuity_sequence;
        for (sequence, listed) in (first..end).zip(&playlist.segments) {
            init = listed.map.as_ref().or(init);
            key = listed.key.as_ref().or(key).filter(|key| key.method != KeyMethod::None);
            discontinuity_sequence = discontinuity_sequence.saturating_add(listed.discontinuity.into());
            let range = listed.byte_range.as_ref().map(|range| bytes_of(range, range_end));
            range_end = range.as_ref().map_or(0, |range| range.end);
            if sequence < from || segments.len() >= most {
                continue;
            }
            let resource = |map: &m3u8_rs::Map| {
                Ok(Resource {
                    url: resolve(url, &map.uri)?,
                    range: map.byte_range.as_ref().map(|range| bytes_of(range, 0)),
                })
            };
            segments.push(Segment {
                media: Resource { url: resolve(url, &listed.uri)?, range },
                init: init.map(resource).transpose()?,
                encryption: key.map(|key| encryption(url, key, sequence)).transpose()?,
                discontinuity_sequence,
                is_break: self.next != Some(sequence) || self.discontinuity_sequence != discontinuity_sequence,
            });
            self.next = Some(sequence + 1);
            self.discontinuity_sequence = discontinuity_sequence;
        }
        Ok(segments)
    }
}

fn bytes_of(range: &ByteRange, previous_end: u64) -> Range<u64> {
    let start = range.offset.unwrap_or(previous_end);
    start..start.saturating_add(range.length)
}

fn encryption(url: &Url, key: &m3u8_rs::Key, sequence: u64) -> Result<Encryption, HlsError> {
    let uri = key.uri.as_ref().filter(|_| key.method == KeyMethod::AES128).ok_or(HlsError::Encrypted)?;
    let given = key.iv.as_ref().map(|iv| iv.get(2..).and_then(|digits| u128::from_str_radix(digits, 16).ok()));
    let iv = given.unwrap_or(Some(sequence.into())).ok_or(HlsError::NotAPlaylist)?;
    Ok(Encryption { key_url: resolve(url, uri)?, iv })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn base() -> Url {
        "http://host/live/index.m3u8".parse().unwrap()
    }

    fn live(first: u64, count: u64) -> String {
        let segments: String = (first..first + count).map(|number| format!("#EXTINF:2,\r\n{number}.ts\r\n")).collect();
        format!("\u{feff}#EXTM3U\r\n#EXT-X-TARGETDURATION:2\r\n#EXT-X-MEDIA-SEQUENCE:{first}\r\n{}", segments.trim())
    }

    #[test]
    fn a_live_playlist_is_joined_near_its_end_and_each_segment_is_taken_once() {
        let mut reader = PlaylistReader::default();
        let mut read = |playlist: String| {
            let name = |segment: Segment| {
                format!("{}{}", if segment.is_break { "|" } else { "" }, &segment.media.url.path()[6..])
            };
            reader
                .read(&base(), playlist.as_bytes(), 9)
                .map(|segments| segments.into_iter().map(name).collect::<Vec<_>>().join(" "))
        };
        assert_eq!(read(live(10, 5)).unwrap(), "|12.ts 13.ts 14.ts");
        assert_eq!(read(live(9, 5)).unwrap(), "");
        assert_eq!(read(live(11, 5)).unwrap(), "15.ts");
        assert_eq!(read(live(30, 2)).unwrap(), "|30.ts 31.ts");
        assert_eq!(read(live(0, 3)), Err(HlsError::Restarted));
        assert_eq!(read(live(30, 2) + "\n#EXT-X-ENDLIST"), Err(HlsError::Ended));
    }

    #[test]
    fn no_part_of_a_playlist_can_name_a_local_file() {
        for lines in [
            "#EXTINF:2,\nfile:///video.ts",
            "#EXT-X-MAP:URI=\"file:///init.mp4\"\n#EXTINF:2,\n1.mp4",
            "#EXT-X-KEY:METHOD=AES-128,URI=\"file:///key\"\n#EXTINF:2,\n1.ts",
        ] {
            let playlist = format!("#EXTM3U\n#EXT-X-TARGETDURATION:2\n{lines}\n");
            assert_eq!(PlaylistReader::default().read(&base(), playlist.as_bytes(), 9).err(), Some(HlsError::BadUrl));
        }
        let master = b"#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1\nfile:///index.m3u8\n";
        assert_eq!(renditions(&base(), master).err(), Some(HlsError::BadUrl));
    }
}
