//! A stream's description, once or whenever it changes.

use std::{convert::Infallible, future::poll_fn, sync::Arc, time::Duration};

use serde_json::{Value, json};
use tokio::time::{sleep, timeout};
use weir_media::Tracks;
use weir_protocol::{auth::PlayGrant, ws_frames};

use super::{FACE, Missing, Supply, socket};
use crate::{
    Node,
    attendance::Attendance,
    parting::Parting,
    sessions::Visitor,
    socket::{Transport, WebSocket},
};

/// How long a stream that has a publisher may take to show its tracks.
const FIRST_FRAME_WAIT: Duration = Duration::from_secs(8);
const LOOK_AGAIN_AFTER: Duration = Duration::from_secs(1);
/// A fixed upstream and the data folder announce nothing.
const RETRY_OFFLINE: Duration = Duration::from_secs(10);

/// What the URLs in a description are made of.
pub struct Links {
    /// The node's `http` or `https` URL, as the client wrote it.
    pub base: String,
    /// URL-encoded.
    pub stream: String,
    /// Empty, or the token with its question mark.
    pub query: String,
}

impl Links {
    fn describe(&self, tracks: &Tracks, supply: &Supply) -> Value {
        ws_frames::describe(tracks, &supply.bitrates(), supply.window(), &self.base, &self.stream, &self.query)
    }
}

pub async fn describe(node: &Arc<Node>, grant: PlayGrant, links: &Links) -> Result<Value, Missing> {
    let mut supply = Supply::open(node, grant, None).await?;
    Ok(match timeout(FIRST_FRAME_WAIT, poll_fn(|cx| supply.poll_tracks(cx))).await {
        Ok(Ok(tracks)) => links.describe(&tracks, &supply),
        Ok(Err(why)) => json!({"error": why.to_string()}),
        Err(_) => json!({"error": "Stream is waiting for data"}),
    })
}

/// Starts a session on this thread. It outlasts the stream, so that a player hears when that begins again.
pub fn serve_description(
    node: Arc<Node>,
    (transport, unread, visitor): (Transport, &[u8], Visitor),
    grant: PlayGrant,
    links: Links,
) {
    let mut socket = socket(transport, unread, 0);
    socket.bear_silence();
    Attendance::begin(node.clone(), FACE, visitor, async move |attendance| {
        let (news, heard) = tokio::sync::watch::channel(Value::Null);
        let why = tokio::select! {
            why = attendance.dismissed() => why,
            Err(why) = tell(&mut socket, heard) => why,
            never = follow(&node, &grant, &links, |description| drop(news.send_replace(description))) => match never {},
        };
        attendance.close(&mut socket, &why).await;
    });
}

async fn tell(socket: &mut WebSocket, mut news: tokio::sync::watch::Receiver<Value>) -> Result<Infallible, Parting> {
    loop {
        tokio::select! {
            // Players send their statistics here.
            incoming = socket.receive() => drop(incoming?),
            Ok(()) = news.changed() => {
                socket.send_text(&*news.borrow());
                socket.flush().await?;
            }
        }
    }
}

async fn follow(node: &Arc<Node>, grant: &PlayGrant, links: &Links, tell: impl Fn(Value)) -> Infallible {
    let mut told = None;
    loop {
        let mut arrival = node.streams.arrivals.expect(grant.stream());
        if let Ok(mut supply) = Supply::open(node, grant.clone(), None).await {
            while let Ok(tracks) = poll_fn(|cx| supply.poll_tracks(cx)).await {
                if told.replace(Some(tracks.clone())).flatten().as_ref() != Some(&tracks) {
                    tell(links.describe(&tracks, &supply));
                }
                sleep(LOOK_AGAIN_AFTER).await;
                supply.seek(Some(u8::MAX), 0);
            }
        }
        if told.replace(None) != Some(None) {
            tell(ws_frames::offline());
        }
        // Either is a reason to look again.
        let _ = timeout(RETRY_OFFLINE, arrival.wait()).await;
    }
}
