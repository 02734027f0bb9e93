use std::{net::IpAddr, sync::Arc};

use actix::{Actor, StreamHandler};
use actix_web_actors::ws::{self, WebsocketContext};
use weir_protocol::{
    Keepalive,
    websocket::{End, Limits},
};

use crate::{
    context::NodeContext,
    limiter::{ConnectionLimiter, Stage},
    metrics::Refusal,
    session::{Client, CloseReason, Connection, Listing, Session, SessionInfo, Sessions},
    socket::{WebSocket, host_actor},
};

/// Takes connections in under the node's limits, and runs them as sessions.
#[derive(Clone)]
pub struct Clients(Arc<Parts>);

struct Parts {
    node: Arc<NodeContext>,
    sessions: Arc<Sessions>,
    limiter: Arc<ConnectionLimiter>,
}

impl Clients {
    pub fn new(node: Arc<NodeContext>, sessions: Arc<Sessions>, limiter: Arc<ConnectionLimiter>) -> Self {
        Self(Arc::new(Parts { node, sessions, limiter }))
    }

    /// Applies the limits on connections to a client that came by the face's own socket.
    pub fn admit(&self, address: IpAddr) -> Result<Client, Refusal> {
        let limiter = &self.0.limiter;
        let slot = limiter.take_slot().ok_or(Refusal::Capacity);
        let slot = slot.inspect_err(|refusal| limiter.count_refusal(*refusal, address))?;
        Ok(Client { permit: Box::new((slot, limiter.admit(address, Stage::Session)?)), ..Client::at(address) })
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
        Keepalive::client(self.0.node.settings.limit_silence.0)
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

    pub(crate) fn node(&self) -> &Arc<NodeContext> {
        &self.0.node
    }
}
