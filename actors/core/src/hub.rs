//! What a face asks of the node.

use std::{
    net::IpAddr,
    sync::{Arc, OnceLock},
    time::Duration,
};

use actix::{Actor, StreamHandler};
use actix_web_actors::ws::{self, WebsocketContext};
use weir_config::Settings;
use weir_protocol::{
    Digest, Instance, Keepalive, StreamId,
    auth::{Action, Denied, NodePass, origin_of},
    control::Name,
    rules::Policy,
    websocket::{End, Limits},
};

use crate::{
    access::{Admission, Download, Gate, Visitor},
    audience::Audience,
    budget::Budget,
    channel::{ChannelClient, Channels, KeyAnswer, Renditions},
    clock,
    context::NodeContext,
    grant::{JobGrant, PeerGrant, PlayGrant, PublishGrant},
    http::{ConnectionLimiter, Stage},
    library::Library,
    metrics::{Metrics, Refusal},
    peers::Peers,
    publisher::Publisher,
    session::{Client, CloseReason, Connection, Listing, Session, SessionInfo, Sessions, Tally},
    socket::{WebSocket, host_actor},
    stream::{SourceWatch, Streams},
    subscriber::{SubscribeOptions, Subscriber},
    transcoding::Transcoding,
};

/// It is cheap to clone.
#[derive(Clone)]
pub struct Hub(Arc<Parts>);

struct Parts {
    node: Arc<NodeContext>,
    streams: Streams,
    sessions: Arc<Sessions>,
    channels: Arc<dyn Channels>,
    transcoding: OnceLock<Arc<dyn Transcoding>>,
    gate: Arc<Gate>,
    audience: Arc<Audience>,
    limiter: Arc<ConnectionLimiter>,
    /// The streaming server that was registered first.
    first_server: OnceLock<Arc<dyn ChannelClient>>,
}

impl Hub {
    pub fn new(
        node: Arc<NodeContext>,
        streams: Streams,
        sessions: Arc<Sessions>,
        channels: Arc<dyn Channels>,
        gate: Arc<Gate>,
        audience: Arc<Audience>,
    ) -> (Self, JobGrant) {
        let limiter = ConnectionLimiter::new(node.clone());
        (
            Self(Arc::new(Parts {
                node,
                streams,
                sessions,
                channels,
                gate,
                audience,
                limiter,
                first_server: OnceLock::new(),
                transcoding: OnceLock::new(),
            })),
            JobGrant(()),
        )
    }

    pub async fn authorize_publish(
        &self,
        stream: StreamId,
        token: &str,
        visitor: Visitor,
    ) -> Result<PublishGrant, Denied> {
        let admission = self.0.gate.check(Action::Publish, &stream, token, visitor.address).await?;
        Ok(PublishGrant { admission, ..PublishGrant::new(stream) })
    }

    /// For a viewer that will have a session. It may ask the application, so call it once for each viewing.
    pub async fn authorize_play(&self, stream: StreamId, token: &str, visitor: Visitor) -> Result<PlayGrant, Denied> {
        // Boxed, so that a viewer's session does not keep room for it.
        let admission = Box::pin(self.0.gate.admit(&stream, token, visitor)).await?;
        Ok(PlayGrant { admission, ..PlayGrant::new(stream) })
    }

    /// Whether anyone may play, so that no URL needs to differ from one viewer to the next.
    pub fn is_play_open(&self) -> bool {
        self.0.node.keys.load().is_open(Action::Play) && self.settings().play_verification_url.is_none()
    }

    /// Counts the player that the grant was given to as a viewer, unless it has been kicked. `id` tells it from others
    /// with the same token and address. `reload` is how often it asks again at least.
    pub fn note_viewer(&self, grant: &PlayGrant, id: Option<&str>, reload: Duration) -> Result<(), Denied> {
        let Some(player) = grant.player else { return Ok(()) };
        let stream = origin_of(grant.stream());
        let token_id = grant.admission.identity.as_ref().map_or("", |identity| &identity.token_id);
        let viewer =
            id.map_or(player.fingerprint, |id| Digest::of(&[stream.as_str(), token_id, id].map(str::as_bytes)));
        self.0.gate.recheck(player.address, &stream, &Admission { viewer: Some(viewer), ..Admission::default() })?;
        self.0.audience.visits.note(viewer, &stream, player, &grant.admission, reload);
        Ok(())
    }

