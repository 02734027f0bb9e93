//! A publisher's session.

use std::{convert::Infallible, future::poll_fn, sync::Arc};

use serde_json::json;
use weir_media::TrackAssembler;
use weir_protocol::{
    auth::PublishGrant,
    ws_frames::{Container, Request},
};

use super::{FACE, socket};
use crate::{
    Node,
    attendance::Attendance,
    budget::Charge,
    parting::Parting,
    sessions::{SessionRole, Visitor},
    socket::{Incoming, Transport, WebSocket},
    stream::Publisher,
};

/// Starts a session on this thread.
pub fn serve_publisher(
    node: Arc<Node>,
    (transport, unread, visitor): (Transport, &[u8], Visitor),
    grant: PublishGrant,
    container: Container,
) {
    let mut socket = socket(transport, unread, node.settings.fragments_max_size.0);
    socket.charge_to(&node.storage.budget);
    Attendance::begin(node, FACE, visitor, async move |attendance| {
        attendance.card.set_purpose(SessionRole::Publisher, grant.stream());
        let why = match attendance.node.clone().publish(grant).await {
            Ok(mut publisher) => {
                let mut assembler = TrackAssembler::default();
                let Err(why) = take_in(attendance, &mut socket, container, &mut assembler, &mut publisher).await;
                attendance.let_go(publisher, assembler, &why);
                why
            }
            Err(eviction) => eviction.into(),
        };
        if why.is_fault() {
            socket.send_text(json!({"type": "info", "msg": why.to_string(), "data": {"tracks": []}}));
        }
        attendance.close(&mut socket, &why).await;
    });
}

async fn take_in(
    attendance: &mut Attendance,
    socket: &mut WebSocket,
    container: Container,
    assembler: &mut TrackAssembler,
    publisher: &mut Publisher,
) -> Result<Infallible, Parting> {
    let mut demuxer = container.demuxer();
    let mut charge = Charge::empty(&attendance.node.storage.budget);
    let is_bare = matches!(container, Container::Raw | Container::AnnexB);
    let mut ignored = [false; 256];
    let mut told = 0;
    // This end is the player now.
    if is_bare {
        socket.send_text(json!({"type": "request_codec_data"}));
    }
    socket.send_text(json!({"type": "play"}));
    loop {
        let incoming = tokio::select! {
            biased;
            why = attendance.dismissed() => return Err(why),
            eviction = poll_fn(|cx| publisher.poll_evicted(cx)) => return Err(eviction.into()),
            incoming = socket.receive() => incoming?,
        };
        match incoming {
            Incoming::Binary(data) if is_bare && data.first().is_some_and(|track| ignored[usize::from(*track)]) => {}
            Incoming::Binary(data) => {
                demuxer.push(&data, assembler)?;
                charge.resize(demuxer.held())?;
            }
            Incoming::Text(text) => match Request::parse(&text) {
                Some(Request::Stop) => return Err(Parting::Finished),
                Some(Request::Codecs(tracks)) if is_bare => {
                    assembler.retain(|id| tracks.iter().any(|(track, codec)| *track == id && codec.is_ok()));
                    for (track, codec) in tracks {
                        ignored[usize::from(track)] = codec.is_err();
                        match codec {
                            Ok(codec) => assembler.declare(track, codec, &[])?,
                            Err(name) => assembler.reject(&name),
                        }
                    }
                }
                _ => {}
            },
        }
        for note in assembler.tracks().notes().iter().skip(told) {
            socket.send_text(json!({"type": "info", "msg": note, "data": {"tracks": []}}));
            told += 1;
        }
        attendance.publish(assembler, publisher)?;
    }
}
