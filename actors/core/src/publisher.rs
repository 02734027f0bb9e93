//! The writing end of a stream, and the one loop that every face's publishers run in.

use std::{
    future::{pending, poll_fn},
    pin::Pin,
    task::Poll,
    time::Duration,
};

use tokio::time::{Instant, Sleep, sleep};
use weir_media::TrackAssembler;
use weir_protocol::{Payload, StreamId};

use crate::{
    access::Admission,
    budget::Charge,
    channel::ChannelLease,
    context::NodeContext,
    feed::{Producer, WriteError},
    grant::PublishGrant,
    session::{CloseReason, Session, SessionRole},
    socket::SocketError,
    stream::{SourceWriter, Streams},
};

/// After this long without media, another publisher may take a channel.
const CHANNEL_IDLE: Duration = Duration::from_secs(3);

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
}

impl Input {
    /// For a face that reads whole fragments or batches of RTP packets.
    pub fn push(&mut self, payload: Payload) {
        self.payloads.push(payload);
    }

    /// Returns when a viewer on any node needs a keyframe. Safe to cancel.
    pub async fn keyframe_wanted(&self) {
        match &self.producer {
            Some(producer) => producer.keyframe_wanted().await,
            None => pending().await,
        }
    }
}

/// A stream's source. Dropping it counts as vanishing: viewers then wait for another for the grace period.
pub struct Publisher {
    stream: StreamId,
    admission: Admission,
    streams: Streams,
    /// Unset while it waits for its first media, and another publisher keeps the stream.
    writer: Option<SourceWriter>,
    /// What [`Publisher::number_from`] was told meanwhile.
    origin_millis: Option<u64>,
    /// After the writer, so that the stream hears of the end before the coordinator does.
    channel: Option<Channel>,
    input: Input,
    charge: Charge,
}

impl Publisher {
    pub(crate) async fn open(node: &NodeContext, streams: &Streams, grant: PublishGrant) -> Result<Self, CloseReason> {
        let PublishGrant { stream, admission, lease, has_media } = grant;
        let input = Input { assembler: TrackAssembler::default(), held: 0, payloads: Vec::new(), producer: None };
        let channel = lease.map(|lease| Channel::new(lease, node.settings.limit_silence.0));
        let charge = Charge::empty(node.budget());
        let mut publisher = Self {
            stream,
            admission,
            streams: streams.clone(),
            writer: None,
            origin_millis: None,
            channel,
            input,
            charge,
        };
        if has_media || !streams.has_publisher(&publisher.stream).await {
            publisher.take_stream().await?;
        }
        Ok(publisher)
    }

    async fn take_stream(&mut self) -> Result<(), CloseReason> {
        let writer = self.writer.insert(self.streams.publish(&self.stream).await?);
        self.origin_millis.into_iter().for_each(|origin| writer.number_from(origin));
        self.input.producer = Some(writer.producer.clone());
        self.channel.iter().for_each(|channel| _ = channel.lease.on_air.send_replace(true));
        Ok(())
    }

    /// Publishes what `source` reads, until its client is done, the session is closed, or the stream is taken over.
    pub async fn run(&mut self, session: &Session, source: &mut impl Source) -> CloseReason {
        session.set_role(SessionRole::Publisher, &self.stream);
        session.set_admission(&self.admission, &self.stream);
        loop {
            let read = tokio::select! {
                biased;
                reason = interrupted(session, &mut self.writer, &mut self.channel) => return reason,
                read = source.read(&mut self.input) => read,
            };
            self.channel.iter_mut().for_each(Channel::note_media);
            if self.writer.is_none() {
                let Input { assembler, payloads, .. } = &mut self.input;
                if read.is_err() {
                    assembler.start();
                }
                payloads.extend(assembler.pop().map(Payload::Frame));
                if !payloads.is_empty()
                    && let Err(reason) = Box::pin(self.take_stream()).await
                {
                    return reason;
                }
            }
            let written = self.write_input(session);
            if let Err(reason) = read.and(written) {
                return reason;
            }
        }
    }

    /// Runs `work`, unless the session is closed or the stream is taken over first.
    pub async fn unless_interrupted<T>(
        &mut self,
        session: &Session,
        work: impl Future<Output = Result<T, CloseReason>>,
    ) -> Result<T, CloseReason> {
        tokio::select! {
            biased;
            reason = interrupted(session, &mut self.writer, &mut self.channel) => Err(reason),
            outcome = work => outcome,
        }
    }

    /// Publishes the last frames, and ends the stream if that is what the client meant.
    pub fn close(mut self, session: &Session, reason: &CloseReason) {
        self.input.assembler.start();
        self.input.held = 0;
        if self.write_input(session).is_ok() && reason.ends_stream() {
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

    fn write_input(&mut self, session: &Session) -> Result<(), CloseReason> {
        let Input { assembler, held, payloads, .. } = &mut self.input;
        self.charge.resize(*held + assembler.held())?;
        let Some(writer) = &mut self.writer else { return Ok(()) };
        for payload in payloads.drain(..).chain(std::iter::from_fn(|| assembler.pop().map(Payload::Frame))) {
            session.count_published(payload.data().len());
            writer.write(payload)?;
        }
        Ok(())
    }
}

async fn interrupted(
    session: &Session,
    writer: &mut Option<SourceWriter>,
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
        reason = session.closed() => reason,
        reason = channel_closed => reason,
        eviction = poll_fn(|cx| writer.as_mut().map_or(Poll::Pending, |writer| writer.poll_evicted(cx))) => eviction.into(),
    }
}

/// Keeps a channel's coordinator told whether its publisher is sending.
struct Channel {
    lease: ChannelLease,
    last_media: Instant,
    max_silence: Duration,
    is_idle: bool,
    timer: Pin<Box<Sleep>>,
}

impl Channel {
    fn new(lease: ChannelLease, max_silence: Duration) -> Self {
        Self { lease, last_media: Instant::now(), max_silence, is_idle: false, timer: Box::pin(sleep(CHANNEL_IDLE)) }
    }

    fn note_media(&mut self) {
        self.last_media = Instant::now();
        if std::mem::take(&mut self.is_idle) {
            (self.lease.report_silence)(false);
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
                (self.lease.report_silence)(true);
            }
            self.timer.as_mut().reset(if self.is_idle { Instant::now() } else { self.last_media } + CHANNEL_IDLE);
        }
    }
}
