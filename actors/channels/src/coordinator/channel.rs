//! One publish on a channel, from its request to its end.

use std::{sync::Arc, time::Instant};

use tokio::sync::mpsc;
use weir_config::Encoding;
use weir_protocol::control::{Job, Kill, Message, Name, Output, OutputKind, Profile, Publication, Resumption};

use weir_core::{channel::Layout, clock, metrics::Refusal, random};

use super::{
    assignment::{self, Shortage},
    claim::Claim,
    messages::{ChannelEvent, EncoderOffer, Event, Question},
    report::{ChannelView, worker_id},
    request::{Denial, Request},
    state::{Channel, Coordinator, State},
    verification::{Verified, verify},
};

/// Requests of one server that wait for an answer.
const MAX_PENDING: usize = 256;
const INBOX: usize = 128;
const MAX_RENDITIONS: usize = 16;
/// How long an encoder gets to work through the rest of a stream that has ended.
const GRACE_SECONDS: u32 = 30;

fn new_id() -> Name {
    // The time makes a channel's folders sort by age.
    format!("{:011x}{}", clock::now().unix_micros / 1000, random::text(8))
        .parse()
        .expect("hexadecimal digits are a name")
}

pub(super) fn open(coordinator: &Arc<Coordinator>, state: &mut State, request: Request) {
    if state.channels.values().filter(|channel| channel.server == request.server && channel.view.is_none()).count()
        >= MAX_PENDING
    {
        return deny(coordinator, &request, Denial::Busy);
    }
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
        };
        let mut run = Publish { coordinator, request, stream, claim, job: None, began: Instant::now(), recordings: 0 };
        match run.admit().await {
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
    weir_core::throttled!(info, channel = %request.channel, address = request.address, reason = %denial, "a publish was denied");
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
    job: Option<(Job, EncoderOffer)>,
    began: Instant,
    /// How many VOD playlists each rendition has.
    recordings: u32,
}

