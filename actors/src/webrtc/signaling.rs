//! The signaling session: one actor per socket, with any number of requests. It carries no media.

use std::{collections::HashMap, net::IpAddr, sync::Arc, time::Instant};

use actix::prelude::*;
use actix_web_actors::ws::{self, CloseCode, WebsocketContext};
use futures_util::future::LocalBoxFuture;
use tokio::sync::mpsc;
use weir_protocol::{
    Keepalive, StreamId,
    auth::Denied,
    webrtc::{
        sdp::{SdpError, parse_candidate},
        signaling::{self, Addressed, ClientMessage, Code, MAX_MESSAGE_BYTES, ServerMessage},
    },
};

use super::{
    Failure,
    call::{Call, Line, Supervision},
    requests::Dialogue,
};
use crate::{
    Node, clock,
    metrics::Refusal,
    sessions::{Card, Command, SessionRole, Visitor},
    socket::{Transport, explain, host_actor},
    task::{self, Alive},
};

/// Starts a session on this thread. `unread` came along with the handshake.
pub fn serve_signaling(node: Arc<Node>, transport: Transport, unread: &[u8], visitor: Visitor) {
    let address = visitor.address;
    let busy = node.sockets.guard();
    let session = Session {
        node,
        address,
        requests: HashMap::new(),
        started: 0,
        idle_card: None,
        heard: Instant::now(),
        _alive: Alive::new(),
    };
    host_actor(session, transport, unread, MAX_MESSAGE_BYTES, (visitor, busy));
}

struct Request {
    /// A client may use an id again, and late news of the earlier request must not reach the later.
    number: u64,
    line: Line,
    answers: mpsc::Sender<String>,
}

impl Drop for Request {
    fn drop(&mut self) {
        self.line.hang_up(Failure::Abandoned);
    }
}

struct Session {
    node: Arc<Node>,
    address: IpAddr,
    requests: HashMap<String, Request>,
    started: u64,
    /// Each request is listed as a session. A socket without any is listed itself, so that a drain finds it.
    idle_card: Option<Arc<Card>>,
    heard: Instant,
    _alive: Alive,
}

#[derive(Message)]
#[rtype(result = "()")]
struct Progress {
    request: String,
    number: u64,
    news: Result<ServerMessage, Failure>,
}

type Ctx = WebsocketContext<Session>;

impl Session {
    fn read(&mut self, text: &str, ctx: &mut Ctx) {
        let Addressed { request, message } = signaling::parse(text);
        if let Err(error) = message.and_then(|ask| self.serve(&request, ask, ctx)) {
            let is_auth = matches!(error, ServerMessage::Error(Code::InvalidAuth, _));
            self.node.metrics.refuse(if is_auth { Refusal::Auth } else { Refusal::Protocol });
            crate::throttled!(info, address = %self.address, ?error, "a signaling request was refused");
            self.finish(request, error, ctx);
        }
    }

    fn serve(&mut self, id: &str, ask: ClientMessage, ctx: &mut Ctx) -> Result<(), ServerMessage> {
        let keys = self.node.keyring.load_full();
        let now = clock::unix_seconds();
        let denied = |why| {
            ServerMessage::error(if why == Denied::PublishingOff { Code::Publish } else { Code::InvalidAuth }, why)
        };
        let open =
            |session: &Self| session.requests.get(id).map(|request| (request.line.clone(), request.answers.clone()));
        let unknown = || ServerMessage::error(Code::Protocol, "no open request has this Request-ID");
        match ask {
            ClientMessage::Heartbeat => {}
            ClientMessage::Publish { stream, auth, kinds } => {
                let grant = keys.publish(stream.clone(), &auth, now).map_err(denied)?;
                self.start(id, SessionRole::Publisher, &stream, ctx, move |dialogue, call, supervision| {
                    Box::pin(async move { dialogue.publish(&call, supervision, grant, kinds).await })
                })?;
            }
            ClientMessage::Play { stream, auth } => {
                let grant = keys.play(stream.clone(), &auth, now).map_err(denied)?;
                self.start(id, SessionRole::Viewer, &stream, ctx, move |dialogue, call, supervision| {
                    Box::pin(async move { dialogue.play(&call, supervision, grant).await })
                })?;
            }
            ClientMessage::Answer(sdp) => {
                let (_, answers) = open(self).ok_or_else(unknown)?;
                answers
                    .try_send(sdp)
                    .map_err(|_| ServerMessage::error(Code::Protocol, "no offer is waiting for an answer"))?;
            }
            ClientMessage::Candidate(candidate) => {
                let (line, _) = open(self).ok_or_else(unknown)?;
                line.expect_from(
                    parse_candidate(&candidate).map_err(|error| ServerMessage::error(Code::InvalidMessage, error))?,
                );
            }
            // It may cross the node's own CLOSE, so an unknown request is no mistake here.
            ClientMessage::Close => open(self).into_iter().for_each(|(line, _)| {
                line.hang_up(Failure::Closed);
                self.finish(id.into(), ServerMessage::Close, ctx);
            }),
        }
        Ok(())
    }

