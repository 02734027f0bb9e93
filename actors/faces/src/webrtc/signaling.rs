//! The signaling session: one actor per socket, with any number of requests. It carries no media.

use std::{collections::HashMap, convert::Infallible, net::IpAddr, time::Instant};

use actix::prelude::*;
use actix_web_actors::ws::{self, CloseCode, WebsocketContext};
use tokio::sync::mpsc;
use weir_core::{
    CloseReason,
    metrics::Refusal,
    session::{Client, Connection, Listing},
    socket::explain,
    task::Alive,
};
use weir_protocol::{
    Keepalive,
    auth::Denied,
    webrtc::{
        sdp::{SdpError, parse_candidate},
        signaling::{self, Addressed, ClientMessage, Code, MAX_MESSAGE_BYTES, ServerMessage},
    },
};

use super::{
    call::{Call, CallHandle, Calls},
    negotiation::Negotiation,
};

const FACE: &str = "signaling";

pub(super) fn start(calls: &Calls, connection: Connection) {
    let socket = SignalingSocket {
        calls: calls.clone(),
        address: connection.client.address,
        requests: HashMap::new(),
        started: 0,
        idle_listing: None,
        last_received: Instant::now(),
        _alive: Alive::new(),
    };
    calls.context.clients.host_actor(socket, connection, MAX_MESSAGE_BYTES);
}

struct Request {
    /// A client may use an id again, and a late message of the earlier request must not reach the later.
    number: u64,
    call: CallHandle,
    answers: mpsc::Sender<String>,
}

impl Drop for Request {
    fn drop(&mut self) {
        self.call.hang_up(CloseReason::Socket(std::io::Error::other("the signaling socket was lost").into()));
    }
}

struct SignalingSocket {
    calls: Calls,
    address: IpAddr,
    requests: HashMap<String, Request>,
    started: u64,
    /// Each request is listed as a session. A socket without any is listed itself, so that a drain finds it.
    idle_listing: Option<Listing>,
    last_received: Instant,
    _alive: Alive,
}

#[derive(Message)]
#[rtype(result = "()")]
struct Progress {
    request: String,
    number: u64,
    outcome: Result<ServerMessage, CloseReason>,
}

#[derive(Message)]
#[rtype(result = "()")]
struct Close(CloseCode);

type Ctx = WebsocketContext<SignalingSocket>;

impl SignalingSocket {
    fn read(&mut self, text: &str, ctx: &mut Ctx) {
        let Addressed { request, message } = signaling::parse(text);
        if let Err(error) = message.and_then(|message| self.serve(&request, message, ctx)) {
            self.calls.context.runtime.metrics().refuse(Refusal::Protocol);
            weir_core::throttled!(info, address = %self.address, ?error, "a signaling request was refused");
            self.finish(request, error, ctx);
        }
    }

    fn serve(&mut self, id: &str, message: ClientMessage, ctx: &mut Ctx) -> Result<(), ServerMessage> {
        let open =
            |session: &Self| session.requests.get(id).map(|request| (request.call.clone(), request.answers.clone()));
        let unknown = || ServerMessage::error(Code::Protocol, "no open request has this Request-ID");
        match message {
            ClientMessage::Heartbeat | ClientMessage::Unknown => {}
            ClientMessage::Publish { stream, auth, kinds, has_simulcast } => {
                self.start(id, ctx, async move |negotiation, call| {
                    let grant = call.context.access.authorize_publish(stream, &auth, call.session.visitor()).await?;
                    negotiation.publish(call, grant, kinds, has_simulcast).await
                })?;
            }
            ClientMessage::Play { stream, auth, sounds } => {
                self.start(id, ctx, async move |negotiation, call| {
                    let grant = call.context.access.authorize_play(stream, &auth, call.session.visitor()).await?;
                    negotiation.play(call, grant, sounds).await
                })?;
            }
            ClientMessage::Answer(sdp) => {
                let (_, answers) = open(self).ok_or_else(unknown)?;
                answers
                    .try_send(sdp)
                    .map_err(|_| ServerMessage::error(Code::Protocol, "no offer is waiting for an answer"))?;
            }
            ClientMessage::Quality(quality) => open(self).ok_or_else(unknown)?.0.pin(quality),
            // It may cross the node's CLOSE.
            ClientMessage::Report(report) => {
                if let Some(((call, _), report)) = open(self).zip(report) {
                    call.hear(report);
                }
            }
            ClientMessage::Candidate(candidate) => {
                let (call, _) = open(self).ok_or_else(unknown)?;
                call.expect_from(
                    parse_candidate(&candidate).map_err(|error| ServerMessage::error(Code::InvalidMessage, error))?,
                );
            }
            // It may cross the node's own CLOSE, so an unknown request is no mistake here.
            ClientMessage::Close => open(self).into_iter().for_each(|(call, _)| {
                call.hang_up(CloseReason::Finished);
                self.finish(id.into(), ServerMessage::Close, ctx);
            }),
        }
        Ok(())
    }

