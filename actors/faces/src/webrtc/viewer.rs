//! Finds what a viewer can play: the stream itself, the rendition that is made for WebRTC, or the stream's ladder.

use std::{convert::Infallible, future::pending, mem, sync::Arc, time::Duration};

use tokio::time::timeout;
use weir_core::{
    CloseReason, Subscriber,
    demands::Demand,
    feed::Form,
    grant::PlayGrant,
    subscriber::{Event, SubscribeOptions},
};
use weir_media::{
    Sounds,
    rtp::{Codec, Tracks, needs_transcoding},
};
use weir_protocol::{StreamId, webrtc::sdp::Agreement};

use super::{
    call::Call,
    call::Context,
    mux::IceEndpoint,
    sink::{RtpSink, Source, read},
};

/// Time for an encoder to take the job, and to decode up to the live edge.
const RENDITION_TIMEOUT: Duration = Duration::from_secs(8);
const LADDER_TIMEOUT: Duration = Duration::from_secs(2);

/// What a viewer does when its stream gets another source.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum OnNewSource {
    /// Its signaling can make a new offer.
    Stop,
    /// It goes on over the same connection, if the codecs allow.
    Follow,
}

pub(super) struct Viewer {
    context: Arc<Context>,
    grant: PlayGrant,
    sounds: Sounds,
    reader: Reader,
    /// Whether the reader is on a stream that is made of the grant's.
    is_on_rendition: bool,
    /// Held while the stream's own video is of no use to this viewer.
    demand: Option<Demand>,
}

struct Reader {
    subscriber: Subscriber,
    notes: Arc<[String]>,
}

impl Reader {
    async fn open(context: &Context, grant: &PlayGrant, sounds: Sounds) -> Result<Self, CloseReason> {
        let form = Form::Rtp { is_ladder: grant.stream().ladder_source().is_some(), sounds };
        // One buffered item describes the tracks.
        Ok(Self {
            subscriber: context.media.subscribe(grant.clone(), SubscribeOptions::new(form)).await?,
            notes: [].into(),
        })
    }

    /// Safe to cancel.
    async fn source(&mut self) -> Result<Source, CloseReason> {
        loop {
            match self.subscriber.next().await {
                Ok(Event::Item(item)) => {
                    if let Some((source, _)) = read(&item, &self.subscriber)? {
                        return Ok(source);
                    }
                }
                Ok(Event::Notes(notes)) => self.notes = notes,
                Ok(_) => {}
                // It has no sound to play meanwhile, but a rendition may yet give it a picture.
                Err(CloseReason::Unplayable(note)) if needs_transcoding(&note) => {
                    self.notes = [note.to_string()].into();
                    return Ok(Source { epoch: None, tracks: Tracks::default() });
                }
                Err(reason) => return Err(reason),
            }
        }
    }
}

impl Viewer {
    pub async fn open(context: &Arc<Context>, grant: &PlayGrant, sounds: Sounds) -> Result<Self, CloseReason> {
        let reader = Reader::open(context, grant, sounds).await?;
        Ok(Self {
            context: context.clone(),
            grant: grant.clone(),
            sounds,
            reader,
            is_on_rendition: false,
            demand: None,
        })
    }

    /// Which tracks are left out, and why.
    pub fn notes(&self) -> Arc<[String]> {
        self.reader.notes.clone()
    }

    /// Waits for the source to send something. Safe to cancel.
    pub async fn source(&mut self) -> Result<Source, CloseReason> {
        self.reader.source().await
    }

    /// Goes over to a rendition if the viewer cannot play the source's video. Returns what it can be sent.
    pub async fn find_picture(
        &mut self,
        source: Source,
        takes: impl Fn(Codec) -> bool,
    ) -> Result<(Source, Tracks), CloseReason> {
        let is_foreign = source.tracks.video.is_some_and(|codec| matches!(codec, Codec::H265 { .. }) && !takes(codec));
        let is_left_out = source.tracks.video.is_none() && self.reader.notes.iter().any(|note| needs_transcoding(note));
        if !is_foreign && !is_left_out {
            self.demand.take_if(|_| !self.is_on_rendition);
            return Ok((source, source.tracks));
        }
        if let Some(source) = self.await_realtime().await {
            return Ok((source, source.tracks));
        }
        let foreign = is_foreign.then(|| "video track (HEVC) is left out: this viewer cannot decode H.265".into());
        self.reader.notes = self.reader.notes.iter().cloned().chain(foreign).collect();
        match source.tracks.audio {
            Some(_) => Ok((source, Tracks { video: None, ..source.tracks })),
            None => Err(CloseReason::Unplayable(self.reader.notes.join("; ").into())),
        }
    }

