//! `/{channel}/{key}/…`: a browser publishes what MediaRecorder writes, and an encoder receives it.

use std::{convert::Infallible, future::poll_fn, sync::Arc, task::Poll, time::Duration};

use tokio::time::{Instant, sleep};
use weir_media::{Demuxer, SECOND, matroska};
use weir_protocol::{
    Framing,
    control::Name,
    ownership::Ending,
    websocket::{End, Limits},
    ws_frames::Container,
};

use super::{
    Desk,
    broadcast::Broadcast,
    desk::Keyed,
    follower::{Cue, Follower},
};
use crate::{
    Node,
    attendance::Attendance,
    parting::Parting,
    sessions::Visitor,
    socket::{Incoming, Transport, WebSocket},
};

const HEARTBEAT: &str = "h";
const PUBLISHER_WAIT: Duration = Duration::from_secs(60);
const LOOK_AGAIN_AFTER: Duration = Duration::from_millis(200);
const MAX_PROBE_BYTES: usize = 4 << 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Publish,
    Receive,
    /// Gets the stream's beginning in one message.
    Probe,
}

impl Purpose {
    /// From the last part of the path.
    pub fn from_name(name: &str) -> Option<Self> {
        match name {
            "publish" => Some(Self::Publish),
            "receive" | "receive-clear-cache" => Some(Self::Receive),
            "probe" => Some(Self::Probe),
            _ => None,
        }
    }
}

/// Starts a session on this thread.
pub fn serve_browser(
    node: Arc<Node>,
    (transport, unread, visitor): (Transport, &[u8], Visitor),
    desk: Desk,
    [channel, key]: [Name; 2],
    purpose: Purpose,
) {
    let limits =
        Limits { text: 1024, binary: if purpose == Purpose::Publish { node.settings.fragments_max_size.0 } else { 0 } };
    let mut socket = WebSocket::new(transport, End::Server, unread, limits, HEARTBEAT);
    socket.charge_to(&node.storage.budget);
    socket.bear_silence();
    Attendance::begin(node, "browser", visitor, async move |attendance| {
        let Err(why) = match purpose {
            Purpose::Publish => publish(attendance, &mut socket, &desk, &channel, &key).await,
            _ => receive(attendance, &mut socket, &desk, [channel, key], purpose).await,
        };
        if why.is_fault() {
            socket.send_text(format!("ERROR: {why}"));
        }
        attendance.close(&mut socket, &why).await;
    });
}

async fn publish(
    attendance: &mut Attendance,
    socket: &mut WebSocket,
    desk: &Desk,
    channel: &Name,
    key: &Name,
) -> Result<Infallible, Parting> {
    let mut broadcast = Broadcast::begin(attendance, desk, channel.as_str(), key.as_str()).await?;
    let mut demuxer = None::<Box<dyn Demuxer>>;
    let mut assembler = weir_media::TrackAssembler::default();
    let Err(why) = async {
        loop {
            let incoming = tokio::select! {
                biased;
                why = broadcast.interrupted(attendance) => return Err::<Infallible, _>(why),
                incoming = socket.receive() => incoming?,
            };
            if let Incoming::Binary(chunk) = incoming
                && !chunk.is_empty()
            {
                let demuxer = demuxer.get_or_insert_with(|| Container::of_recording(&chunk).demuxer());
                demuxer.push(&chunk, &mut assembler)?;
                broadcast.pass_on(attendance, &mut assembler, demuxer.held())?;
            }
        }
    }
    .await;
    broadcast.end(attendance, assembler, &why);
    Err(why)
}

async fn receive(
    attendance: &mut Attendance,
    socket: &mut WebSocket,
    desk: &Desk,
    [channel, key]: [Name; 2],
    purpose: Purpose,
) -> Result<Infallible, Parting> {
    let deadline = Instant::now() + PUBLISHER_WAIT;
    let on_air = loop {
        match desk.look_up(channel.clone(), key.clone()).await {
            Keyed::Publish(on_air) => break on_air,
            Keyed::Wrong => return Err(Parting::Refused("the key is not valid for this channel".into())),
            Keyed::NotLive if Instant::now() >= deadline => return Err(Parting::Ended(Ending::Over)),
            Keyed::NotLive => {}
        }
        tokio::select! {
            why = attendance.dismissed() => return Err(why),
            incoming = socket.receive() => drop(incoming?),
            () = sleep(LOOK_AGAIN_AFTER) => {}
        }
    };
    let mut follower = Follower::of_publish(attendance, &channel, on_air, None, matroska::why_unsupported).await?;
    let mut probe = Vec::new();
    let mut began = 0;
    loop {
        let cue = poll_fn(|cx| {
            if let Poll::Ready(why) = attendance.poll_dismissed(cx) {
                return Poll::Ready(Err(why));
            }
            while socket.poll_receive(cx)?.is_ready() {}
            let is_sending = socket.poll_send(cx)?.is_pending();
            follower.poll(cx, is_sending, attendance)
        });
        match (cue.await?, purpose) {
            (Cue::Tracks(tracks, time), Purpose::Probe) => {
                probe = matroska::init(tracks.all());
                began = time;
            }
            (Cue::Tracks(tracks, _), _) => socket.send_binary(&matroska::init(tracks.all())),
            (Cue::Frame(item), Purpose::Probe) => {
                probe.extend(
                    item.sample()
                        .into_iter()
                        .flat_map(|sample| [&matroska::frame_header(sample), &sample.frame.data[..]].concat()),
                );
                if item.span().0 >= began + SECOND || probe.len() >= MAX_PROBE_BYTES {
                    socket.send_binary(&probe);
                    return Err(Parting::Finished);
                }
            }
            (Cue::Frame(item), _) => {
                attendance.card.count_sent(item.len(), &attendance.node.metrics);
                socket.send_item(item, Framing::Matroska);
            }
        }
    }
}
