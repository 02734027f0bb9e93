//! One publish on a channel, from its request to its end.

use std::{sync::Arc, time::Duration};

use tokio::{sync::mpsc, time::timeout};
use weir_core::{
    channel::{Layout, new_id},
    metrics::Refusal,
    outbox::Event,
};
use weir_protocol::{
    control::{Kill, Message, Name, Output, OutputKind, Picture, Publication},
    jobs::WorkerId,
    rules::Terms,
};

use super::{
    claim::Claim,
    publish::Publish,
    report::ChannelView,
    request::{Denial, Request},
    state::{Channel, ChannelEvent, Coordinator, State},
    verification::{Verified, verify},
};

/// A server gives up on a request after 20 s, and a verification may take 5 s of them.
const MAX_QUEUE_TIME: Duration = Duration::from_secs(12);
const INBOX: usize = 16;
/// How long an encoder gets to work through the rest of a stream that has ended.
const GRACE_SECONDS: u32 = 30;

pub(super) fn open(coordinator: &Arc<Coordinator>, state: &mut State, request: Request) {
    let Ok(place) = request.queue.places.clone().try_acquire_owned() else {
        return deny(coordinator, &request, Denial::Busy);
    };
    let stream = Publication { channel: request.channel.clone(), id: new_id() };
    let (inbox, news) = mpsc::channel(INBOX);
    let channel = Channel { server: request.server, view: None, is_silent: false, has_picture: false, inbox };
    state.channels.insert(stream.clone(), channel);
    coordinator.spawn(async move |coordinator| {
        let claim = Claim {
            stream: stream.clone(),
            node: coordinator.node.instance,
            reports_silence: request.origin.reports_silence,
            job: None,
            renditions: Vec::new(),
            layout: Layout::Original,
            has_sound_rung: false,
            contact: Some(coordinator.node.cluster.me()),
        };
        let is_stream = request.origin.node.is_some_and(|node| !coordinator.is_unlisted(node));
        let (terms, job_changed) = (Terms::default(), Arc::default());
        let mut run = Publish { coordinator, request, stream, is_stream, terms, claim, demand: None, job_changed };
        let admitted = match timeout(MAX_QUEUE_TIME, run.request.queue.turns.clone().acquire_owned()).await {
            Ok(_turn) => run.admit().await,
            Err(_) => Err(Denial::Busy),
        };
        drop(place);
        match admitted {
            Ok(salt) => run.follow(news, salt).await,
            Err(denial) => {
                run.drop_job();
                deny(&run.coordinator, &run.request, denial);
            }
        }
        run.coordinator.state.lock().channels.remove(&run.stream);
        run.claim.release(&run.coordinator).await;
    });
}

fn deny(coordinator: &Coordinator, request: &Request, denial: Denial) {
    coordinator.metrics.publishes_denied.inc();
    if matches!(denial, Denial::Key) {
        coordinator.node.metrics.refuse(Refusal::Auth);
    }
    // Until the key is known to be good, the channel may be a key that was typed in the wrong place.
    let channel = matches!(denial, Denial::Live | Denial::NoEncoder).then(|| request.channel.as_str());
    weir_core::throttled!(info, channel, address = request.address, reason = %denial, "a publish was denied");
    (request.tell)(Message::Deny {
        request: request.request.clone(),
        channel: request.channel.to_string(),
        reason: denial.to_string(),
    });
}

impl Publish {
    /// Returns the salt of its key.
    async fn admit(&mut self) -> Result<Option<String>, Denial> {
        let Verified { channel, terms, salt } =
            verify(&self.coordinator, &self.request, &self.stream.id, self.is_stream).await?;
        self.rename(channel);
        self.claim.has_sound_rung = terms.profile().has_sound_rung;
        self.terms = terms;
        if !self.claim.acquire(&self.coordinator).await {
            return Err(Denial::Live);
        }
        self.place_job().await?;
        self.show().await;
        let (request, stream, terms) = (self.request.request.clone(), self.stream.clone(), self.terms.clone());
        (self.request.tell)(Message::Accept { request, stream, terms });
        weir_core::throttled!(info, stream = %self.stream, has_job = self.demand.is_some(), "a channel went live");
        Ok(salt)
    }

    /// Moves the publish to the channel that the application has named.
    fn rename(&mut self, channel: Name) {
        let channels = &mut self.coordinator.state.lock().channels;
        let entry = channels.remove(&self.stream);
        self.stream.channel = channel;
        self.claim.stream = self.stream.clone();
        channels.extend(entry.map(|entry| (self.stream.clone(), entry)));
    }

