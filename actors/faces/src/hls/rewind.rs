//! Lets live playlists reach back beyond the live window. Their older segments keep their names, and are made of what
//! the stream's recorder has stored.

use std::{collections::HashMap, convert::Infallible, io, pin::pin, sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::future::try_join_all;
use tokio::time::{Instant, sleep, timeout};
use weir_core::{CloseReason, grant::PlayGrant, http::Problem, library::History};
use weir_media::{Kind, SECOND, Sample, Track, Tracks, mp4, timed::Screen, ts};
use weir_protocol::{
    Position,
    hls::{Cmaf, DatedName, Entry, FileName, Format, MediaName, Rendition, SegmentName, Span, Variant, spans},
};

use super::{
    classic::variant_tracks,
    listing::{Files, Listing, Subject, missing_file},
    output::Context,
    output::{Output, source_name},
};

const TICK: Duration = Duration::from_secs(1);
const TICK_WHILE_AWAITED: Duration = Duration::from_millis(20);
/// How long the first viewers wait for storage.
const HISTORY_WAIT: Duration = Duration::from_secs(1);
const RETRY_AFTER: Duration = Duration::from_secs(3);
/// The past ends where a track has had more forms than this.
const MAX_CODINGS: usize = 64;

/// Keeps a muxer's playlists as long as the stream's rule says. Without a format, it is that of `index.m3u8`.
pub(super) async fn follow(output: Output, format: Option<Format>) -> Infallible {
    let mut published = output.published.subscribe();
    let mut retry_at = Instant::now();
    loop {
        let reach = output.context.media.policy(output.grant.stream()).rewind().unwrap_or_default();
        let seconds = reach.as_secs_f64();
        for rendition in renditions_where(&output, |listing| {
            listing.rewind_seconds != seconds || reach.is_zero() && listing.awaits_history
        }) {
            output.edit(rendition, |listing| {
                listing.rewind_seconds = seconds;
                listing.stored_from = None;
                listing.awaits_history &= !reach.is_zero();
            });
        }
        let is_due = |listing: &Listing| {
            let has_entries = listing.is_ready && !listing.entries.is_empty();
            has_entries && listing.stored_from.is_none() && (listing.awaits_history || Instant::now() >= retry_at)
        };
        let due = if reach.is_zero() { Vec::new() } else { renditions_where(&output, is_due) };
        if !due.is_empty() {
            load(&output, format, reach, &due).await;
            retry_at = Instant::now() + RETRY_AFTER;
        }
        let is_awaited = !renditions_where(&output, |listing| listing.awaits_history).is_empty();
        tokio::select! {
            () = sleep(if is_awaited { TICK_WHILE_AWAITED } else { TICK }) => {}
            Ok(()) = published.changed() => {}
        }
    }
}

fn renditions_where(output: &Output, is_wanted: impl Fn(&Listing) -> bool) -> Vec<Rendition> {
    let published = output.published.borrow();
    published
        .listings
        .iter()
        .filter(|(_, listing)| is_wanted(&listing.borrow()))
        .map(|(rendition, _)| *rendition)
        .collect()
}

async fn load(output: &Output, format: Option<Format>, reach: Duration, renditions: &[Rendition]) {
    let release =
        || renditions.iter().for_each(|rendition| output.edit(*rendition, |listing| listing.awaits_history = false));
    let library = &output.context.library;
    let mut reading = pin!(library.history(&output.grant, reach));
    let history = match timeout(HISTORY_WAIT, &mut reading).await {
        Ok(history) => history,
        Err(_) => {
            release();
            reading.await
        }
    };
    match history {
        Ok(history) => {
            for &rendition in renditions {
                let variant = format.map(|format| Variant { rendition, format });
                let entries = entries(output, variant, &*history).await;
                output.edit(rendition, |listing| listing.prepend(entries));
            }
        }
        Err(error) => weir_core::throttled!(warn, %error, "cannot read what is stored for rewinding"),
    }
    release();
}

fn name_of(variant: Option<Variant>, span: &Span) -> FileName {
    let Span { epoch, sequence, .. } = *span;
    match variant {
        Some(variant) if variant.is_cmaf() => FileName::Dated(variant, DatedName { date: span.date, cut_short: None }),
        Some(variant) => {
            FileName::Media(variant, MediaName { source: source_name(epoch), sequence, part: None, cut_short: None })
        }
        None => FileName::IndexSegment(SegmentName { epoch, sequence, is_last: false }),
    }
}

/// Without the newest, which may not be whole.
async fn entries(output: &Output, variant: Option<Variant>, history: &dyn History) -> Vec<Entry> {
    let cmaf = variant.filter(|variant| variant.is_cmaf());
    let mut tracks = cmaf.map(|variant| known_tracks(output, variant.rendition)).unwrap_or_default();
    let mut entries = Vec::new();
    for span in spans(&history.segments(), variant).iter().rev().skip(1) {
        let mut entry = entry(output, variant, span);
        if let Some(variant) = cmaf {
            // All subtitles have one init segment.
            let of_text = || tracks.keys().next().copied().filter(|_| variant.rendition.kind() == Kind::Meta);
            let Some(init) = span.init.or_else(of_text) else { continue };
            if !tracks.contains_key(&init) && tracks.len() < MAX_CODINGS {
                let last = frames(history, span).await.ok().and_then(|mut samples| samples.pop());
                let track = last.and_then(|last| variant.rendition.find_in(last.tracks.all()).cloned());
                tracks.extend(track.map(|track| (init, track.into())));
            }
            let Some(track) = tracks.get(&init).cloned() else { break };
            let init = output.uri(FileName::Init(variant, init));
            entry.cmaf = Some(Cmaf { init, track, time: span.date, since: span.since });
        }
        entries.push(entry);
    }
    entries.reverse();
    entries
}

/// What the live window has, by the checksums of the init segments.
fn known_tracks(output: &Output, rendition: Rendition) -> HashMap<u32, Arc<Track>> {
    let published = output.published.borrow();
    let Some(listing) = published.listings.get(&rendition).map(|listing| listing.borrow()) else {
        return HashMap::new();
    };
    let known = |(entry, files): (&Entry, &Files)| match (&files.init, &entry.cmaf) {
        (Some((FileName::Init(_, checksum), _)), Some(cmaf)) => Some((*checksum, cmaf.track.clone())),
        _ => None,
    };
    listing.entries[listing.stored()..].iter().zip(&listing.files).filter_map(known).collect()
}

fn entry(output: &Output, variant: Option<Variant>, span: &Span) -> Entry {
    Entry {
        uri: output.uri(name_of(variant, span)),
        sequence: span.sequence,
        discontinuity_sequence: span.discontinuity_sequence,
        seconds: (span.times.end - span.times.start) as f64 / SECOND as f64,
        date: (span.date > 0).then_some(span.date),
        is_dependent: span.is_dependent,
        marks: span.marks.clone(),
        is_stored: true,
        ..Entry::default()
    }
}

impl Listing {
    /// Does nothing while storage has not got as far as its first entry.
    fn prepend(&mut self, stored: Vec<Entry>) {
        let Some(first) = self.entries.first() else { return };
        let mut older = Self::default();
        stored.into_iter().for_each(|entry| older.push(entry, Files::none(Position::BEFORE_ALL)));
        let (Some(oldest), Some(newest)) = (older.entries.first(), older.entries.last()) else { return };
        if newest.sequence + 1 >= first.sequence {
            self.stored_from = Some(oldest.sequence);
            older.push(first.clone(), Files::none(Position::BEFORE_ALL));
            older.entries.pop();
            self.entries.splice(..0, older.entries);
            self.drop_files(0);
        }
    }
}

/// A segment or an init segment that has left the live window. `has_ended` tells that the stream is not live.
pub(super) async fn file(
    context: &Context,
    grant: &PlayGrant,
    name: FileName,
    has_ended: bool,
) -> Result<(Bytes, Subject), Problem> {
    let library = &context.library;
    let reach = context.media.policy(grant.stream()).rewind().ok_or_else(missing_file)?;
    let (variant, wanted) = match name {
        FileName::Init(Variant { rendition: Rendition::Text(_), .. }, _) => {
            return Ok((mp4::text_init().into(), Subject { name, date: 0, track: None }));
        }
        FileName::IndexSegment(name) => (None, FileName::IndexSegment(SegmentName { is_last: false, ..name })),
        FileName::Media(variant, name @ MediaName { part: None, .. }) => {
            (Some(variant), FileName::Media(variant, MediaName { cut_short: None, ..name }))
        }
        FileName::Dated(variant, _) | FileName::Init(variant, _) => (Some(variant), name),
        _ => return Err(missing_file()),
    };
    let history = library.history(grant, reach).await.map_err(Problem::unreadable)?;
    let is_wanted = |span: &Span| match wanted {
        FileName::Init(_, checksum) => span.init == Some(checksum),
        FileName::Dated(_, name) => name.is_of(span.date),
        FileName::Media(_, name) if name.sequence != span.sequence => false,
        _ => name_of(variant, span) == wanted,
    };
    // The newest is whole only if its source has ended, which a name may say too.
    let is_last =
        has_ended || wanted != name || matches!(name, FileName::Dated(_, DatedName { cut_short: Some(_), .. }));
    let mut spans = spans(&history.segments(), variant).into_iter().rev().skip((!is_last).into());
    let span = spans.find(is_wanted).ok_or_else(missing_file)?;
    let samples = frames(&*history, &span).await.map_err(Problem::unreadable)?;
    let tracks = samples.last().map(|last| last.tracks.clone()).unwrap_or_default();
    let mux = |tracks: &Tracks| ts::mux(&ts::carried(tracks), &samples, span.sequence, span.discontinuity_sequence);
    let data = match variant {
        None => mux(&tracks),
        Some(Variant { rendition, format }) if rendition.kind() == Kind::Meta => {
            // CMAF is on the clock of dates.
            let to_dates = span.date - span.times.start;
            let shift = if let Format::Classic(_) = format { 0 } else { to_dates };
            let screen = Screen::of(&samples, rendition.place().into(), shift);
            let times = span.times.start + shift..span.times.end + shift;
            match rendition {
                Rendition::Text(_) => mp4::text_segment(&screen, times),
                _ => screen.webvtt(times, span.since - to_dates + shift).into(),
            }
        }
        Some(Variant { rendition, format }) => {
            let track = rendition.find_in(tracks.all()).ok_or_else(missing_file)?;
            match (format, wanted) {
                (Format::Classic(_), _) => mux(&variant_tracks(&tracks, track)),
                (_, FileName::Init(..)) => mp4::init(std::slice::from_ref(track)),
                _ => mp4::segment(track, &samples, span.date - span.times.start),
            }
        }
    };
    let track = variant.and_then(|variant| variant.rendition.find_in(tracks.all())).map(|track| track.clone().into());
    let data = context.runtime.budget().hold(data.into()).map_err(CloseReason::from)?;
    Ok((data, Subject { name, date: span.date, track }))
}

async fn frames(history: &dyn History, span: &Span) -> io::Result<Vec<Sample>> {
    let stored = try_join_all(span.stored.clone().map(|index| history.read(index))).await?;
    let mut samples: Vec<_> = stored.into_iter().flatten().filter(|sample| span.holds(sample.frame.dts)).collect();
    samples.sort_by_key(|sample| (sample.frame.dts, sample.frame.track));
    Ok(samples)
}
