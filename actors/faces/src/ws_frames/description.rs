//! A stream's description, once or whenever it changes.

use std::{convert::Infallible, sync::Arc, time::Duration};

use serde_json::{Value, json};
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};
use weir_core::{
    CloseReason, Subscriber,
    feed::Form,
    grant::PlayGrant,
    session::Connection,
    socket::WebSocket,
    subscriber::{Event, SubscribeOptions},
};
use weir_media::Tracks;
use weir_protocol::{ownership::Ending, ws_frames};

use super::socket::{self, Context, FACE};

/// How long a stream that has a publisher may take to show its tracks.
const FIRST_FRAME_TIMEOUT: Duration = Duration::from_secs(8);
const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// A fixed upstream and the data folder announce nothing.
const RETRY_OFFLINE: Duration = Duration::from_secs(10);

/// What the URLs in a description are made of.
pub(super) struct Links {
    /// The node's `http` or `https` URL, as the client wrote it.
    pub base: String,
    /// URL-encoded.
    pub stream: String,
    /// Empty, or the token with its question mark.
    pub query: String,
}

impl Links {
    fn describe(&self, tracks: &Tracks, subscriber: &Subscriber) -> Value {
        ws_frames::describe(tracks, &subscriber.bitrates(), subscriber.window(), &self.base, &self.stream, &self.query)
    }
}

pub(super) async fn describe(context: &Context, grant: PlayGrant, links: &Links) -> Result<Value, CloseReason> {
    let mut subscriber = subscribe(context, grant).await?;
    Ok(match timeout(FIRST_FRAME_TIMEOUT, next_tracks(&mut subscriber)).await {
        Ok(Ok(tracks)) => links.describe(&tracks, &subscriber),
        Ok(Err(reason)) => json!({"error": reason.to_string()}),
        Err(_) => json!({"error": "Stream is waiting for data"}),
    })
}

/// The session outlasts the stream, so that a player hears when that begins again.
pub(super) fn start(context: Arc<Context>, connection: Connection, grant: PlayGrant, links: Links) {
    let (mut socket, client) = socket::open(&context, connection, 0);
    socket.allow_silence();
    context.clients.clone().start_session(FACE, client, async move |session| {
        session.set_admission(grant.admission(), grant.stream());
        let (descriptions, changes) = watch::channel(Value::Null);
        let reason = tokio::select! {
            reason = session.closed() => reason,
            Err(reason) = send_changes(&mut socket, changes) => reason,
            never = follow(&context, &grant, &links, &descriptions) => match never {},
        };
        session.end_websocket(&mut socket, &reason).await;
    });
}

async fn subscribe(context: &Context, grant: PlayGrant) -> Result<Subscriber, CloseReason> {
    context
        .media
        .subscribe(grant, SubscribeOptions { or_file: true, ..SubscribeOptions::new(Form::Frames(None)) })
        .await
}

/// The tracks of a file, or those of a live stream's next frame.
async fn next_tracks(subscriber: &mut Subscriber) -> Result<Tracks, CloseReason> {
    if let Some(tracks) = subscriber.file_tracks() {
        return Ok(tracks.clone());
    }
    loop {
        if let Event::Item(item) = subscriber.next().await? {
            return Ok(item.sample().map(|sample| sample.tracks.clone()).unwrap_or_default());
        }
    }
}

async fn send_changes(socket: &mut WebSocket, mut changes: watch::Receiver<Value>) -> Result<Infallible, CloseReason> {
    loop {
        tokio::select! {
            // Players send their statistics here.
            incoming = socket.receive() => drop(incoming?),
            Ok(()) = changes.changed() => {
                socket.send_text(&*changes.borrow());
                socket.flush().await?;
            }
        }
    }
}

async fn follow(
    context: &Context,
    grant: &PlayGrant,
    links: &Links,
    descriptions: &watch::Sender<Value>,
) -> Infallible {
    let mut described = None;
    loop {
        let mut source = context.media.watch_source(grant);
        let watching = async {
            let mut subscriber = subscribe(context, grant.clone()).await?;
            loop {
                let tracks = next_tracks(&mut subscriber).await?;
                if described.replace(tracks.clone()).as_ref() != Some(&tracks) {
                    descriptions.send_replace(links.describe(&tracks, &subscriber));
                }
                sleep(CHECK_INTERVAL).await;
                subscriber.go_live();
            }
        };
        let Err::<Infallible, CloseReason>(reason) = watching.await;
        described = None;
        let absence = match reason {
            CloseReason::Ended(Ending::Unreachable) => json!({"error": reason.to_string()}),
            _ => ws_frames::offline(),
        };
        if *descriptions.borrow() != absence {
            descriptions.send_replace(absence);
        }
        // A new source and the timeout are both a reason to look again.
        let _ = timeout(RETRY_OFFLINE, source.wait()).await;
    }
}
