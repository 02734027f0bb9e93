//! One publish on a channel, from its request to its end.

use std::{sync::Arc, time::Duration};

use tokio::{sync::mpsc, time::timeout};
use weir_config::Encoding;
use weir_protocol::{
    control::{Job, Kill, Message, Name, Output, OutputKind, Publication},
    jobs::Exit,
    rules::Terms,
};

use weir_core::{channel::Layout, metrics::Refusal, outbox::Event};

use super::{
    claim::Claim,
    job::{GRACE_SECONDS, Shortage, TICK, WantedJob, new_id},
    messages::ChannelEvent,
    report::{ChannelView, worker_id},
    request::{Denial, Request},
    state::{Channel, Coordinator, State},
    verification::{Verified, verify},
};

/// A server gives up on a request after 20 s, and a verification may take 5 s of them.
const MAX_QUEUE_TIME: Duration = Duration::from_secs(12);
const INBOX: usize = 128;
const MAX_RENDITIONS: usize = 16;

pub(super) fn open(coordinator: &Arc<Coordinator>, state: &mut State, request: Request) {
    let Ok(place) = request.queue.places.clone().try_acquire_owned() else {
        return deny(coordinator, &request, Denial::Busy);
    };
    let stream = Publication { channel: request.channel.clone(), id: new_id() };
    let (inbox, news) = mpsc::channel(INBOX);
    state.channels.insert(stream.clone(), Channel { server: request.server, view: None, is_silent: false, inbox });
    coordinator.spawn(async move |coordinator| {
        let claim = Claim {
            stream: stream.clone(),
            node: coordinator.node.instance,
            reports_silence: request.origin.reports_silence,
            job: None,
            renditions: Vec::new(),
            layout: Layout::Original,
            contact: Some(coordinator.node.cluster.me()),
        };
        let mut run = Publish { coordinator, request, stream, claim, job: None };
        let admitted = match timeout(MAX_QUEUE_TIME, run.request.queue.turns.clone().acquire_owned()).await {
            Ok(_turn) => run.admit().await,
            Err(_) => Err(Denial::Busy),
        };
        drop(place);
        match admitted {
            Ok(()) => run.follow(news).await,
            Err(denial) => deny(&run.coordinator, &run.request, denial),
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

struct Publish {
    coordinator: Arc<Coordinator>,
    request: Request,
    stream: Publication,
    claim: Claim,
    /// Unset if the channel is not encoded.
    job: Option<WantedJob>,
}

impl Publish {
    async fn admit(&mut self) -> Result<(), Denial> {
        let Verified { channel, terms } = verify(&self.coordinator, &self.request, &self.stream.id).await?;
        self.rename(channel);
        if !self.claim.acquire(&self.coordinator).await {
            return Err(Denial::Live);
        }
        let encoding = self.coordinator.node.settings.encoding;
        if encoding != Encoding::Off {
            let job = self.new_job(&terms);
            self.job = Some(WantedJob::new(self.coordinator.clone(), job));
            let can_do_without = encoding == Encoding::Auto && self.request.origin.reports_silence;
            match self.reconcile().await {
                Some(Shortage::NoEncoders | Shortage::Unreachable) if can_do_without => {}
                Some(_) => return Err(Denial::NoEncoder),
                None => {}
            }
        }
        self.show();
        (self.request.tell)(Message::Accept {
            request: self.request.request.clone(),
            stream: self.stream.clone(),
            terms,
        });
        weir_core::throttled!(info, stream = %self.stream, is_encoded = self.job.is_some(), "a channel went live");
        if self.claim.job.is_none() && self.request.origin.reports_silence {
            let index_file = format!("hls/{}/index.m3u8", self.stream.channel);
            self.coordinator.outbox.emit(
                &self.stream,
                Event::Available(Output {
                    kind: OutputKind::Live,
                    resolution: "ORIGINAL".into(),
                    index_file,
                    start_time: None,
                }),
            );
        }
        Ok(())
    }

    /// Moves the publish to the channel that the application has named.
    fn rename(&mut self, channel: Name) {
        let channels = &mut self.coordinator.state.lock().channels;
        let entry = channels.remove(&self.stream);
        self.stream.channel = channel;
        self.claim.stream = self.stream.clone();
        channels.extend(entry.map(|entry| (self.stream.clone(), entry)));
    }

    fn new_job(&self, terms: &Terms) -> Job {
        let Request { origin, key, .. } = &self.request;
        let mut job = Job {
            stream: self.stream.clone(),
            ingest: origin.ingest,
            source: origin.url(&self.stream.channel, key),
            profile: terms.profile(),
            resumption: None,
            is_from_node: true,
            wants_ladder: false,
        };
        // Only weir's streaming servers make a stream of the channel itself.
        job.wants_ladder = job.may_encode() && terms.renditions.is_some() || !origin.reports_silence;
        job
    }

    /// Returns why the job found no encoder, if it looked for one in vain.
    async fn reconcile(&mut self) -> Option<Shortage> {
        let wanted = self.job.as_mut()?;
        let shortage = wanted.reconcile().await?.err();
        let Some(encoder) = wanted.encoder else {
            // A cluster that is known to have no encoder does not encode.
            self.job.take_if(|_| shortage == Some(Shortage::NoEncoders));
            return shortage;
        };
        let id = wanted.job.stream.id.clone();
        if self.claim.job.as_ref().is_some_and(|(_, earlier)| *earlier != id) {
            self.claim.renditions.clear();
        }
        let layout = match (wanted.job.wants_ladder && shortage.is_none(), encoder.makes_ladders) {
            (false, _) => Layout::Original,
            (true, true) => Layout::Ladder,
            (true, false) => Layout::Separate,
        };
        let job = Some((if shortage.is_some() { self.claim.node } else { encoder.node }, id));
        if (&job, layout) != (&self.claim.job, self.claim.layout) {
            self.claim.job = job;
            self.claim.layout = layout;
            self.claim.renew(&self.coordinator).await;
        }
        shortage
    }

    async fn follow(&mut self, mut inbox: mpsc::Receiver<ChannelEvent>) {
        let mut grace_seconds = GRACE_SECONDS;
        let mut is_replaced = false;
        let reason = loop {
            let news = tokio::select! {
                Some(news) = inbox.recv() => news,
                () = tokio::time::sleep(TICK), if self.job.is_some() => ChannelEvent::Reconcile,
                else => return,
            };
            match news {
                ChannelEvent::End => break None,
                ChannelEvent::ServerLost => {
                    grace_seconds = 0;
                    break None;
                }
                ChannelEvent::Close => break Some("the stream was closed by its operator".to_owned()),
                ChannelEvent::Resync if self.claim.renew(&self.coordinator).await => {}
                ChannelEvent::Replaced | ChannelEvent::Resync => {
                    grace_seconds = 0;
                    is_replaced = true;
                    break Some("another publisher took over this channel".into());
                }
                ChannelEvent::Available(made_by, output) => self.note(&made_by, output).await,
                ChannelEvent::JobClosed(job, code) => self.note_exit(&job, Exit::Closed(code)),
                ChannelEvent::JobLost(job) => self.note_exit(&job, Exit::Lost),
                ChannelEvent::Reconcile => {}
            }
            // What is still to be read may be the end, or a recording that the next run must keep clear of.
            if inbox.is_empty() {
                self.reconcile().await;
            }
            self.show();
        };
        self.coordinator.state.lock().channels.remove(&self.stream);
        weir_core::throttled!(info, stream = %self.stream, reason, "a channel ended");
        if let Some(reason) = reason {
            (self.request.tell)(Message::Kill(Kill {
                channel: self.stream.channel.clone(),
                id: Some(self.stream.id.clone()),
                reason,
                is_replaced,
            }));
        }
        // The streamer may be back at once, and stopping the job may take longer.
        self.claim.release(&self.coordinator).await;
        match self.job.take() {
            Some(wanted) => wanted.end(grace_seconds).await,
            None => self.coordinator.outbox.emit(&self.stream, Event::Closed),
        }
    }

    fn note_exit(&mut self, job: &Publication, exit: Exit) {
        if let Some(wanted) = &mut self.job {
            wanted.note_exit(job, exit);
        }
    }

    async fn note(&mut self, made_by: &Publication, output: Output) {
        let Some(wanted) = self.job.as_mut().filter(|wanted| wanted.job.stream == *made_by) else { return };
        wanted.note(&output);
        let rendition = (output.resolution, output.index_file);
        if output.kind == OutputKind::Live
            && !self.claim.renditions.contains(&rendition)
            && self.claim.renditions.len() < MAX_RENDITIONS
        {
            self.claim.renditions.push(rendition);
            self.claim.renew(&self.coordinator).await;
        }
    }

    fn show(&self) {
        let encoder = self.job.as_ref().filter(|wanted| wanted.is_running()).and_then(|wanted| wanted.encoder);
        let mut state = self.coordinator.state.lock();
        let Some(channel) = state.channels.get_mut(&self.stream) else { return };
        channel.view = Some(ChannelView {
            id: self.stream.channel.to_string(),
            stream_id: self.job.as_ref().map_or(&self.stream, |wanted| &wanted.job.stream).id.to_string(),
            node: self.coordinator.node.cluster.me().id,
            server: worker_id(self.coordinator.node.instance, self.request.server),
            address: self.request.address.clone(),
            encoder: encoder.map(|encoder| worker_id(encoder.node, encoder.number)),
            renditions: self.claim.renditions.iter().map(|(_, stream)| stream.clone()).collect(),
        });
    }
}