    async fn follow(&mut self, mut inbox: mpsc::Receiver<ChannelEvent>, salt: Option<String>) {
        let (node, channel) = (self.coordinator.node.clone(), self.stream.channel.clone());
        let mut grace_seconds = GRACE_SECONDS;
        let mut is_replaced = false;
        let reason = loop {
            let news = tokio::select! {
                news = inbox.recv() => news,
                () = self.job_news() => None,
                () = node.key_salts.changed_from(&channel, salt.as_deref().unwrap_or_default()), if salt.is_some() => {
                    break Some("the channel's key was replaced".into());
                }
            };
            match news {
                Some(ChannelEvent::End) => break None,
                Some(ChannelEvent::ServerLost) => {
                    grace_seconds = 0;
                    break None;
                }
                Some(ChannelEvent::Close) => break Some("the stream was closed by its operator".to_owned()),
                Some(ChannelEvent::Resync) if self.claim.renew(&self.coordinator).await => {}
                Some(ChannelEvent::Replaced | ChannelEvent::Resync) => {
                    grace_seconds = 0;
                    is_replaced = true;
                    break Some("another publisher took over this channel".into());
                }
                Some(ChannelEvent::Measured(picture)) => self.note_picture(picture).await,
                None => {}
            }
            self.show().await;
        };
        self.coordinator.state.lock().channels.remove(&self.stream);
        weir_core::throttled!(info, stream = %self.stream, reason, "a channel ended");
        if let Some(reason) = reason {
            let (channel, id) = (self.stream.channel.clone(), Some(self.stream.id.clone()));
            (self.request.tell)(Message::Kill(Kill { channel, id, reason, is_replaced }));
        }
        self.demand = None;
        // The streamer may be back at once, and stopping the job may take longer.
        let ((), last_id) = tokio::join!(self.claim.release(&self.coordinator), self.end_job(grace_seconds));
        self.coordinator.outbox.emit(&last_id, Event::Closed);
    }

    /// A publish that no encoder works on is offered as it is, unless its codecs turn out to need one.
    async fn note_picture(&mut self, picture: Picture) {
        if !picture.fits_ts && self.demand.is_none() {
            self.place_late_job().await;
        }
        self.show().await;
        if self.is_stream && self.claim.job.is_none() {
            let output = Output {
                kind: OutputKind::Live,
                resolution: picture.resolution.to_string(),
                index_file: self.stream.rendition(picture.resolution),
                start_time: None,
            };
            self.claim.renditions = vec![(output.resolution.clone(), output.index_file.clone())];
            // First, so that every node serves the path when the application hears of it.
            self.claim.renew(&self.coordinator).await;
            self.show().await;
            self.coordinator.outbox.emit(&self.stream, Event::Available(output));
        }
    }

    /// Brings the claim and the admin API up to date with the job.
    async fn show(&mut self) {
        let before = (self.claim.job.clone(), self.claim.layout, self.claim.renditions.clone());
        let mut encoder = None;
        if let Some(job) = self.coordinator.state.lock().jobs.get(&self.stream)
            && let Some(run) = job.run
        {
            let is_short = self.is_short_of_room();
            encoder = Some(run.encoder).filter(|_| !is_short && !run.is_over && !run.abilities.only_copies);
            self.claim.job = Some((run.encoder.node, job.order.stream.id.clone()));
            self.claim.renditions = job.renditions.clone();
            self.claim.layout = match job.order.output() {
                Some(_) if !is_short && run.abilities.makes_ladders => Layout::Ladder,
                Some(_) if !is_short => Layout::Separate,
                _ => Layout::Original,
            };
        }
        let Claim { job, layout, renditions, .. } = &self.claim;
        if (job, layout, renditions) != (&before.0, &before.1, &before.2) {
            self.claim.renew(&self.coordinator).await;
        }
        let node = &self.coordinator.node;
        let view = ChannelView {
            id: self.stream.channel.to_string(),
            stream_id: job.as_ref().map_or(&self.stream.id, |(_, id)| id).to_string(),
            node: node.cluster.me().id,
            server: WorkerId { node: node.instance, number: self.request.server }.to_string(),
            address: self.request.address.clone(),
            encoder: encoder.map(|encoder| encoder.to_string()),
            renditions: renditions.iter().map(|(_, stream)| stream.clone()).collect(),
        };
        if let Some(channel) = self.coordinator.state.lock().channels.get_mut(&self.stream) {
            channel.view = Some((view, self.claim.listed()));
        }
    }
}
