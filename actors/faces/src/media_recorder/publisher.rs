//! A browser sends the chunks of a recording.

use std::convert::Infallible;

use weir_core::{
    CloseReason, Media, Session,
    ingest::Ingest,
    publisher::{Input, Source},
    socket::{Incoming, WebSocket},
};
use weir_media::Demuxer;
use weir_protocol::{control::Name, ws_frames::Container};

pub(super) async fn publish(
    media: &Media,
    ingest: &Ingest,
    session: &Session,
    socket: &mut WebSocket,
    channel: &Name,
    key: &Name,
) -> Result<Infallible, CloseReason> {
    let mut publisher = media.publish(ingest.authorize_publish(session, channel.as_str(), key.as_str()).await?).await?;
    let reason = publisher.run(session, &mut Chunks { socket, demuxer: None }).await;
    publisher.close(session, &reason);
    Err(reason)
}

struct Chunks<'a> {
    socket: &'a mut WebSocket,
    /// The first chunk tells which container it is.
    demuxer: Option<Box<dyn Demuxer>>,
}

impl Source for Chunks<'_> {
    async fn read(&mut self, input: &mut Input) -> Result<(), CloseReason> {
        // Heartbeats are passed over here, so that they do not count as media.
        let chunk = loop {
            match self.socket.receive().await? {
                Incoming::Binary(chunk) if !chunk.is_empty() => break chunk,
                _ => {}
            }
        };
        let demuxer = self.demuxer.get_or_insert_with(|| Container::of_recording(&chunk).demuxer());
        demuxer.push(&chunk, &mut input.assembler)?;
        input.held = demuxer.held();
        Ok(())
    }
}
