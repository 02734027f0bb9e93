//! A recording as HLS and as DASH.

use std::sync::Arc;

use weir_media::{Codec, Kind, MILLISECOND, Measure, Micros, ROUNDING, SECOND, Sample, Tier, Track, codec::sei, mp4};

use super::{MediaName, PartId, Segment};
use crate::{
    dash::{Live, Reader, Representation, write_manifest},
    encryption::Schedule,
    hls::{Cmaf, Entry, Offered, Playlist, PlaylistType, Rendition, VariantSet, write_variants},
};

/// The tracks that a recording's segments have for a while.
pub type Coding = Arc<[Offered]>;

/// A stored segment, and where it lies on the recording's clock.
pub struct Placed<'a> {
    pub part: PartId,
    pub segment: &'a Segment,
    pub offset: Micros,
    pub coding: Coding,
}

/// Describes the tracks by one segment's frames and their sizes.
pub fn coding_of(frames: &[(Sample, usize)], duration: Micros) -> Coding {
    let tracks = frames.last().map(|(last, _)| mp4::file_tracks(&last.tracks)).unwrap_or_default();
    let seconds = duration.max(1) as f64 / SECOND as f64;
    let offer = |(index, track): (usize, &Track)| {
        let place = tracks[..index].iter().filter(|earlier| earlier.kind() == track.kind()).count();
        let own = frames.iter().filter(|(sample, _)| sample.frame.track == track.id);
        let rate = (8.0 * own.clone().map(|(_, size)| size + 16).sum::<usize>() as f64 / seconds) as u64;
        let measure = Measure {
            track: track.clone(),
            peak_rate: rate,
            average_rate: rate,
            frame_rate: own.clone().count() as f64 / seconds,
            has_captions: own.into_iter().any(|(sample, _)| sei::has_captions(sample)),
        };
        Some(Offered { rendition: Rendition::new(track.kind(), place)?, measure })
    };
    let subtitles = Offered::subtitles(frames.last().into_iter().flat_map(|(last, _)| last.tracks.subtitles()));
    tracks.iter().enumerate().filter_map(offer).chain(subtitles).collect()
}

/// How many stored segments are played as one, since a player can begin only at a keyframe.
pub fn group_length<'a>(mut segments: impl Iterator<Item = &'a Segment>) -> usize {
    let Some(first) = segments.next() else { return 0 };
    let mut last = first;
    let joins = |next: &&'a Segment| {
        let is_short = next.end().saturating_sub(first.start) <= Tier::Long.target(0) + ROUNDING;
        next.is_dependent && next.follows(std::mem::replace(&mut last, next)) && is_short
    };
    1 + segments.take_while(joins).count()
}

pub struct Presentation<'a> {
    groups: Vec<&'a [Placed<'a>]>,
    /// It may lose segments at its start.
    slides: bool,
    is_over: bool,
    target: Micros,
    keys: Option<Schedule>,
}

