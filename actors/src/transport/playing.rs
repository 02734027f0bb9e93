//! A viewer's session: it carries out what its [`Player`] decides.

use std::{
    collections::VecDeque,
    convert::Infallible,
    future::poll_fn,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Instant,
};

use serde_json::json;
use tokio::time::{Sleep, sleep_until};
use weir_media::Micros;
use weir_protocol::{
    StreamId,
    ownership::Ending,
    ws_frames::{Effect, Player, Request, Selection, Verdict},
};

use super::{FACE, Supply, socket};
use crate::{
    Node,
    attendance::Attendance,
    feed::{Item, Next},
    parting::Parting,
    sessions::{SessionRole, Visitor},
    socket::{Incoming, PARCELS_PER_WRITE, SocketError, Transport, WebSocket},
};

const MAX_REQUESTS: usize = 32;
/// Writes that one viewer may make before the others on its thread get a turn.
const WRITES_PER_TURN: usize = 4;

/// Starts a session on this thread. `supply` was opened with the selection's audio.
pub fn serve_viewer(
    node: Arc<Node>,
    (transport, unread, visitor): (Transport, &[u8], Visitor),
    stream: StreamId,
    supply: Supply,
    (selection, buffer): (Selection, Micros),
) {
    let mut socket = socket(transport, unread, 0);
    socket.bear_silence();
    Attendance::begin(node, FACE, visitor, async move |attendance| {
        attendance.card.set_purpose(SessionRole::Viewer, &stream);
        let player = Player::new(selection, buffer, Instant::now());
        let timer = Box::pin(sleep_until(Instant::now().into()));
        let mut viewer = Viewer { attendance, socket, supply, player, requests: VecDeque::new(), held: None, timer };
        let Err(why) = viewer.run().await;
        let Viewer { attendance, mut socket, supply, mut player, .. } = viewer;
        match &why {
            Parting::Ended(Ending::Over) => player.ended(supply.window()),
            why if why.is_fault() => {
                socket.send_text(json!({"type": "info", "msg": why.to_string(), "data": {"tracks": []}}))
            }
            _ => {}
        }
        drop(supply);
        while let Some(Effect::Text(text)) = player.next_effect() {
            socket.send_text(text);
        }
        attendance.close(&mut socket, &why).await;
    });
}

struct Viewer<'a> {
    attendance: &'a mut Attendance,
    socket: WebSocket,
    supply: Supply,
    player: Player,
    requests: VecDeque<Request>,
    /// The next frame, while it is not due.
    held: Option<Arc<Item>>,
    timer: Pin<Box<Sleep>>,
}

/// Why no more frames are queued.
#[derive(PartialEq)]
enum Pause {
    Batch,
    /// Until then, or until there is news.
    Rest(Option<Instant>),
}

