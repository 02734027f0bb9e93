//! The writing end of a stream, and the one loop that every face's publishers run in.

use std::{
    future::{pending, poll_fn},
    pin::Pin,
    sync::Arc,
    task::Poll,
    time::Duration,
};

use tokio::time::{Instant, Sleep, sleep};
use weir_media::{Sample, TrackAssembler};
use weir_protocol::{
    Payload, StreamId,
    control::{Message, Probe},
    ownership::Eviction,
    rules::Terms,
};

use crate::{
    access::Admission,
    budget::Charge,
    channel::ChannelLease,
    context::NodeContext,
    feed::{Counted, Producer, WriteError},
    grant::PublishGrant,
    ledger::Meter,
    session::{CloseReason, Session, SessionRole},
    socket::{ByteSocket, SocketError},
    standby::Standby,
    stream::{SourceWriter, Streams},
};

/// After this long without media, another publisher may take a channel.
const CHANNEL_IDLE: Duration = Duration::from_secs(3);
/// A source's first frames are read as they come, since some tracks are put in step by when they arrive.
const SETTLING: Duration = Duration::from_secs(2);

/// A face's side of publishing.
pub trait Source {
    /// Reads from the client once, and puts any media in `input`. The error is why the client is done.
    fn read(&mut self, input: &mut Input) -> impl Future<Output = Result<(), CloseReason>>;
}

/// Where a [`Source`] puts what it reads.
pub struct Input {
    /// For a face that reads frames from a container.
    pub assembler: TrackAssembler,
    /// The bytes that wait for the rest of their frame, which are charged to the memory budget.
    pub held: usize,
    payloads: Vec<Payload>,
    producer: Option<Producer>,
    began: Instant,
}

impl Input {
    /// For a face that reads whole fragments or batches of RTP packets.
    pub fn push(&mut self, payload: Payload) {
        self.payloads.push(payload);
    }

    /// Call it before each read of a socket that carries the media. Frames then gather there while the node is busy, unless
    /// a reader needs each at once.
    pub fn merge_reads(&self, socket: &mut ByteSocket) {
        if let Some(producer) = self.producer.as_ref().filter(|_| self.began.elapsed() >= SETTLING) {
            socket.merge_reads(|| producer.merge_reads());
        }
    }

    /// Returns when a viewer on any node needs a keyframe. Safe to cancel.
    pub async fn keyframe_wanted(&self) {
        match &self.producer {
            Some(producer) => producer.keyframe_wanted().await,
            None => pending().await,
        }
    }

    /// Only a client that hangs up by itself has sent all of its last frame.
    fn end(&mut self, reason: &CloseReason) {
        if reason.is_hang_up() { self.assembler.start() } else { self.assembler.break_off() }
    }
}

/// A stream's source. Dropping it counts as vanishing: viewers then wait for another for the grace period.
pub struct Publisher {
    stream: StreamId,
    admission: Admission,
    streams: Streams,
    /// Unset while it waits for its first media and another publisher keeps the stream, or while a backup is on air.
    writer: Option<SourceWriter>,
    standby: Standby,
    /// What [`Publisher::number_from`] was told meanwhile.
    origin_millis: Option<u64>,
    /// After the writer, so that the stream hears of the end before the coordinator does.
    channel: Option<Channel>,
    terms: Option<Arc<Terms>>,
    input: Input,
    charge: Charge,
    meter: Option<Arc<Meter>>,
    /// Set once it has had its stream.
    counted: Option<Counted>,
}

impl Publisher {
    pub(crate) async fn open(node: &NodeContext, streams: &Streams, grant: PublishGrant) -> Result<Self, CloseReason> {
        let PublishGrant { stream, admission, lease, terms, has_media, is_lazy } = grant;
        let input = Input {
            assembler: TrackAssembler::default(),
            held: 0,
            payloads: Vec::new(),
            producer: None,
            began: Instant::now(),
        };
        let channel = lease.map(|lease| Channel::new(lease, node.settings.limit_silence.0));
        let charge = Charge::empty(node.budget());
        let mut publisher = Self {
            stream,
            admission,
            streams: streams.clone(),
            writer: None,
            standby: Standby::default(),
            origin_millis: None,
            channel,
            terms: terms.map(Arc::new),
            input,
            charge,
            meter: None,
            counted: None,
        };
        if has_media || !is_lazy && !streams.has_publisher(&publisher.stream).await {
            publisher.take_stream().await?;
        }
        Ok(publisher)
    }

