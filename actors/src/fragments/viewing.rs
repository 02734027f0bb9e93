//! The part of a session that sends a stream, to a viewer or to another node.

use std::{
    sync::Arc,
    task::{Context, Poll, ready},
};

use weir_protocol::{
    Framing, Keepalive,
    fragments::{Accepted, Message},
    ownership::Ending,
};

use crate::{
    Node,
    convert::{Form, View},
    feed::{Next, Reader, SourceInfo},
    metrics::Metrics,
    parting::Parting,
    sessions::Card,
    socket::{SocketError, WebSocket},
    stream::{Joined, Wish},
};

/// Items that one viewer may send before the others on its thread get a turn.
const ITEMS_PER_TURN: usize = 16;

pub(super) struct Viewing {
    pub view: View,
    pub wish: Wish,
    pub is_from_source: bool,
}

impl Viewing {
    /// Answers the `PULL`.
    pub fn begin(node: &Arc<Node>, joined: Joined, wish: Wish, socket: &mut WebSocket) -> Result<Self, Parting> {
        let is_relay = matches!(wish.reader, Reader::Relay(_));
        match joined {
            Joined::Watching(cursor, SourceInfo { path, is_source, .. }) => {
                let backlog = wish.is_from_node().then_some(cursor.backlog);
                socket.send_text(Message::Ok(Accepted { backlog, path: if is_relay { path } else { Vec::new() } }));
                if is_relay {
                    socket.set_keepalive(Keepalive::RELAY_PARENT);
                }
                // Only another node can use every shape.
                let view = View::new(node.clone(), cursor, (!wish.is_from_node()).then_some(Form::Fragments), wish);
                Ok(Self { view, wish, is_from_source: is_source })
            }
            Joined::Ended(ending) => {
                // To a relay, `OK` would mean that its link is up.
                if !is_relay || ending == Ending::Over {
                    socket.send_text(Message::Ok(Accepted::default()));
                }
                Err(Parting::Ended(ending))
            }
            Joined::Source(epoch) => Err(refer(socket, Message::Source(epoch))),
            Joined::Redirect(node) => Err(refer(socket, Message::Redirect(node))),
        }
    }

    /// Sends until the socket is full or the viewer is at the live edge.
    pub fn poll(
        &mut self,
        cx: &mut Context<'_>,
        socket: &mut WebSocket,
        card: &Card,
        metrics: &Metrics,
    ) -> Poll<Parting> {
        for _ in 0..ITEMS_PER_TURN {
            let is_sending = match socket.poll_flush(cx) {
                Poll::Ready(Err(error)) => return Poll::Ready(error.into()),
                flushed => flushed.is_pending(),
            };
            match ready!(self.view.poll(cx, is_sending)) {
                Next::Item(item) => {
                    card.count_sent(item.payload.data().len(), metrics);
                    socket.send_item(item, Framing::Native);
                }
                Next::Skipped(count) => {
                    card.count_skipped(count, metrics);
                    crate::throttled!(info, stream = card.stream().map(tracing::field::debug), address = %card.address, count, "a slow reader skipped");
                }
                Next::Moved(lineage) => {
                    if let Err(why) = self.follow(lineage, socket) {
                        return Poll::Ready(why);
                    }
                }
                Next::Notes(notes) => notes.iter().for_each(|note| socket.send_text(Message::Note(note.clone()))),
                Next::Failed(reason) => return Poll::Ready(Parting::Unplayable(reason)),
                Next::Shed => return Poll::Ready(SocketError::Stalled.into()),
                Next::Ended(ending) => return Poll::Ready(Parting::Ended(ending)),
            }
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    }

    fn follow(&mut self, lineage: SourceInfo, socket: &mut WebSocket) -> Result<(), Parting> {
        self.is_from_source = lineage.is_source;
        match (self.wish.reader, lineage.epoch) {
            (Reader::Viewer { .. }, _) if self.wish.only_source && !lineage.is_source => {
                Err(Parting::Ended(Ending::Unreachable))
            }
            // Each source has a tree of its own.
            (Reader::Relay(request), Some(epoch)) if epoch > request.epoch => {
                Err(refer(socket, Message::Source(epoch)))
            }
            (Reader::Relay(_), _) if !lineage.path.is_empty() => {
                socket.send_text(Message::Path(lineage.path));
                Ok(())
            }
            _ => Ok(()),
        }
    }
}

fn refer(socket: &mut WebSocket, elsewhere: Message) -> Parting {
    socket.send_text(elsewhere);
    Parting::Referred
}