impl Viewer<'_> {
    async fn run(&mut self) -> Result<Infallible, Parting> {
        self.open().await?;
        loop {
            let request = poll_fn(|cx| self.poll_playing(cx)).await?;
            let audio = self.player.selection.audio();
            self.player.selection.apply(&request);
            if self.player.selection.audio() != audio && self.supply.convert_audio(self.player.selection.audio()) {
                self.open().await?;
            }
            self.player.selection.measure(|| self.supply.bitrates());
            self.player.request(request, self.supply.window(), Instant::now());
            self.obey()?;
            tokio::task::consume_budget().await;
        }
    }

    /// Requests wait until the tracks are known.
    async fn open(&mut self) -> Result<(), Parting> {
        let tracks = poll_fn(|cx| {
            let _ = self.listen(cx)?;
            self.supply.poll_tracks(cx)
        });
        let tracks = tracks.await?;
        self.player.open(tracks, self.supply.window());
        self.obey()
    }

    /// Takes in commands and requests, and is ready when the socket has sent all that it had.
    fn listen(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Parting>> {
        if let Poll::Ready(why) = self.attendance.poll_dismissed(cx) {
            return Poll::Ready(Err(why));
        }
        while self.requests.len() < MAX_REQUESTS
            && let Poll::Ready(incoming) = self.socket.poll_receive(cx)?
        {
            if let Incoming::Text(text) = incoming {
                self.requests.extend(Request::parse(&text));
            }
        }
        self.socket.poll_send(cx).map_err(Into::into)
    }

    /// Sends frames until there is a request to answer. One that is not read from gets no answers.
    fn poll_playing(&mut self, cx: &mut Context<'_>) -> Poll<Result<Request, Parting>> {
        let mut is_sending = self.listen(cx)?.is_pending();
        if let Some(request) = self.requests.pop_front_if(|_| !self.socket.is_clogged()) {
            return Poll::Ready(Ok(request));
        }
        for _ in 0..WRITES_PER_TURN {
            if is_sending {
                let is_shed = matches!(self.supply.poll(cx, true), Poll::Ready(Next::Shed));
                return if is_shed { Poll::Ready(Err(SocketError::Stalled.into())) } else { Poll::Pending };
            }
            let pause = self.queue_frames(cx)?;
            is_sending = self.socket.poll_flush(cx)?.is_pending();
            if let (Pause::Rest(frame_due), false) = (pause, is_sending) {
                let Some(due) = frame_due.into_iter().chain(self.player.deadline()).min() else { return Poll::Pending };
                if self.timer.deadline() != due.into() {
                    self.timer.as_mut().reset(due.into());
                }
                ready!(self.timer.as_mut().poll(cx));
            }
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    }

    fn queue_frames(&mut self, cx: &mut Context<'_>) -> Result<Pause, Parting> {
        let now = Instant::now();
        let framing = self.player.selection.container.framing();
        let mut bytes = 0;
        let mut pause = Pause::Batch;
        for _ in 0..PARCELS_PER_WRITE {
            let Some(item) = self.next_item(cx)? else {
                pause = Pause::Rest(None);
                break;
            };
            let verdict = item.sample().map_or(Verdict::Skip, |sample| self.player.offer(sample, now));
            self.obey()?;
            match verdict {
                Verdict::Send => {
                    bytes += item.len();
                    self.socket.send_item(item, framing);
                    self.player.tick(false, now, || self.supply.window());
                }
                Verdict::Skip => {}
                Verdict::Wait(due) => {
                    self.held = Some(item);
                    pause = Pause::Rest(due);
                    break;
                }
            }
        }
        self.attendance.card.count_sent(bytes, &self.attendance.node.metrics);
        self.player.tick(pause != Pause::Batch, now, || self.supply.window());
        self.obey().map(|()| pause)
    }

    fn next_item(&mut self, cx: &mut Context<'_>) -> Result<Option<Arc<Item>>, Parting> {
        while self.held.is_none() && self.player.wants_frames() {
            match self.supply.poll(cx, false) {
                Poll::Pending if self.supply.is_live() => {
                    self.player.reached_live_point();
                    break;
                }
                Poll::Pending => break,
                Poll::Ready(Next::Item(item)) => return Ok(Some(item)),
                Poll::Ready(Next::Skipped(count)) => {
                    self.attendance.card.count_skipped(count, &self.attendance.node.metrics);
                    self.player.fell_behind(self.supply.window());
                }
                // A file can be played again.
                Poll::Ready(Next::Ended(_)) if !self.supply.is_live() => self.player.ended(self.supply.window()),
                Poll::Ready(Next::Ended(ending)) => return Err(Parting::Ended(ending)),
                Poll::Ready(Next::Failed(reason)) => return Err(Parting::Unplayable(reason)),
                Poll::Ready(Next::Moved(_) | Next::Notes(_) | Next::Shed) => {}
            }
            self.obey()?;
        }
        // A viewer that is not playing has no other news of the end, and would keep the stream's buffer for good.
        if !self.player.wants_frames()
            && let Poll::Ready(ending) = self.supply.poll_ending(cx)
        {
            return Err(Parting::Ended(ending));
        }
        Ok(self.held.take())
    }

    fn obey(&mut self) -> Result<(), Parting> {
        while let Some(order) = self.player.next_effect() {
            match order {
                Effect::Text(text) => self.socket.send_text(text),
                Effect::Binary(data) => self.socket.send_binary(&data),
                Effect::Seek(track, time) => {
                    self.held = None;
                    self.supply.seek(track, time);
                }
                Effect::Close => return Err(Parting::Finished),
            }
        }
        Ok(())
    }
}