    /// Bills the body of an answer.
    pub fn count_download(&self, grant: &PlayGrant, face: &'static str, bytes: usize) {
        let bytes = bytes as u64;
        let none = Tally::default();
        let tally = if grant.is_peer() { Tally { relayed: bytes, ..none } } else { Tally { sent: bytes, ..none } };
        self.0.sessions.ledger.add((origin_of(grant.stream()), face), tally);
        grant.player.into_iter().for_each(|player| self.0.audience.visits.count_sent(player, bytes));
    }

    /// A signature that opens one file of the stream for anyone. `None` if playing needs no token.
    pub fn sign_file(&self, grant: &PlayGrant, file: &str) -> Option<String> {
        self.0.node.keys.load().sign_file(grant.stream(), file)
    }

    /// The face must use the grant for that file alone.
    pub fn authorize_file(
        &self,
        stream: StreamId,
        file: &str,
        signature: &str,
        address: IpAddr,
    ) -> Result<PlayGrant, Denied> {
        self.0.gate.recheck(address, &stream, &Admission::default())?;
        self.0.node.keys.load().check_file(&stream, file, signature).map(|()| PlayGrant::new(stream))
    }

    /// Takes the stream from any earlier publisher, on any node. One that is still there keeps it until media arrives.
    pub async fn publish(&self, grant: PublishGrant) -> Result<Publisher, CloseReason> {
        let forbids_recording = grant.lease.is_some() && self.key_answer(&grant.stream).await.forbids_recording;
        Publisher::open(&self.0.node, &self.0.streams, grant, forbids_recording).await
    }

    /// Starts a relay or a converter if the stream needs one.
    pub fn subscribe(
        &self,
        grant: PlayGrant,
        options: SubscribeOptions,
    ) -> impl Future<Output = Result<Subscriber, CloseReason>> {
        // Boxed, so that a viewer's session does not keep room for it.
        Box::pin(Subscriber::open(&self.0.node, &self.0.streams, grant, options))
    }

    /// Call it before [`Hub::subscribe`], to wait for a stream that is not live without missing its start.
    pub fn watch_source(&self, grant: &PlayGrant) -> SourceWatch {
        self.0.streams.watch_source(grant.stream(), grant.is_audience)
    }

    /// `None` if the stream is neither a live channel nor the ladder of one.
    pub async fn renditions(&self, grant: &PlayGrant) -> Result<Option<Renditions>, weir_cluster::Error> {
        let stream = grant.stream();
        let Some(channel) = Name::of_ladder(stream).or_else(|| stream.as_str().parse().ok()) else { return Ok(None) };
        self.0.channels.renditions(&channel).await
    }

    /// Applies the limits on connections to a client that came by the face's own socket.
    pub fn admit(&self, address: IpAddr) -> Result<Client, Refusal> {
        let limiter = self.limiter();
        let slot = limiter.take_slot().ok_or(Refusal::Capacity);
        let slot = slot.inspect_err(|refusal| limiter.count_refusal(*refusal, address))?;
        Ok(Client { permit: Box::new((slot, limiter.admit(address, Stage::Session)?)), ..Client::at(address) })
    }

    pub fn limiter(&self) -> &Arc<ConnectionLimiter> {
        &self.0.limiter
    }

    /// The jobs need the hub, so they come after it.
    pub fn set_transcoding(&self, _: JobGrant, transcoding: Arc<dyn Transcoding>) {
        self.0.transcoding.get_or_init(|| transcoding);
    }

    pub fn transcoding(&self) -> Option<&dyn Transcoding> {
        self.0.transcoding.get().map(|transcoding| &**transcoding)
    }

