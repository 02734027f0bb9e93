//! A publisher's session.

use std::sync::Arc;

use serde_json::json;
use weir_core::{
    CloseReason,
    grant::PublishGrant,
    publisher::{Input, Source},
    session::{Connection, SessionRole},
    socket::{Incoming, WebSocket},
};
use weir_media::{Codec, Demuxer, TrackAssembler};
use weir_protocol::ws_frames::{Container, Request};

use super::socket::{self, Context, FACE, send_info};

pub(super) fn start(context: Arc<Context>, connection: Connection, grant: PublishGrant, container: Container) {
    let (mut socket, client) = socket::open(&context, connection, context.max_size);
    context.clients.clone().start_session(FACE, client, async move |session| {
        session.set_role(SessionRole::Publisher, grant.stream());
        let reason = match context.media.publish(grant).await {
            Ok(mut publisher) => {
                let reason = publisher.run(&session, &mut FrameSource::open(&mut socket, container)).await;
                publisher.close(&session, &reason);
                reason
            }
            Err(reason) => reason,
        };
        if reason.is_error() {
            send_info(&mut socket, &reason);
        }
        session.end_websocket(&mut socket, &reason).await;
    });
}

struct FrameSource<'a> {
    socket: &'a mut WebSocket,
    demuxer: Box<dyn Demuxer>,
    /// There is no container: each message is a frame, and the client names the codecs.
    is_bare: bool,
    /// By track number: those whose codec is not supported.
    ignored: [bool; 256],
    notes_sent: usize,
}

impl<'a> FrameSource<'a> {
    /// This end takes the player's part in the protocol.
    fn open(socket: &'a mut WebSocket, container: Container) -> Self {
        let is_bare = matches!(container, Container::Raw | Container::AnnexB);
        if is_bare {
            socket.send_text(json!({"type": "request_codec_data"}));
        }
        socket.send_text(json!({"type": "play"}));
        Self { socket, demuxer: container.demuxer(), is_bare, ignored: [false; 256], notes_sent: 0 }
    }

    fn declare(
        &mut self,
        tracks: Vec<(u8, Result<Codec, String>)>,
        assembler: &mut TrackAssembler,
    ) -> Result<(), CloseReason> {
        assembler.retain(|id| tracks.iter().any(|(track, codec)| *track == id && codec.is_ok()));
        for (track, codec) in tracks {
            self.ignored[usize::from(track)] = codec.is_err();
            match codec {
                Ok(codec) => assembler.declare(track, codec, &[])?,
                Err(name) => assembler.reject(&name),
            }
        }
        Ok(())
    }
}

impl Source for FrameSource<'_> {
    async fn read(&mut self, input: &mut Input) -> Result<(), CloseReason> {
        match self.socket.receive().await? {
            Incoming::Binary(data) if self.is_bare && data.first().is_some_and(|id| self.ignored[usize::from(*id)]) => {
            }
            Incoming::Binary(data) => {
                self.demuxer.push(&data, &mut input.assembler)?;
                input.held = self.demuxer.held();
            }
            Incoming::Text(text) => match Request::parse(&text) {
                Some(Request::Stop) => return Err(CloseReason::Finished),
                Some(Request::Codecs(tracks)) if self.is_bare => self.declare(tracks, &mut input.assembler)?,
                _ => {}
            },
        }
        for note in input.assembler.tracks().notes().iter().skip(self.notes_sent) {
            send_info(self.socket, note);
            self.notes_sent += 1;
        }
        Ok(())
    }
}
