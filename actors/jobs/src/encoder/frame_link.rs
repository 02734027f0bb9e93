//! How an encoder that runs alone reads a stream from a node.
//!
//! It opens [`PATH`] with its control token, and sends a [`Reading`] as JSON. Each binary message is then a byte of flags
//! and a frame as relays carry it. The text `END` follows the last.

use std::{sync::Arc, time::Duration};

use async_trait::async_trait;
use bytes::Buf;
use weir_core::{
    Access, Clients, CloseReason, Face, Media, Session, clock,
    context::Keys,
    face::{Handshake, PathMatch, Serve},
    grant::JobGrant,
    http::Problem,
    session::SessionRole,
    socket::{Incoming, PING, WebSocket, dial},
};
use weir_media::{MAX_UNIT_BYTES, SampleReader};
use weir_protocol::{
    control::{Failure, MAX_MESSAGE_BYTES, Reading, TOKEN_HEADER, Worker},
    websocket::Limits,
};

use super::context::{EncoderContext, source_failure as failure};
use crate::frames::{Frames, Input};

const PATH: &str = "/ws/control/frames";
const END: &str = "END";
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// The node's end.
pub struct FrameFace {
    pub access: Access,
    pub clients: Clients,
    pub media: Media,
    pub keys: Keys,
    pub grant: JobGrant,
}

#[async_trait(?Send)]
impl Face for FrameFace {
    fn name(&self) -> &'static str {
        "control-frames"
    }

    fn matches(&self, handshake: &Handshake<'_>) -> Option<PathMatch> {
        (handshake.path() == PATH).then_some(PathMatch::Exact)
    }

    async fn upgrade(self: Arc<Self>, handshake: &Handshake<'_>) -> Result<Serve, Problem> {
        let token = handshake.head.headers.get(TOKEN_HEADER).and_then(|token| token.to_str().ok());
        let checked = self.keys.load().check_control(Worker::Encoder, token.unwrap_or_default(), clock::unix_seconds());
        checked.map_err(|denied| Problem::denied(&self.access, denied))?;
        Ok(Box::new(move |connection| {
            let (mut socket, client) =
                self.clients.websocket(connection, Limits { text: MAX_MESSAGE_BYTES, binary: 0 }, PING);
            self.clients.clone().start_session(self.name(), client, async move |session| {
                let reason = session.unless_closed(self.serve(&session, &mut socket)).await.err();
                session.end_websocket(&mut socket, &reason.unwrap_or(CloseReason::Finished)).await;
            });
        }))
    }
}

impl FrameFace {
    async fn serve(&self, session: &Session, socket: &mut WebSocket) -> Result<(), CloseReason> {
        let reading = match socket.receive().await? {
            Incoming::Text(text) => serde_json::from_str::<Reading>(&text).ok(),
            Incoming::Binary(_) => None,
        };
        let reading = reading.ok_or_else(|| CloseReason::Refused("the first message must say what to read".into()))?;
        session.set_role(SessionRole::Encoder, &reading.stream);
        let grant = self.grant.play(reading.stream.clone());
        let mut frames = unless_gone(socket, Frames::of(&self.media, grant, &reading)).await?;
        while let Some(frames) = &mut frames
            && let Some(input) = unless_gone(socket, frames.next()).await?
        {
            let flags = [input.is_first, input.is_caught_up, input.comes_in_bursts, input.is_unrecorded];
            let flags = flags.into_iter().rev().fold(0, |byte, flag| byte << 1 | u8::from(flag));
            socket.send_binary(&[&[flags][..], &input.sample.relay_header(), &input.sample.frame.data].concat());
            session.count_sent(input.sample.frame.data.len());
            socket.flush().await?;
        }
        socket.send_text(END);
        Ok(())
    }
}

/// Reads the socket meanwhile, so that its heartbeats go on and the encoder's leaving is noticed.
async fn unless_gone<T>(
    socket: &mut WebSocket,
    work: impl Future<Output = Result<T, CloseReason>>,
) -> Result<T, CloseReason> {
    tokio::select! {
        incoming = socket.receive() => Err(incoming.map_or_else(Into::into, |_| CloseReason::Finished)),
        outcome = work => outcome,
    }
}

/// The encoder's end.
pub(super) struct FrameLink {
    socket: WebSocket,
    samples: SampleReader,
}

impl FrameLink {
    pub async fn open(encoder: &EncoderContext, reading: &Reading) -> Result<Self, Failure> {
        let coordinator = encoder.settings.control_url.as_ref().ok_or_else(|| failure("it has no coordinator"))?;
        let url = format!("{}{PATH}", coordinator.0.as_str().trim_end_matches('/'));
        let token = encoder.keys.load().sign_control(Worker::Encoder, clock::unix_seconds()).unwrap_or_default();
        let limits = Limits { text: MAX_MESSAGE_BYTES, binary: 2 * MAX_UNIT_BYTES };
        let mut socket = dial(&url, &[(TOKEN_HEADER, &token)], limits, PING, CONNECT_TIMEOUT).await.map_err(failure)?;
        socket.send_text(serde_json::to_string(reading).map_err(failure)?);
        Ok(Self { socket, samples: SampleReader::default() })
    }

    /// `None` at the end. Safe to cancel.
    pub async fn next(&mut self) -> Result<Option<Input>, Failure> {
        let Incoming::Binary(mut message) = self.socket.receive().await.map_err(failure)? else { return Ok(None) };
        let flags = message.try_get_u8().map_err(failure)?;
        let [is_first, is_caught_up, comes_in_bursts, is_unrecorded] = [0, 1, 2, 3].map(|bit| flags >> bit & 1 == 1);
        let sample = self.samples.read(&message).map_err(failure)?;
        Ok(Some(Input { sample, is_first, is_caught_up, comes_in_bursts, is_unrecorded }))
    }
}