fn duration_of(group: &[Placed<'_>]) -> Micros {
    group.iter().map(|placed| placed.segment.duration).fold(0, Micros::saturating_add)
}

impl<'a> Presentation<'a> {
    /// `least_target` is the configured target duration.
    pub fn new(mut segments: &'a [Placed<'a>], slides: bool, is_over: bool, least_target: Micros) -> Self {
        // The last segment was cut for its length, so the next may belong to it.
        let may_grow =
            !is_over && segments.last().is_some_and(|last| last.segment.duration > least_target + ROUNDING / 3);
        let next = || segments.split_off(..group_length(segments.iter().map(|placed| placed.segment)));
        let mut groups: Vec<_> = std::iter::from_fn(next).take_while(|group| !group.is_empty()).collect();
        let longest = groups.iter().map(|group| duration_of(group)).max().unwrap_or(0);
        // As in live playlists, it has few values, so that it seldom changes while the recording grows.
        let fitting = Tier::ALL.map(|tier| tier.target(least_target)).into_iter().find(|to| longest <= to + ROUNDING);
        groups.truncate(groups.len() - usize::from(may_grow));
        Self { groups, slides, is_over, target: fitting.unwrap_or(longest.saturating_add(SECOND / 2)), keys: None }
    }

    pub fn encrypted(self, keys: Option<Schedule>) -> Self {
        Self { keys, ..self }
    }

    pub fn is_empty(&self) -> bool {
        self.groups.is_empty()
    }

    /// Whether `index.m3u8` is a media playlist of MPEG-TS. Players take one sound and no subtitles from that, and
    /// Apple's no H.265.
    pub fn is_ts(&self) -> bool {
        self.groups.iter().all(|group| {
            let tracks = group[0].coding.iter().map(|offered| &offered.measure.track);
            let is_plain = tracks.clone().all(|track| !matches!(track.codec, Codec::H265 | Codec::Subtitle))
                && tracks.filter(|track| track.kind() == Kind::Audio).count() <= 1;
            group[0].segment.fits_ts && is_plain
        })
    }

    /// `index.m3u8` if it is not MPEG-TS.
    pub fn multivariant(&self) -> Option<String> {
        let with_uri = |offered: Offered| (offered.clone(), format!("{}.m3u8", offered.rendition));
        let tracks = self.renditions().into_iter().map(with_uri).collect();
        let set = VariantSet { tracks, is_muxed: false, has_sound_rung: false };
        Some(format!("#EXTM3U\n#EXT-X-VERSION:4\n{}{}", self.offset_tags(), write_variants(&[set])?))
    }

    /// Of MPEG-TS without a rendition. `None` if there is no such track.
    pub fn playlist(&self, rendition: Option<Rendition>) -> Option<String> {
        let mut entries = self.entries(rendition);
        if let Some(subtitles @ Rendition::Subtitles(_)) = rendition {
            self.renditions().iter().find(|offered| offered.rendition == subtitles)?;
            entries.iter_mut().for_each(|entry| entry.is_gap = false);
        }
        let kind = if self.is_over { Some(PlaylistType::Vod) } else { (!self.slides).then_some(PlaylistType::Event) };
        let target_seconds = (self.target / SECOND).unsigned_abs();
        let keys = self.keys.as_ref().filter(|_| rendition.is_none_or(|own| own.kind() != Kind::Meta));
        let mut text =
            Playlist { target_seconds, kind, is_over: self.is_over, keys, ..Playlist::default() }.write(&entries);
        text.insert_str(text.find("#EXT-X-MEDIA-SEQUENCE")?, &self.offset_tags());
        entries.iter().any(|entry| !entry.is_gap).then_some(text)
    }

    /// `origin` is the date at which the recording began.
    pub fn manifest(&self, origin: Micros, reader: Reader) -> Option<String> {
        let mut renditions = self.renditions();
        let entries: Vec<_> = renditions.iter_mut().map(|offered| self.dash_entries(offered)).collect();
        let (first, last) = (self.groups.first()?, self.groups.last()?);
        let end = last[0].offset.saturating_add(duration_of(last));
        let representations = renditions.iter().zip(&entries).map(|(Offered { rendition, measure }, entries)| {
            let (template, next) = (("", MediaName::template(*rendition)), (!self.is_over).then_some(end));
            Representation { rendition: *rendition, measure, folder: "", template, entries, next }
        });
        let depth = (first[0].offset > 0).then(|| end.saturating_sub(first[0].offset));
        let live = Live { origin, depth, target: self.target, delay: Some(3 * self.target), is_over: false, reader };
        write_manifest(&representations.collect::<Vec<_>>(), (!self.is_over).then_some(live), self.keys.as_ref())
    }

    /// Subtitles go on through the segments that have none, so that they need no period of their own.
    fn dash_entries(&self, offered: &mut Offered) -> Vec<Entry> {
        let Rendition::Subtitles(place) = offered.rendition else { return self.entries(Some(offered.rendition)) };
        offered.rendition = Rendition::Text(place);
        let track = Arc::new(offered.measure.track.clone());
        let init = self.groups.first().map(|first| MediaName::Init(offered.rendition, first[0].offset).to_string());
        let mut entries = self.entries(None);
        for (entry, group) in entries.iter_mut().zip(&self.groups) {
            entry.cmaf = init.clone().map(|init| Cmaf { init, track: track.clone(), time: group[0].offset, since: 0 });
        }
        entries
    }

    /// A tag for each time in the playlist at which the recording's clock stands elsewhere than a player would count.
    fn offset_tags(&self) -> String {
        let mut tags = String::new();
        let (mut played, mut expected): (Micros, Micros) = (0, 0);
        for &Placed { segment, offset, .. } in self.groups.iter().copied().flatten() {
            if offset.abs_diff(expected) > 10 * MILLISECOND as u64 {
                let [offset, at] = [offset, played].map(|time| time as f64 / SECOND as f64);
                tags += &format!("#EXT-X-WEIR-OFFSET:{offset:.3},AT={at:.3}\n");
            }
            played = played.saturating_add(segment.duration);
            expected = offset.saturating_add(segment.duration);
        }
        tags
    }

    /// Each track as it first appears. The index has only the size of all together, so the first gets all that varies.
    fn renditions(&self) -> Vec<Offered> {
        let mut all = Vec::<Offered>::new();
        for offered in self.groups.iter().flat_map(|group| group[0].coding.iter()) {
            all.extend(all.iter().all(|known| known.rendition != offered.rendition).then(|| offered.clone()));
        }
        all.sort_by_key(|offered| offered.rendition);
        let rate = |groups: &[&[Placed<'_>]]| {
            let bytes: f64 = groups.iter().copied().flatten().map(|placed| placed.segment.bytes as f64).sum();
            let duration: f64 = groups.iter().map(|group| duration_of(group) as f64).sum();
            (8.0 * bytes * SECOND as f64 / duration.max(SECOND as f64)) as u64
        };
        if let Some((Offered { measure, .. }, others)) = all.split_first_mut() {
            let others: u64 = others.iter().map(|other| other.measure.average_rate).sum();
            let peak = self.groups.chunks(1).map(rate).max().unwrap_or(0);
            measure.average_rate = Some(rate(&self.groups).saturating_sub(others))
                .filter(|rate| *rate > 0)
                .unwrap_or(measure.average_rate);
            measure.peak_rate = peak.saturating_sub(others).max(measure.peak_rate).max(measure.average_rate);
        }
        all
    }

    fn entries(&self, rendition: Option<Rendition>) -> Vec<Entry> {
        let first_sequence = self.groups.first().map(|first| first[0].segment);
        let first_sequence = first_sequence.map_or(0, |first| first.file.saturating_sub(first.dependents));
        let mut entries = Vec::<Entry>::with_capacity(self.groups.len());
        let mut previous = None::<&Segment>;
        for (number, group) in (0..).zip(&self.groups) {
            let Placed { part, segment, offset, ref coding } = group[0];
            let is_same_coding = previous.is_some_and(|previous| previous.inits == segment.inits);
            let follows = is_same_coding && previous.is_some_and(|previous| segment.follows(previous));
            let last = entries.last();
            let begin = |rendition| {
                let track = &coding.iter().find(|offered| offered.rendition == rendition)?.measure.track;
                let (init, since) = (MediaName::Init(rendition, offset).to_string(), last.map_or(0, |_| offset));
                Some(Cmaf { init, track: track.clone().into(), time: offset, since })
            };
            // A break is left out of the recording's clock, so DASH needs a new period only where the tracks change.
            let cmaf = match last.filter(|_| is_same_coding) {
                Some(last) => last.cmaf.clone().map(|cmaf| Cmaf { time: offset, ..cmaf }),
                None => rendition.filter(|own| own.kind() != Kind::Meta).and_then(begin),
            };
            let name = rendition.map_or(MediaName::Ts(part, segment.file), |own| MediaName::Track(own, offset));
            entries.push(Entry {
                uri: name.to_string(),
                sequence: first_sequence.saturating_add(number),
                discontinuity_sequence: last.map_or(0, |last| last.discontinuity_sequence + u64::from(!follows)),
                seconds: duration_of(group) as f64 / SECOND as f64,
                date: (!follows).then_some(segment.date),
                is_gap: rendition.is_some() && cmaf.is_none(),
                cmaf,
                marks: segment.marks.clone(),
                ..Entry::default()
            });
            previous = group.last().map(|last| last.segment);
        }
        entries
    }
}