    fn start(
        &mut self,
        id: &str,
        role: SessionRole,
        stream: &StreamId,
        ctx: &mut Ctx,
        work: impl FnOnce(Dialogue, Call, Supervision) -> LocalBoxFuture<'static, Failure>,
    ) -> Result<(), ServerMessage> {
        let most = self.node.settings.rtc_max_requests.get();
        if self.requests.contains_key(id) {
            return Err(ServerMessage::error(Code::Protocol, "this Request-ID is in use"));
        } else if self.requests.len() >= most {
            return Err(ServerMessage::error(Code::LimitRequests, format!("a socket may have {most} open requests")));
        }
        let (call, supervision) =
            Call::open(&self.node, "signaling", self.address, role, stream).map_err(|failure| farewell(&failure))?;
        self.started += 1;
        let session = ctx.address();
        let request = id.to_owned();
        let number = self.started;
        let (answers, answered) = mpsc::channel(2);
        self.requests.insert(request.clone(), Request { number, line: call.line.clone(), answers });
        self.list_if_idle(ctx);
        let report = move |news| session.do_send(Progress { request: request.clone(), number, news });
        let tell = report.clone();
        let work = work(Dialogue::new(move |message| tell(Ok(message)), answered), call, supervision);
        task::spawn(async move { report(Err(work.await)) });
        Ok(())
    }

    fn finish(&mut self, request: String, message: ServerMessage, ctx: &mut Ctx) {
        self.requests.remove(&request);
        self.list_if_idle(ctx);
        ctx.text(Addressed { request, message }.to_string());
    }

    fn list_if_idle(&mut self, ctx: &mut Ctx) {
        if let Some(card) = self.idle_card.take_if(|_| !self.requests.is_empty()) {
            self.node.sessions.remove(&card);
        } else if self.requests.is_empty() && self.idle_card.is_none() {
            let session = ctx.address();
            self.idle_card =
                Some(self.node.sessions.add("signaling", self.address, move |command| session.do_send(command)));
        }
    }
}

fn close(code: CloseCode, ctx: &mut Ctx) {
    ctx.close(Some(code.into()));
    ctx.stop();
}

fn refuse((code, reason): (CloseCode, String), ctx: &mut Ctx) {
    let message = ServerMessage::error(Code::InvalidMessage, reason);
    ctx.text(Addressed { request: String::new(), message }.to_string());
    close(code, ctx);
}

fn farewell(failure: &Failure) -> ServerMessage {
    let code = match failure {
        Failure::Closed => return ServerMessage::Close,
        Failure::Sdp(SdpError::Invalid(_) | SdpError::OtherOffer) => Code::InvalidMessage,
        Failure::Sdp(_) | Failure::Unplayable(_) => Code::Incompatible,
        Failure::Evicted(_) | Failure::Write(_) => Code::Publish,
        Failure::Kicked => Code::Kicked,
        _ => Code::ConnectionFailed,
    };
    ServerMessage::error(code, failure)
}

impl Actor for Session {
    type Context = Ctx;

    fn started(&mut self, ctx: &mut Ctx) {
        self.list_if_idle(ctx);
        let Keepalive { heartbeat, silence } = Keepalive::CLIENT;
        ctx.run_interval(heartbeat, |_, ctx| {
            ctx.text(Addressed { request: String::new(), message: ServerMessage::Heartbeat }.to_string())
        });
        ctx.run_interval(silence / 12, move |session, ctx| {
            if session.heard.elapsed() >= silence {
                close(CloseCode::Away, ctx);
            }
        });
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.idle_card.iter().for_each(|card| self.node.sessions.remove(card));
    }
}

impl StreamHandler<Result<ws::Message, ws::ProtocolError>> for Session {
    fn handle(&mut self, message: Result<ws::Message, ws::ProtocolError>, ctx: &mut Ctx) {
        self.heard = Instant::now();
        match message {
            Ok(ws::Message::Text(text)) => self.read(&text, ctx),
            Ok(ws::Message::Binary(bytes)) => self.read(&String::from_utf8_lossy(&bytes), ctx),
            Ok(ws::Message::Ping(payload)) => ctx.pong(&payload),
            Ok(ws::Message::Close(_)) => {
                self.requests.values().for_each(|request| request.line.hang_up(Failure::Closed));
                close(CloseCode::Normal, ctx);
            }
            Ok(_) => {}
            Err(error) => refuse(explain(&error), ctx),
        }
    }
}

impl Handler<Progress> for Session {
    type Result = ();

    fn handle(&mut self, Progress { request, number, news }: Progress, ctx: &mut Ctx) {
        match news {
            _ if self.requests.get(&request).is_none_or(|open| open.number != number) => {}
            Ok(message) => ctx.text(Addressed { request, message }.to_string()),
            Err(Failure::Restarting) => close(CloseCode::Restart, ctx),
            Err(failure) => self.finish(request, farewell(&failure), ctx),
        }
    }
}

impl Handler<Command> for Session {
    type Result = ();

    fn handle(&mut self, command: Command, ctx: &mut Ctx) {
        close(if command == Command::Kick { CloseCode::Policy } else { CloseCode::Restart }, ctx);
    }
}