    async fn take_stream(&mut self) -> Result<(), CloseReason> {
        let writer = self.writer.insert(self.streams.publish(&self.stream, self.terms.as_ref()).await?);
        self.origin_millis.into_iter().for_each(|origin| writer.number_from(origin));
        self.input.producer = Some(writer.producer.clone());
        self.input.began = Instant::now();
        let node = self.streams.node();
        self.counted = Some(node.storage.load.sources.join());
        let policy = node.rules.policy(&self.stream);
        let is_recorded =
            policy.record == Some(true) || self.terms.as_ref().is_some_and(|terms| terms.record == Some(true));
        if is_recorded || policy.rewind().is_some() {
            writer.producer.expect_job();
        }
        self.channel.iter().for_each(|channel| _ = channel.lease.on_air.send_replace(true));
        Ok(())
    }

    /// Publishes what `source` reads, until its client is done, the session is closed, or the stream is taken over.
    pub async fn run(&mut self, session: &Session, source: &mut impl Source) -> CloseReason {
        session.set_role(SessionRole::Publisher, &self.stream);
        session.set_admission(&self.admission, &self.stream);
        self.drive(Some(session), source).await
    }

    /// The same for a job, which has no session.
    pub async fn feed(&mut self, source: &mut impl Source) -> CloseReason {
        self.drive(None, source).await
    }

    /// Bills what a job feeds from outside the cluster, under this name of a face.
    pub fn bill_as(&mut self, face: &'static str) {
        self.meter = Some(self.streams.node().ledger.meter(&self.stream, face));
    }

    async fn drive(&mut self, session: Option<&Session>, source: &mut impl Source) -> CloseReason {
        loop {
            let Self { stream, streams, writer, standby, channel, input, .. } = self;
            let read = tokio::select! {
                biased;
                reason = interrupted(session, evicted(streams, stream, writer, standby), channel) => return reason,
                read = source.read(input) => read,
            };
            self.channel.iter_mut().for_each(Channel::note_media);
            if self.writer.is_none()
                && let Err(reason) = Box::pin(self.take_stream_if_due(read.as_ref().err())).await
            {
                return reason;
            }
            match read.and(self.write_input(session)) {
                // The next turn finds out why, and whether that is the end.
                Ok(()) | Err(CloseReason::Write(WriteError::Revoked)) => {}
                Err(reason) => return reason,
            }
        }
    }

    async fn take_stream_if_due(&mut self, ended: Option<&CloseReason>) -> Result<(), CloseReason> {
        if let Some(reason) = ended {
            self.input.end(reason);
        }
        let Input { assembler, payloads, .. } = &mut self.input;
        payloads.extend(std::iter::from_fn(|| assembler.pop().map(Payload::Frame)));
        if !payloads.is_empty() && self.standby.is_over(&self.streams, &self.stream, payloads).await? {
            self.take_stream().await?;
        }
        Ok(())
    }

    /// For a job that writes: returns when it has lost the stream, and must then not be called again. Safe to cancel.
    pub async fn evicted(&mut self) -> Eviction {
        poll_eviction(&mut self.writer).await
    }

    /// Runs `work`, unless the session is closed or the stream is taken over first.
    pub async fn unless_interrupted<T>(
        &mut self,
        session: &Session,
        work: impl Future<Output = Result<T, CloseReason>>,
    ) -> Result<T, CloseReason> {
        let Self { stream, streams, writer, standby, channel, .. } = self;
        tokio::select! {
            biased;
            reason = interrupted(Some(session), evicted(streams, stream, writer, standby), channel) => Err(reason),
            outcome = work => outcome,
        }
    }

    /// Publishes the last frames, and ends the stream if that is what the client meant.
    pub fn close(mut self, session: &Session, reason: &CloseReason) {
        self.input.end(reason);
        self.input.held = 0;
        let is_killed = matches!(reason, CloseReason::Killed(_));
        let stays_on_air = !is_killed && self.streams.node().rules.current().keeps_on_air(&self.stream);
        if self.write_input(Some(session)).is_ok() && reason.ends_stream() && !stays_on_air {
            self.finish();
        }
    }

    /// For a job, which has no session.
    pub fn write(&mut self, payload: Payload) -> Result<(), WriteError> {
        self.writer.as_mut().ok_or(WriteError::Revoked)?.write(payload)
    }

    /// Ends the stream and its viewers.
    pub fn finish(self) {
        self.writer.into_iter().for_each(SourceWriter::finish);
    }

    /// Numbers the HLS segments as if the publish had begun at this earlier time. Call it before writing.
    pub fn number_from(&mut self, unix_millis: u64) {
        self.origin_millis = Some(unix_millis);
        self.writer.iter_mut().for_each(|writer| writer.number_from(unix_millis));
    }

