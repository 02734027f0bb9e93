//! The variants in CMAF, for low-latency HLS and DASH: one for each video and audio track, and two for
//! each track of subtitles.

use std::{collections::BTreeMap, sync::Arc};

use bytes::Bytes;
use weir_core::{
    CloseReason,
    feed::{Form, Item},
    http::SharedBody,
};
use weir_media::{
    Codec, Kind, Micros, SECOND, Sample, checksum, id3,
    mp4::{self, Packager, Part, PartEnd},
    timed::MarkLog,
};
use weir_protocol::{
    Position, Shape,
    hls::{Cmaf, DatedName, Entry, FileName, Format, MediaName, PartEntry, Rendition, Report, Variant},
};

use super::{
    listing::{Files, Listing, PartRules, Reports},
    muxer::Packaging,
    output::{Output, entry_of, source_of},
    probe::Probe,
    subtitles::Subtitles,
};

/// In part targets. The least that Apple's players take.
const HOLD_BACK: f64 = 3.0;

/// Of the newest item.
#[derive(Clone, Copy)]
struct Source {
    position: Position,
    name: u32,
}

pub(super) struct CmafPackaging {
    format: Format,
    part_target: Micros,
    converts_audio: bool,
    packagers: BTreeMap<Rendition, Packager>,
    source: Option<Source>,
    /// Whether a track that appears now is seen from its first frame.
    is_whole: bool,
    /// Whether the last interruption was the end of a source.
    has_source_ended: bool,
    reports: Reports,
    marks: MarkLog,
    subtitles: Subtitles,
    /// The parts so far of the open segment that subtitles are cut by, without their data.
    lead_parts: Vec<Part>,
    /// How many tracks of subtitles have had those.
    subtitled: usize,
    /// Measures the tracks for a manifest, which outlasts the stream as the playlists do.
    probe: Probe,
}

fn seconds(duration: Micros) -> f64 {
    duration as f64 / SECOND as f64
}

fn rendition_of(sample: &Sample) -> Option<Rendition> {
    let kind = sample.track().kind();
    let before = sample.tracks.all().iter().filter(|track| track.kind() == kind && track.id < sample.frame.track);
    Rendition::new(kind, before.count()).filter(|_| mp4::why_unsupported(sample.track()).is_none())
}

impl Packaging for CmafPackaging {
    fn form(&self) -> Form {
        Form::Frames(self.converts_audio.then_some(Codec::Aac))
    }

    fn add(&mut self, item: &Arc<Item>, output: &Output) -> Result<(), CloseReason> {
        let Some(sample) = item.sample().filter(|_| !item.is_provisional) else { return Ok(()) };
        self.follow_source(item, sample, output)?;
        self.probe.add(item, output)?;
        self.marks.push(sample);
        self.subtitles.push(sample, item.stamp.date_at(item.stamp.time));
        if let Some(tag) = id3::tag(sample) {
            let has_video = sample.tracks.first(Kind::Video).is_some();
            let carriers = self
                .packagers
                .iter_mut()
                .filter(|(rendition, _)| matches!(rendition, Rendition::Video(_)) == has_video);
            carriers.for_each(|(_, packager)| packager.push_tag(item.stamp.date_at(item.stamp.time), tag.clone()));
        }
        let Some(rendition) = rendition_of(sample) else { return Ok(()) };
        let packager = self.packagers.entry(rendition).or_insert_with(|| {
            output.declare(rendition);
            Packager::new(output.tier, self.part_target, self.is_whole)
        });
        packager.push(sample, item.stamp);
        self.publish(output)
    }

    fn interrupt(&mut self, has_lost_items: bool, output: &Output) -> Result<(), CloseReason> {
        self.cut_short(!has_lost_items, !has_lost_items, output)
    }

    fn caught_up(&mut self, output: &Output) {
        self.probe.caught_up(output);
    }
}

impl CmafPackaging {
    pub fn new(format: Format, part_target: Micros, converts_audio: bool) -> Self {
        let packagers = BTreeMap::new();
        Self {
            format,
            part_target,
            converts_audio,
            packagers,
            source: None,
            is_whole: false,
            has_source_ended: false,
            reports: Reports::default(),
            marks: MarkLog::default(),
            subtitles: Subtitles::default(),
            lead_parts: Vec::new(),
            subtitled: 0,
            probe: Probe::default(),
        }
    }