    /// Runs `work` as a session on this thread. `face` is its name in the admin API.
    pub fn start_session<F: Future<Output = ()> + 'static>(
        &self,
        face: &'static str,
        client: Client,
        work: impl FnOnce(Session) -> F,
    ) -> Arc<SessionInfo> {
        Session::start(&self.0.sessions, face, client, work)
    }

    /// Lists a connection that has an actor of its own. `on_close` is called when it is kicked or drained.
    pub fn list_session(
        &self,
        face: &'static str,
        address: IpAddr,
        on_close: impl FnOnce(CloseReason) + 'static,
    ) -> Listing {
        Listing::new(&self.0.sessions, face, Client::at(address), on_close)
    }

    /// When a client is sent a heartbeat, and when it is given up.
    pub fn keepalive(&self) -> Keepalive {
        Keepalive::client(self.settings().limit_silence.0)
    }

    /// The websocket's incoming messages are charged to the memory budget.
    pub fn websocket(&self, connection: Connection, limits: Limits, heartbeat: &'static str) -> (WebSocket, Client) {
        let Connection { transport, unread, client } = connection;
        let mut socket = WebSocket::new(transport, End::Server, &unread, limits, heartbeat);
        socket.set_keepalive(self.keepalive());
        socket.charge_to(self.0.node.budget());
        (socket, client)
    }

    /// Runs an `actix-web-actors` actor on the connection. A drain waits until that has closed.
    pub fn host_actor<A>(&self, actor: A, connection: Connection, max_message: usize)
    where
        A: Actor<Context = WebsocketContext<A>> + StreamHandler<Result<ws::Message, ws::ProtocolError>>,
    {
        let held = (connection.client.permit, self.0.node.drain.connections.guard());
        host_actor(actor, connection.transport, &connection.unread, max_message, held);
    }

    pub fn peers(&self) -> &Peers {
        &self.0.node.peers
    }

    pub fn library(&self) -> Option<&dyn Library> {
        self.0.node.library.get().map(|library| &**library)
    }

    /// What the application has answered to the key check of the stream's present publish.
    pub async fn key_answer(&self, stream: &StreamId) -> KeyAnswer {
        let Ok(channel) = stream.as_str().parse() else { return KeyAnswer::default() };
        self.0.channels.key_answer(&channel).await
    }

    /// What the rules say of a stream.
    pub fn policy(&self, stream: &StreamId) -> Policy {
        self.0.node.rules.policy(stream)
    }

    /// Sends the application an event about a stream, at least once and in order. The headers must be ASCII.
    pub fn announce(&self, stream: &StreamId, event_type: &str, headers: &[(&str, &str)]) {
        self.0.channels.announce(stream, event_type, headers);
    }

    pub fn instance(&self) -> Instance {
        self.0.node.instance
    }

    /// The websocket URL at which other nodes reach this one.
    pub fn url(&self) -> String {
        self.0.node.cluster.me().url
    }

    pub fn settings(&self) -> &Settings {
        &self.0.node.settings
    }

    pub fn budget(&self) -> &Arc<Budget> {
        self.0.node.budget()
    }

    pub fn metrics(&self) -> &Metrics {
        &self.0.node.metrics
    }

    /// A thread for work that is no session's, such as reading a UDP socket.
    pub fn worker(&self) -> &actix::ArbiterHandle {
        self.0.node.workers.next()
    }

    /// Every such thread, for work that is spread over all.
    pub fn workers(&self) -> &[actix::ArbiterHandle] {
        self.0.node.workers.all()
    }

    pub(crate) fn first_server(&self) -> &OnceLock<Arc<dyn ChannelClient>> {
        &self.0.first_server
    }

    pub(crate) fn authorize_peer(&self, pass: &str) -> Result<PeerGrant, Denied> {
        NodePass::verify(&self.0.node.cluster.me().key, pass, clock::unix_seconds()).map(PeerGrant)
    }

    pub(crate) async fn authorize_download(
        &self,
        stream: StreamId,
        download: Download<'_>,
    ) -> Result<PlayGrant, Denied> {
        let (admission, player) = self.0.gate.admit_download(&stream, download).await?;
        Ok(PlayGrant { admission, player: Some(player), ..PlayGrant::new(stream) })
    }

    pub(crate) fn gate(&self) -> &Arc<Gate> {
        &self.0.gate
    }

    pub(crate) fn channels(&self) -> &dyn Channels {
        &*self.0.channels
    }

    pub(crate) fn node(&self) -> &Arc<NodeContext> {
        &self.0.node
    }
}