    pub async fn play(
        &mut self,
        call: &Call,
        source: Source,
        on_new_source: OnNewSource,
        endpoint: IceEndpoint,
        agreement: &Agreement,
    ) -> Result<Infallible, CloseReason> {
        let mut sink = RtpSink::new(call, source, endpoint, agreement);
        loop {
            let reason = self.play_reader(call, &mut sink).await;
            self.reader.notes = sink.notes.take().unwrap_or_else(|| self.notes());
            if mem::take(&mut sink.is_starved) {
                self.move_to_ladder(&mut sink).await;
                continue;
            }
            match reason {
                CloseReason::Ended(_) | CloseReason::Unplayable(_) if self.is_on_rendition => {
                    self.reader = Reader::open(&self.context, &self.grant, self.sounds).await?;
                    self.is_on_rendition = false;
                }
                CloseReason::SourceChanged => {}
                CloseReason::Unplayable(note) if needs_transcoding(&note) => {}
                reason => return Err(reason),
            }
            if on_new_source == OnNewSource::Stop {
                return Err(CloseReason::SourceChanged);
            }
            let agreed = sink.egress.video_codec();
            let finding = async {
                let source = self.source().await?;
                self.find_picture(source, |codec| agreed.is_some_and(|agreed| agreed.accepts(codec))).await
            };
            let (source, tracks) = call.session.unless_closed(sink.meanwhile(finding)).await?;
            if !sink.egress.can_carry(tracks) {
                return Err(CloseReason::SourceChanged);
            }
            sink.switch_to(source);
        }
    }

    /// Also returns when the rendition that the viewer has been without begins.
    async fn play_reader(&mut self, call: &Call, sink: &mut RtpSink<'_>) -> CloseReason {
        let awaited = self.rendition(StreamId::realtime).filter(|_| self.demand.is_some() && !self.is_on_rendition);
        let mut watch = awaited.map(|grant| self.context.media.watch_source(&grant));
        let begins = async {
            match &mut watch {
                Some(watch) => watch.wait().await,
                None => pending().await,
            }
        };
        tokio::select! {
            reason = self.reader.subscriber.play(&call.session, sink) => reason,
            () = begins => CloseReason::SourceChanged,
        }
    }

    fn rendition(&self, name: fn(&StreamId) -> Option<StreamId>) -> Option<PlayGrant> {
        self.grant.for_rendition(name(self.grant.stream())?)
    }

    async fn await_realtime(&mut self) -> Option<Source> {
        let (context, sounds) = (&self.context, self.sounds);
        let grant = self.rendition(StreamId::realtime)?;
        let demand = self.demand.insert(context.media.demand_realtime(&self.grant)?);
        let mut watch = context.media.watch_source(&grant);
        let joining = async {
            loop {
                if let Some(joined) = join(context, &grant, sounds).await {
                    return Some(joined);
                }
                tokio::select! {
                    () = watch.wait() => {}
                    () = demand.refused() => return None,
                }
            }
        };
        let (reader, source) = timeout(RENDITION_TIMEOUT, joining).await.ok()??;
        self.reader = reader;
        self.is_on_rendition = true;
        Some(source)
    }

    /// The ladder is further behind than its source, so only a viewer that needs a lower rendition goes there.
    async fn move_to_ladder(&mut self, sink: &mut RtpSink<'_>) {
        let is_there = self.reader.subscriber.stream().ladder_source().is_some();
        let Some(grant) = self.rendition(StreamId::ladder).filter(|_| !is_there) else { return };
        let Ok(Some((reader, source))) = timeout(LADDER_TIMEOUT, join(&self.context, &grant, self.sounds)).await else {
            return;
        };
        if source.tracks.video.is_some() && sink.egress.can_carry(source.tracks) {
            self.reader = reader;
            self.is_on_rendition = true;
            self.demand = None;
            sink.switch_to(source);
        }
    }
}

async fn join(context: &Context, grant: &PlayGrant, sounds: Sounds) -> Option<(Reader, Source)> {
    let mut reader = Reader::open(context, grant, sounds).await.ok()?;
    let source = reader.source().await.ok()?;
    Some((reader, source))
}