    fn start(
        &mut self,
        id: &str,
        ctx: &mut Ctx,
        work: impl AsyncFnOnce(Negotiation, &Call) -> Result<Infallible, CloseReason> + 'static,
    ) -> Result<(), ServerMessage> {
        let most = self.calls.settings.max_requests.get();
        if self.requests.contains_key(id) {
            return Err(ServerMessage::error(Code::Protocol, "this Request-ID is in use"));
        } else if self.requests.len() >= most {
            return Err(ServerMessage::error(Code::LimitRequests, format!("a socket may have {most} open requests")));
        }
        self.started += 1;
        let socket = ctx.address();
        let request = id.to_owned();
        let number = self.started;
        let report = move |outcome| socket.do_send(Progress { request: request.clone(), number, outcome });
        let send = report.clone();
        let (answers, answered) = mpsc::channel(2);
        let negotiation = Negotiation::new(move |message| send(Ok(message)), answered);
        let call = self.calls.start(FACE, Client::at(self.address), async move |call| {
            let Err(reason) = work(negotiation, call).await;
            call.session.end(&reason);
            report(Err(reason));
        });
        let call = call.map_err(|off| ServerMessage::error(Code::ConnectionFailed, off))?;
        self.requests.insert(id.into(), Request { number, call, answers });
        self.list_if_idle(ctx);
        Ok(())
    }

    fn finish(&mut self, request: String, message: ServerMessage, ctx: &mut Ctx) {
        self.requests.remove(&request);
        self.list_if_idle(ctx);
        ctx.text(Addressed { request, message }.to_string());
    }

    fn list_if_idle(&mut self, ctx: &mut Ctx) {
        if !self.requests.is_empty() {
            self.idle_listing = None;
        } else if self.idle_listing.is_none() {
            let socket = ctx.address();
            let on_close = move |reason| {
                socket.do_send(Close(if matches!(reason, CloseReason::Kicked) {
                    CloseCode::Policy
                } else {
                    CloseCode::Restart
                }));
            };
            self.idle_listing = Some(self.calls.context.clients.list_session(FACE, self.address, on_close));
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

fn last_message(reason: &CloseReason) -> ServerMessage {
    let code = match (reason.cause(), reason) {
        (_, CloseReason::Finished) => return ServerMessage::Close,
        (Some(SdpError::Invalid(_) | SdpError::OtherOffer), _) => Code::InvalidMessage,
        (Some(_), _) | (_, CloseReason::Unplayable(_)) => Code::Incompatible,
        (_, CloseReason::Evicted(_) | CloseReason::Write(_) | CloseReason::Denied(Denied::PublishingOff)) => {
            Code::Publish
        }
        (_, CloseReason::Denied(denied)) if !denied.is_temporary() => Code::InvalidAuth,
        (_, CloseReason::Kicked) => Code::Kicked,
        _ => Code::ConnectionFailed,
    };
    ServerMessage::error(code, reason)
}

impl Actor for SignalingSocket {
    type Context = Ctx;

    fn started(&mut self, ctx: &mut Ctx) {
        self.list_if_idle(ctx);
        let Keepalive { heartbeat, silence } = self.calls.context.clients.keepalive();
        ctx.run_interval(heartbeat, |_, ctx| {
            ctx.text(Addressed { request: String::new(), message: ServerMessage::Heartbeat }.to_string())
        });
        ctx.run_interval(silence / 12, move |session, ctx| {
            if session.last_received.elapsed() >= silence {
                close(CloseCode::Away, ctx);
            }
        });
    }
}

impl StreamHandler<Result<ws::Message, ws::ProtocolError>> for SignalingSocket {
    fn handle(&mut self, message: Result<ws::Message, ws::ProtocolError>, ctx: &mut Ctx) {
        self.last_received = Instant::now();
        match message {
            Ok(ws::Message::Text(text)) => self.read(&text, ctx),
            Ok(ws::Message::Binary(bytes)) => self.read(&String::from_utf8_lossy(&bytes), ctx),
            Ok(ws::Message::Ping(payload)) => ctx.pong(&payload),
            Ok(ws::Message::Close(_)) => {
                self.requests.values().for_each(|request| request.call.hang_up(CloseReason::Finished));
                close(CloseCode::Normal, ctx);
            }
            Ok(_) => {}
            Err(error) => refuse(explain(&error), ctx),
        }
    }
}

impl Handler<Progress> for SignalingSocket {
    type Result = ();

    fn handle(&mut self, Progress { request, number, outcome }: Progress, ctx: &mut Ctx) {
        match outcome {
            _ if self.requests.get(&request).is_none_or(|open| open.number != number) => {}
            Ok(message) => ctx.text(Addressed { request, message }.to_string()),
            Err(CloseReason::Restarting) => close(CloseCode::Restart, ctx),
            Err(reason) => self.finish(request, last_message(&reason), ctx),
        }
    }
}

impl Handler<Close> for SignalingSocket {
    type Result = ();

    fn handle(&mut self, Close(code): Close, ctx: &mut Ctx) {
        close(code, ctx);
    }
}
