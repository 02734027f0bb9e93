//! The variants of classic HLS, in MPEG-TS: each video track with the first audio track, each audio track alone,
//! and subtitles.

use std::sync::Arc;

use weir_core::{
    CloseReason,
    feed::{Form, Item},
    http::SharedBody,
};
use weir_media::{
    Codec, Kind, Micros, SECOND, Sample, Track, Tracks, checksum,
    ts::{self, Segment, Segmenter},
};
use weir_protocol::{
    Position,
    hls::{Entry, FileName, Format, MediaName, Rendition, Variant},
};

use super::{
    listing::Files,
    muxer::Packaging,
    output::{Output, entry_of, source_of},
    subtitles::Subtitles,
};

struct Stream {
    rendition: Rendition,
    /// The track whose stamps cut it.
    leading: u8,
    tracks: Tracks,
    segmenter: Segmenter,
}

#[derive(Default)]
pub(super) struct Classic {
    tracks: Tracks,
    streams: Vec<Stream>,
    subtitles: Subtitles,
    /// The newest item's, and the name of its source.
    source: Option<(Position, u32)>,
}

impl Packaging for Classic {
    fn form(&self) -> Form {
        Form::Frames(Some(Codec::Aac))
    }

    fn add(&mut self, item: &Arc<Item>, output: &Output) -> Result<(), CloseReason> {
        let Some(sample) = item.sample().filter(|_| !item.is_provisional) else { return Ok(()) };
        if self.source.is_some_and(|(position, _)| position.epoch != item.position.epoch) {
            self.interrupt(false, output)?;
        }
        self.source = Some((item.position, self.source.map_or_else(|| source_of(item), |(_, source)| source)));
        if self.tracks != sample.tracks {
            self.choose_tracks(&sample.tracks, output);
        }
        let stamp = item.stamp.in_tier(output.tier);
        self.subtitles.push(sample, stamp.time);
        for stream in self.streams.iter_mut().filter(|stream| stream.tracks.get(sample.frame.track).is_some()) {
            let own = Sample { tracks: stream.tracks.clone(), frame: sample.frame.clone() };
            let is_cut_alike = sample.frame.track == stream.leading || stream.rendition == Rendition::Video(0);
            if is_cut_alike { stream.segmenter.push(&own, stamp) } else { stream.segmenter.push_by_time(&own, stamp) }
        }
        self.publish(false, output)
    }

    fn interrupt(&mut self, has_lost_items: bool, output: &Output) -> Result<(), CloseReason> {
        if !has_lost_items {
            self.publish(true, output)?;
        }
        self.subtitles.forget_before(Micros::MAX);
        *self = Self { subtitles: std::mem::take(&mut self.subtitles), ..Self::default() };
        Ok(())
    }
}

/// A variant's own track, and those that go with it.
pub(super) fn variant_tracks(tracks: &Tracks, leading: &Track) -> Tracks {
    let has_video = tracks.of_kind(Kind::Video).any(|video| ts::why_unsupported(video).is_none());
    let audio = tracks.of_kind(Kind::Audio).take((leading.kind() == Kind::Video).into());
    let is_carried = |track: &&Track| leading.kind() == Kind::Video || !has_video || track.codec == Codec::Marks;
    let metadata = tracks.of_kind(Kind::Meta).filter(is_carried);
    Tracks::new([leading].into_iter().chain(audio).chain(metadata).cloned().collect(), Vec::new())
}

impl Classic {
    fn choose_tracks(&mut self, tracks: &Tracks, output: &Output) {
        self.tracks = tracks.clone();
        let fits = |(_, track): &(usize, &Track)| ts::why_unsupported(track).is_none();
        let has_video = tracks.of_kind(Kind::Video).enumerate().any(|video| fits(&video));
        // Beside video, the first audio track needs a playlist of its own only as the rung of a ladder.
        let is_ladder = output.grant.stream().ladder_source().is_some();
        let audios = tracks.of_kind(Kind::Audio).enumerate().skip((has_video && !is_ladder).into());
        (0..=u8::MAX).zip(tracks.subtitles()).for_each(|(place, _)| output.declare(Rendition::Subtitles(place)));
        for (place, leading) in tracks.of_kind(Kind::Video).enumerate().chain(audios).filter(fits) {
            let Some(rendition) = Rendition::new(leading.kind(), place) else { continue };
            let own = variant_tracks(tracks, leading);
            let known = self.streams.iter().position(|stream| stream.rendition == rendition);
            let segmenter = known.map(|index| self.streams.remove(index).segmenter).unwrap_or_default();
            self.streams.push(Stream { rendition, leading: leading.id, tracks: own, segmenter });
            output.declare(rendition);
        }
        self.streams.retain(|stream| stream.tracks.all().iter().all(|track| tracks.all().contains(track)));
    }

    fn publish(&mut self, is_over: bool, output: &Output) -> Result<(), CloseReason> {
        let Some((position, source)) = self.source else { return Ok(()) };
        let lead = self.streams.iter().map(|stream| stream.rendition).min();
        for Stream { rendition, segmenter, .. } in &mut self.streams {
            while let Some((Segment { duration, data }, stamp)) = segmenter.pop(is_over) {
                let list = |rendition, data: bytes::Bytes, is_dependent| {
                    let cut_short = is_over.then(|| checksum(&data));
                    let variant = Variant { rendition, format: Format::Classic(output.tier) };
                    let name = MediaName { source, sequence: stamp.segment, part: None, cut_short };
                    let name = FileName::Media(variant, name);
                    let (uri, marks) = (output.uri(name), segmenter.marks().cloned());
                    let entry = Entry { uri, seconds: duration, is_dependent, marks, ..entry_of(stamp) };
                    let body = SharedBody::new(output.context.runtime.budget().hold(data)?, None);
                    let files = Files { segment: Some((name, body)), ..Files::none(position) };
                    output.edit(rendition, |listing| listing.push(entry, files));
                    Result::<(), CloseReason>::Ok(())
                };
                list(*rendition, data.clone(), !ts::starts_with_keyframe(&data))?;
                if Some(*rendition) == lead {
                    let span = stamp.start..stamp.start + (duration * SECOND as f64).round() as Micros;
                    for (place, _, screen) in self.subtitles.each() {
                        let file = screen.webvtt(span.clone(), stamp.start - (stamp.date - stamp.since));
                        list(Rendition::Subtitles(place), file.into(), false)?;
                    }
                    self.subtitles.forget_before(span.end);
                }
            }
        }
        Ok(())
    }
}
