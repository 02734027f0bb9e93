//! Lets live playlists reach back beyond the live window. Their older segments keep their names, and are made of what
//! the stream's recorder has stored.

use std::{convert::Infallible, io, pin::pin, time::Duration};

use bytes::Bytes;
use futures_util::future::try_join_all;
use tokio::time::{Instant, sleep, timeout};
use weir_core::{CloseReason, grant::PlayGrant, http::Problem, library::History};
use weir_media::{Kind, SECOND, Sample, Track, Tracks, mp4, ts};
use weir_protocol::{
    Position,
    hls::{Entry, FileName, Format, MediaName, Rendition, SegmentName, Span, Variant, spans},
};

use super::{
    classic::variant_tracks,
    listing::{Files, Listing, missing_file},
    output::Context,
    output::{Output, source_name},
};

const TICK: Duration = Duration::from_secs(1);
const TICK_WHILE_AWAITED: Duration = Duration::from_millis(20);
/// How long the first viewers wait for storage.
const HISTORY_WAIT: Duration = Duration::from_secs(1);
const RETRY_AFTER: Duration = Duration::from_secs(3);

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
                let entries =
                    spans(&history.segments(), variant).iter().map(|span| entry(output, variant, span)).collect();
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
        Some(variant) => {
            FileName::Media(variant, MediaName { source: source_name(epoch), sequence, part: None, cut_short: None })
        }
        None => FileName::IndexSegment(SegmentName { epoch, sequence, is_last: false }),
    }
}

fn entry(output: &Output, variant: Option<Variant>, span: &Span) -> Entry {
    let cmaf = variant.filter(|variant| matches!(variant.format, Format::LowLatency { .. }));
    Entry {
        uri: output.uri(name_of(variant, span)),
        sequence: span.sequence,
        discontinuity_sequence: span.discontinuity_sequence,
        seconds: (span.times.end - span.times.start) as f64 / SECOND as f64,
        date: (span.date > 0).then_some(span.date),
        map: cmaf.zip(span.init).map(|(variant, init)| output.uri(FileName::Init(variant, init))),
        is_dependent: span.is_dependent,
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

/// A segment or an init segment that has left the live window.
pub(super) async fn file(context: &Context, grant: &PlayGrant, name: FileName) -> Result<Bytes, Problem> {
    let library = &context.library;
    let reach = context.media.policy(grant.stream()).rewind().ok_or_else(missing_file)?;
    let (variant, wanted) = match name {
        FileName::IndexSegment(name) => (None, FileName::IndexSegment(SegmentName { is_last: false, ..name })),
        FileName::Media(variant, name @ MediaName { part: None, .. }) => {
            (Some(variant), FileName::Media(variant, MediaName { cut_short: None, ..name }))
        }
        FileName::Init(variant, _) => (Some(variant), name),
        _ => return Err(missing_file()),
    };
    let history = library.history(grant, reach).await.map_err(Problem::unreadable)?;
    let is_wanted = |span: &Span| match wanted {
        FileName::Init(_, checksum) => span.init == Some(checksum),
        FileName::Media(_, name) if name.sequence != span.sequence => false,
        _ => name_of(variant, span) == wanted,
    };
    let span = spans(&history.segments(), variant).into_iter().rfind(is_wanted).ok_or_else(missing_file)?;
    let samples = frames(&*history, &span).await.map_err(Problem::unreadable)?;
    let tracks = samples.last().map(|last| last.tracks.clone()).unwrap_or_default();
    let mux = |tracks: &Tracks| ts::mux(&ts::carried(tracks), &samples, span.sequence, span.discontinuity_sequence);
    let data = match variant {
        None => mux(&tracks),
        Some(Variant { rendition, format }) => {
            let track = track_of(&tracks, rendition).ok_or_else(missing_file)?;
            match (format, wanted) {
                (Format::Classic(_), _) => mux(&variant_tracks(&tracks, track)),
                (_, FileName::Init(..)) => mp4::init(std::slice::from_ref(track)),
                _ => mp4::segment(std::slice::from_ref(track), &samples),
            }
        }
    };
    Ok(context.runtime.budget().hold(data.into()).map_err(CloseReason::from)?)
}

async fn frames(history: &dyn History, span: &Span) -> io::Result<Vec<Sample>> {
    let stored = try_join_all(span.stored.clone().map(|index| history.read(index))).await?;
    let mut samples: Vec<_> = stored.into_iter().flatten().filter(|sample| span.holds(sample.frame.dts)).collect();
    samples.sort_by_key(|sample| (sample.frame.dts, sample.frame.track));
    Ok(samples)
}

fn track_of(tracks: &Tracks, rendition: Rendition) -> Option<&Track> {
    let (kind, place) = match rendition {
        Rendition::Video(place) => (Kind::Video, place),
        Rendition::Audio(place) => (Kind::Audio, place),
    };
    tracks.of_kind(kind).nth(place.into())
}
