//! Proofs that a check has passed. No other crate can make one, so no face can forget to ask.

use weir_protocol::{
    StreamId, auth::origin_of, control::Name, encryption::Scheme, recordings::RecordingId, rules::Terms,
};

use crate::{
    access::{Admission, Player},
    channel::{ChannelLease, OnAir},
};

pub struct PublishGrant {
    pub(crate) stream: StreamId,
    pub(crate) admission: Admission,
    /// Set if a coordinator gave it.
    pub(crate) lease: Option<ChannelLease>,
    pub(crate) terms: Option<Terms>,
    /// A job opens a stream only once it has something to write.
    pub(crate) has_media: bool,
    /// The stream is not live until the first media, even if nobody else has it.
    pub(crate) is_lazy: bool,
}

impl PublishGrant {
    pub(crate) fn new(stream: StreamId) -> Self {
        Self { stream, admission: Admission::default(), lease: None, terms: None, has_media: false, is_lazy: false }
    }

    pub fn stream(&self) -> &StreamId {
        &self.stream
    }

    /// For a ladder whose source must not be kept. No other stream can be taken out of its rules in this way.
    pub fn unrecorded(self) -> Self {
        Self { terms: self.stream.ladder_source().map(|_| Terms::unrecorded()).or(self.terms), ..self }
    }
}

#[derive(Clone)]
pub struct PlayGrant {
    pub(crate) stream: StreamId,
    pub(crate) admission: Admission,
    /// Set if it was given for one HTTP request.
    pub(crate) player: Option<Player>,
    pub(crate) is_peer: bool,
    /// Unset for a job, which is no reason to pull a source that is pulled on demand.
    pub(crate) is_audience: bool,
    /// Set if it opens only one of the stream's sources.
    pub(crate) publish: Option<Box<OnePublish>>,
    pub(crate) recording: Option<Box<RecordingId>>,
}

#[derive(Clone)]
pub(crate) enum OnePublish {
    /// The one that uses a channel's key.
    OfKey(OnAir),
    Named(Name),
}

impl PlayGrant {
    pub(crate) fn new(stream: StreamId) -> Self {
        Self {
            stream,
            admission: Admission::default(),
            player: None,
            is_peer: false,
            is_audience: true,
            publish: None,
            recording: None,
        }
    }

    pub fn stream(&self) -> &StreamId {
        &self.stream
    }

    /// The same for a stream that is made of this one. `None` for any other.
    pub fn for_rendition(&self, stream: StreamId) -> Option<Self> {
        (origin_of(&stream) == self.stream).then(|| Self { stream, ..self.clone() })
    }

    /// Opens only the publish with this id, and ends with that.
    pub fn for_publish(self, id: Name) -> Self {
        Self { publish: Some(OnePublish::Named(id).into()), ..self }
    }

    /// How the stream's media must be encrypted for this viewer.
    pub fn encryption(&self) -> Option<Scheme> {
        self.admission.encryption
    }

    /// Whether no cache may give its answers to anyone else.
    pub fn is_personal(&self) -> bool {
        self.admission.is_personal
    }

    pub fn admission(&self) -> &Admission {
        &self.admission
    }

    /// Opens a recording in place of the live stream, if it is one of that stream.
    pub fn for_recording(self, id: Option<RecordingId>) -> Self {
        Self { recording: id.map(Box::new), ..self }
    }

    pub fn recording(&self) -> Option<&RecordingId> {
        self.recording.as_deref()
    }
}

/// The client is a node of this cluster, and may read any stream.
#[derive(Debug, Clone, Copy)]
pub struct PeerGrant(pub(crate) ());

impl PeerGrant {
    pub fn play(self, stream: StreamId) -> PlayGrant {
        PlayGrant { is_peer: true, ..PlayGrant::new(stream) }
    }
}

/// The node's own jobs act for its operator. Whoever makes the node's [`Media`](crate::Media) gets the only one.
#[derive(Debug, Clone, Copy)]
pub struct JobGrant(pub(crate) ());

impl JobGrant {
    pub fn publish(self, stream: StreamId) -> PublishGrant {
        PublishGrant { has_media: true, ..PublishGrant::new(stream) }
    }

    /// For a source that has yet to connect. Unless `is_lazy`, a stream that nobody has is live at once.
    pub fn pull(self, stream: StreamId, is_lazy: bool) -> PublishGrant {
        PublishGrant { has_media: false, is_lazy, ..self.publish(stream) }
    }

    pub fn play(self, stream: StreamId) -> PlayGrant {
        PlayGrant { is_audience: false, ..PlayGrant::new(stream) }
    }

    /// For a job that reads on behalf of viewers, and so starts an on-demand source as they would.
    pub fn watch(self, stream: StreamId) -> PlayGrant {
        PlayGrant::new(stream)
    }
}
