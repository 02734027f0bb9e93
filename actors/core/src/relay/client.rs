//! The client's end of the fragment protocol, for relays, encoders and the command line.

use std::time::Duration;

use weir_protocol::fragments::{Client, Fault, Fragment, HEARTBEAT, Message, NODE_PASS_HEADER, Reply, limits};

use crate::socket::{DialError, Incoming, SocketError, WebSocket, dial};

#[derive(Debug, thiserror::Error)]
pub enum ClientError {
    #[error(transparent)]
    Dial(#[from] DialError),
    #[error(transparent)]
    Socket(#[from] SocketError),
    #[error("the server broke the protocol: {}", .0.message)]
    Protocol(Fault),
    #[error("the server refused: {}", .0.to_string().escape_debug())]
    Refused(Fault),
}

pub struct FragmentClient {
    pub socket: WebSocket,
    protocol: Client,
}

impl FragmentClient {
    pub async fn connect(
        url: &str,
        node_pass: Option<&str>,
        max_fragment: usize,
        limit: Duration,
    ) -> Result<Self, ClientError> {
        let header = node_pass.map(|pass| (NODE_PASS_HEADER, pass));
        Ok(Self {
            socket: dial(url, header.as_slice(), limits(max_fragment), HEARTBEAT, limit).await?,
            protocol: Client::default(),
        })
    }

    /// The stamp of the last item.
    pub(crate) fn stamp(&self) -> weir_media::Stamp {
        self.protocol.stamp.unwrap_or_default()
    }

    /// Sends `PUSH` or `PULL`, and returns the answer.
    pub async fn request(&mut self, request: &Message) -> Result<Reply, ClientError> {
        self.socket.send_text(request);
        self.receive().await
    }

    /// Safe to cancel.
    pub async fn receive(&mut self) -> Result<Reply, ClientError> {
        loop {
            let reply = match self.socket.receive().await? {
                Incoming::Text(text) => self.protocol.text(&text),
                Incoming::Binary(data) => self.protocol.binary(data).map(Some),
            };
            match reply.map_err(ClientError::Protocol)? {
                Some(Reply::Refused(fault)) => return Err(ClientError::Refused(fault)),
                Some(reply) => return Ok(reply),
                None => {}
            }
        }
    }

    pub async fn send(&mut self, fragment: &Fragment) -> Result<(), ClientError> {
        self.socket.send_text(Message::Fragment { duration: fragment.duration, position: None });
        self.socket.send_binary(&fragment.data);
        Ok(self.socket.flush().await?)
    }
}