    fn write_input(&mut self, session: Option<&Session>) -> Result<(), CloseReason> {
        let Input { assembler, held, payloads, .. } = &mut self.input;
        self.charge.resize(*held + assembler.held())?;
        let Some(writer) = &mut self.writer else { return Ok(()) };
        for payload in payloads.drain(..).chain(std::iter::from_fn(|| assembler.pop().map(Payload::Frame))) {
            match session {
                Some(session) => session.count_published(payload.data().len()),
                None => _ = self.streams.node().metrics.received_from_publishers.inc_by(payload.data().len() as u64),
            }
            if let (Some(channel), Some(sample)) = (&mut self.channel, payload.sample()) {
                channel.measure(sample);
            }
            if let Some(meter) = &self.meter {
                meter.count_received(payload.data().len());
            }
            writer.write(payload)?;
        }
        Ok(())
    }
}

fn poll_eviction(writer: &mut Option<SourceWriter>) -> impl Future<Output = Eviction> {
    poll_fn(|cx| writer.as_mut().map_or(Poll::Pending, |writer| writer.poll_evicted(cx)))
}

/// A publisher that may have lost its stream to a backup stands by, and is not closed.
async fn evicted(
    streams: &Streams,
    id: &StreamId,
    writer: &mut Option<SourceWriter>,
    standby: &mut Standby,
) -> Eviction {
    let eviction = poll_eviction(writer).await;
    let Some(displaced) = Standby::after_displacement(streams, id).filter(|_| eviction == Eviction::Replaced) else {
        return eviction;
    };
    *writer = None;
    *standby = displaced;
    pending().await
}

async fn interrupted(
    session: Option<&Session>,
    evicted: impl Future<Output = Eviction>,
    channel: &mut Option<Channel>,
) -> CloseReason {
    let channel_closed = async {
        match channel {
            Some(channel) => channel.closed().await,
            None => pending().await,
        }
    };
    tokio::select! {
        biased;
        reason = poll_fn(|cx| session.map_or(Poll::Pending, |session| session.poll_closed(cx))) => reason,
        reason = channel_closed => reason,
        eviction = evicted => eviction.into(),
    }
}

/// Keeps a channel's coordinator told what its publisher sends, and whether it is still sending.
struct Channel {
    lease: ChannelLease,
    last_media: Instant,
    max_silence: Duration,
    is_idle: bool,
    timer: Pin<Box<Sleep>>,
    /// Unset once the picture is reported.
    probe: Option<Probe>,
}

/// A publish may be over before it is measured.
impl Drop for Channel {
    fn drop(&mut self) {
        self.report_picture();
    }
}

impl Channel {
    fn new(lease: ChannelLease, max_silence: Duration) -> Self {
        let (timer, probe) = (Box::pin(sleep(CHANNEL_IDLE)), Some(Probe::default()));
        Self { lease, last_media: Instant::now(), max_silence, is_idle: false, timer, probe }
    }

    fn measure(&mut self, sample: &Sample) {
        if self.probe.as_mut().is_some_and(|probe| probe.push(sample.clone())) {
            self.report_picture();
        }
    }

    fn report_picture(&mut self) {
        if let Some(picture) = self.probe.take().and_then(|probe| probe.picture()) {
            (self.lease.report)(Message::Measured(self.lease.publish.clone(), picture));
        }
    }

    fn report_silence(&self, is_silent: bool) {
        (self.lease.report)(Message::Activity { stream: self.lease.publish.clone(), is_silent });
    }

    fn note_media(&mut self) {
        self.last_media = Instant::now();
        if std::mem::take(&mut self.is_idle) {
            self.report_silence(false);
        }
    }

    /// Returns when the coordinator ends the publish, or the publisher has been silent for too long. Safe to cancel.
    async fn closed(&mut self) -> CloseReason {
        loop {
            tokio::select! {
                biased;
                kill = &mut self.lease.killed => {
                    return kill.map_or(CloseReason::Restarting, |kill| CloseReason::Killed(kill.into()));
                }
                () = &mut self.timer => {}
            }
            let silence = self.last_media.elapsed();
            if silence >= self.max_silence {
                return SocketError::Silent.into();
            }
            if silence >= CHANNEL_IDLE && !std::mem::replace(&mut self.is_idle, true) {
                self.report_silence(true);
            }
            self.timer.as_mut().reset(if self.is_idle { Instant::now() } else { self.last_media } + CHANNEL_IDLE);
        }
    }
}