    fn follow_source(&mut self, item: &Item, sample: &Sample, output: &Output) -> Result<(), CloseReason> {
        let position = item.position;
        let name = match self.source {
            Some(last) if last.position.epoch == position.epoch => {
                // A relay has missed frames. Only a source's own frames have a position each.
                if item.origin == Shape::Frames && !self.converts_audio && position > last.position.next() {
                    self.interrupt(true, output)?;
                }
                last.name
            }
            last => {
                let is_from_start = position.seq == 0 || last.is_some() && item.origin != Shape::Frames;
                self.cut_short(true, is_from_start, output)?;
                self.reports.lock().clear();
                for kind in [Kind::Video, Kind::Audio] {
                    let tracks = sample.tracks.of_kind(kind).enumerate();
                    tracks
                        .filter(|(_, track)| mp4::why_unsupported(track).is_none())
                        .filter_map(|(place, _)| Rendition::new(kind, place))
                        .for_each(|rendition| output.declare(rendition));
                }
                (0..=u8::MAX)
                    .zip(sample.tracks.subtitles())
                    .for_each(|(place, _)| output.declare(Rendition::Subtitles(place)));
                source_of(item)
            }
        };
        self.source = Some(Source { position, name });
        Ok(())
    }

    fn cut_short(&mut self, has_source_ended: bool, is_whole: bool, output: &Output) -> Result<(), CloseReason> {
        self.has_source_ended = has_source_ended;
        self.is_whole = is_whole;
        self.packagers.values_mut().for_each(|packager| packager.interrupt(is_whole));
        self.publish(output)
    }

    fn publish(&mut self, output: &Output) -> Result<(), CloseReason> {
        let pop = |(rendition, packager): (&Rendition, &mut Packager)| Some((*rendition, packager.pop()?));
        while let (Some((rendition, part)), Some(source)) = (self.packagers.iter_mut().find_map(pop), self.source) {
            // Subtitles go first, so that a player which is woken for the picture finds them too.
            if self.packagers.keys().next() == Some(&rendition) {
                self.publish_subtitles(Part { data: Bytes::new(), ..part.clone() }, source, output)?;
            }
            self.publish_part(rendition, part, None, source, output)?;
        }
        Ok(())
    }

    fn publish_subtitles(&mut self, lead: Part, source: Source, output: &Output) -> Result<(), CloseReason> {
        if lead.index == 0 {
            self.lead_parts.clear();
            self.subtitles.forget_before(lead.start);
        }
        self.lead_parts.push(lead);
        let mut made = Vec::new();
        for (place, track, screen) in self.subtitles.each() {
            // A track that has just begun gets the parts of this segment that it has missed.
            let first = if usize::from(place) < self.subtitled { self.lead_parts.len() - 1 } else { 0 };
            for lead in &self.lead_parts[first..] {
                let (end, origin) = (lead.start + lead.duration, lead.stamp.since);
                let init = mp4::text_init().into();
                let part = Part { is_independent: true, track: track.clone(), init, ..lead.clone() };
                let whole = (lead.end != PartEnd::Open).then(|| screen.webvtt(self.lead_parts[0].start..end, origin));
                let data = screen.webvtt(lead.start..end, origin).into();
                made.push((Rendition::Subtitles(place), Part { data, ..part.clone() }, whole));
                let data = mp4::text_segment(screen, lead.start..end).into();
                made.push((Rendition::Text(place), Part { data, ..part }, None));
            }
        }
        self.subtitled = self.subtitles.each().count();
        made.into_iter().try_for_each(|(rendition, part, whole)| {
            output.declare(rendition);
            self.publish_part(rendition, part, whole, source, output)
        })
    }