impl Publish {
    async fn admit(&mut self) -> Result<(), Denial> {
        let Verified { profile, channel } = verify(&self.coordinator, &self.request).await?;
        // Another maker's streaming server would go on serving the publish under the name that it asked for.
        if let Some(channel) = channel.filter(|_| self.request.origin.reports_silence) {
            self.rename(channel);
        }
        if !self.claim.acquire(&self.coordinator).await {
            return Err(Denial::Live);
        }
        match (self.coordinator.node.settings.encoding, self.request.origin.reports_silence) {
            (Encoding::Off, _) => {}
            (encoding, is_watchable) => match self.assign(self.new_job(profile)).await {
                Err(Shortage::NoEncoders) if encoding == Encoding::Auto && is_watchable => {}
                assigned => assigned.map_err(|_| Denial::NoEncoder)?,
            },
        }
        self.show();
        (self.request.tell)(Message::Accept { request: self.request.request.clone(), stream: self.stream.clone() });
        weir_core::throttled!(info, stream = %self.stream, is_encoded = self.job.is_some(), "a channel went live");
        if self.job.is_none() && self.request.origin.reports_silence {
            let index_file = format!("hls/{}/index.m3u8", self.stream.channel);
            self.coordinator.emit(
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

    fn new_job(&self, profile: Profile) -> Job {
        let Request { origin, key, .. } = &self.request;
        let mut job = Job {
            stream: self.stream.clone(),
            ingest: origin.ingest,
            source: origin.url(&self.stream.channel, key),
            profile,
            resumption: None,
            is_from_node: true,
            wants_ladder: false,
        };
        // Only weir's streaming servers make a stream of the channel itself.
        job.wants_ladder = job.may_encode() || !origin.reports_silence;
        job
    }

    async fn assign(&mut self, job: Job) -> Result<(), Shortage> {
        // An encoder that would write over the earlier one's files gets a new id.
        let renamed =
            Job { stream: Publication { id: new_id(), ..job.stream.clone() }, resumption: None, ..job.clone() };
        let job_for = |resumes| if resumes || job.resumption.is_none() { job.clone() } else { renamed.clone() };
        let (given, assigned) = assignment::assign(&self.coordinator, &self.stream, job_for).await?;
        if given.stream != job.stream {
            self.coordinator.emit(&job.stream, Event::Closed);
            self.began = Instant::now();
            self.recordings = 0;
            self.claim.renditions.clear();
        }
        self.claim.layout = match (given.wants_ladder, assigned.makes_ladders) {
            (false, _) => Layout::Original,
            (true, true) => Layout::Ladder,
            (true, false) => Layout::Separate,
        };
        self.claim.job = Some((assigned.node, given.stream.id.clone()));
        self.job = Some((given, assigned));
        self.claim.renew(&self.coordinator).await;
        Ok(())
    }

    async fn follow(&mut self, mut inbox: mpsc::Receiver<ChannelEvent>) {
        let mut grace_seconds = GRACE_SECONDS;
        let mut is_replaced = false;
        let reason = loop {
            let Some(news) = inbox.recv().await else { return };
            let (job, encoder_node) = self.job.as_ref().map(|(job, assigned)| (&job.stream, assigned.node)).unzip();
            let is_lost = match news {
                ChannelEvent::End => break None,
                ChannelEvent::ServerLost => {
                    grace_seconds = 0;
                    break None;
                }
                ChannelEvent::Close => break Some("the stream was closed by its operator".into()),
                ChannelEvent::Resync if self.claim.renew(&self.coordinator).await => !self.has_job().await,
                ChannelEvent::Replaced | ChannelEvent::Resync => {
                    grace_seconds = 0;
                    is_replaced = true;
                    break Some("another publisher took over this channel".into());
                }
                ChannelEvent::JobClosed(closed, code) if job == Some(&closed) => {
                    self.job = None;
                    break Some(
                        code.map_or("the encoder has finished".into(), |code| format!("the encoder failed ({code})")),
                    );
                }
                ChannelEvent::Available(made_by, output) if job == Some(&made_by) => {
                    self.note(output).await;
                    false
                }
                ChannelEvent::JobLost(lost) => job == Some(&lost),
                ChannelEvent::NodeLeft(gone) => encoder_node == Some(gone),
                ChannelEvent::JobClosed(..) | ChannelEvent::Available(..) => false,
            };
            if is_lost && self.move_job().await.is_err() {
                break Some("the encoder was lost, and no other has room".into());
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
        self.end_job(grace_seconds).await;
    }

    /// Only a node that says that it lacks the job is believed.
    async fn has_job(&self) -> bool {
        let Some((job, assigned)) = &self.job else { return true };
        self.coordinator.ask(assigned.node, &Question::HasJob { job: job.stream.clone() }).await.unwrap_or(true)
    }

    async fn move_job(&mut self) -> Result<(), Shortage> {
        let Some((job, _)) = self.job.take() else { return Ok(()) };
        // A playlist whose news was lost with the encoder must not be written over.
        self.recordings = self.recordings.max(job.resumption.map_or(0, |earlier| earlier.recording) + 1);
        let resumption =
            Some(Resumption { seconds: self.began.elapsed().as_secs() as u32 + 1, recording: self.recordings });
        let lost = job.stream.clone();
        self.assign(Job { resumption, ..job }).await.inspect_err(|_| self.coordinator.emit(&lost, Event::Closed))?;
        self.coordinator.metrics.jobs_moved.inc();
        tracing::info!(stream = %self.stream, "a job moved to another encoder");
        Ok(())
    }

    async fn note(&mut self, output: Output) {
        let recording =
            output.index_file.strip_suffix(".m3u8").and_then(|name| name.rsplit_once("vod-")?.1.parse::<u16>().ok());
        self.recordings = self.recordings.max(recording.map_or(0, |number| u32::from(number) + 1));
        let rendition = (output.resolution, output.index_file);
        if output.kind == OutputKind::Live
            && !self.claim.renditions.contains(&rendition)
            && self.claim.renditions.len() < MAX_RENDITIONS
        {
            self.claim.renditions.push(rendition);
            self.claim.renew(&self.coordinator).await;
        }
    }

    /// The encoder's node raises the last event, once the files are whole.
    async fn end_job(&self, grace_seconds: u32) {
        match &self.job {
            Some((job, assigned)) => {
                let stop = Question::Stop { job: job.stream.clone(), grace_seconds };
                if self.coordinator.ask_until_answered(assigned.node, &stop).await != Some(true) {
                    self.coordinator.emit(&job.stream, Event::Closed);
                }
            }
            None if self.claim.job.is_none() => self.coordinator.emit(&self.stream, Event::Closed),
            None => {}
        }
    }

    fn show(&self) {
        let mut state = self.coordinator.state.lock();
        let Some(channel) = state.channels.get_mut(&self.stream) else { return };
        channel.view = Some(ChannelView {
            id: self.stream.channel.to_string(),
            stream_id: self.job.as_ref().map_or(&self.stream, |(job, _)| &job.stream).id.to_string(),
            node: self.coordinator.node.cluster.me().id,
            server: worker_id(self.coordinator.node.instance, self.request.server),
            address: self.request.address.clone(),
            encoder: self.job.as_ref().map(|(_, assigned)| worker_id(assigned.node, assigned.number)),
            renditions: self.claim.renditions.iter().map(|(_, stream)| stream.clone()).collect(),
        });
    }
}