    /// `whole` is the segment that the part ends, if that is not its parts in a row.
    fn publish_part(
        &mut self,
        rendition: Rendition,
        part: Part,
        whole: Option<String>,
        source: Source,
        output: &Output,
    ) -> Result<(), CloseReason> {
        let part = Part { data: output.context.runtime.budget().hold(part.data)?, ..part };
        let variant = Variant { rendition, format: self.format };
        if !matches!(rendition, Rendition::Text(_)) {
            let uri = FileName::Playlist(variant).to_string();
            let report = Report { uri, sequence: part.stamp.segment, part: part.index as usize };
            self.reports.lock().insert(rendition, report);
        }
        let mut listed = Ok(());
        output.edit(rendition, |listing| listed = self.list(listing, variant, source, (part, whole), output));
        listed
    }

    fn list(
        &mut self,
        listing: &mut Listing,
        variant: Variant,
        source: Source,
        (part, text): (Part, Option<String>),
        output: &Output,
    ) -> Result<(), CloseReason> {
        let sequence = part.stamp.segment;
        let name = |sequence, part, cut_short| {
            FileName::Media(variant, MediaName { source: source.name, sequence, part, cut_short })
        };
        let cut_short = (part.end == PartEnd::CutShort).then(|| checksum(&part.data));
        let hint = match part.end {
            PartEnd::Open => Some(name(sequence, Some(part.index + 1), None)),
            PartEnd::Segment(next, _) | PartEnd::Break(next) => Some(name(next, Some(0), None)),
            PartEnd::CutShort => None,
        };
        listing.parts = Some(PartRules {
            seconds: seconds(self.part_target),
            hold_back_seconds: (HOLD_BACK * seconds(self.part_target)).max(self.format.burst_seconds().into()),
            next_date: if let PartEnd::Segment(_, date) = part.end { Some(date) } else { None },
            hint: hint.map(|hint| output.uri(hint)),
            breaks_next: matches!(part.end, PartEnd::Break(_))
                || part.end == PartEnd::CutShort && self.has_source_ended,
            rendition: variant.rendition,
            reports: self.reports.clone(),
        });
        if part.index == 0 {
            let init = FileName::Init(variant, checksum(&part.init));
            let cmaf =
                Cmaf { init: output.uri(init), track: part.track, time: part.stamp.date, since: part.stamp.since };
            let marks = self.marks.at(part.stamp.date, listing.entries.last().and_then(|last| last.date));
            let cmaf = Some(cmaf).filter(|_| variant.is_cmaf());
            let entry = Entry { cmaf, marks, is_dependent: !part.is_independent, ..entry_of(part.stamp) };
            listing.push(entry, Files { init: Some((init, part.init)), ..Files::none(source.position) });
        }
        let (Some(entry), Some(files)) = (listing.entries.last_mut(), listing.files.back_mut()) else { return Ok(()) };
        let part_name = name(sequence, Some(part.index), cut_short);
        let seconds = seconds(part.duration);
        entry.seconds += seconds;
        entry.parts.push(PartEntry { uri: output.uri(part_name), seconds, is_independent: part.is_independent });
        files.parts.push((part_name, part.data));
        // An open segment cannot be dropped, so it is held to a stream's share of the memory.
        if files.parts.iter().map(|(_, data)| data.len()).sum::<usize>() > output.context.runtime.budget().limit / 8 {
            return Err(CloseReason::Unplayable("one segment is larger than an eighth of the memory budget".into()));
        }
        if let Some(text) = text {
            let name = name(sequence, None, cut_short.map(|_| checksum(text.as_bytes())));
            entry.uri = output.uri(name);
            files.segment = Some((name, SharedBody::new(output.context.runtime.budget().hold(text.into())?, None)));
        } else if part.end != PartEnd::Open {
            let whole = output.context.runtime.budget().hold(join(&files.parts))?;
            // The parts become slices of their segment, so that its media is kept once.
            let mut rest = whole.clone();
            files.parts.iter_mut().for_each(|(_, data)| *data = rest.split_to(data.len()));
            let name = FileName::Dated(variant, DatedName { date: part.stamp.date, cut_short });
            entry.uri = output.uri(name);
            files.segment = Some((name, SharedBody::new(whole, None)));
        }
        Ok(())
    }
}

fn join(parts: &[(FileName, Bytes)]) -> Bytes {
    parts.iter().map(|(_, data)| &data[..]).collect::<Vec<_>>().concat().into()
}
