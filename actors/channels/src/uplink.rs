//! A worker's link to its coordinator, which is this node or another program.

use std::{convert::Infallible, sync::Arc, time::Duration};

use actix::Recipient;
use tokio::{sync::mpsc, time::sleep};
use url::Url;
use weir_protocol::{
    Backoff,
    auth::Keyring,
    control::{
        HOST_HEADER, MAX_MESSAGE_BYTES, Message, NODE_HEADER, PORT_HEADER, SILENCE_HEADER, TLS_HEADER, TOKEN_HEADER,
        Worker,
    },
    websocket::Limits,
};

use weir_core::{
    channel::{ControlEvent, Origin},
    clock,
    context::Keys,
    random,
    socket::{DialError, Incoming, SocketError, dial},
};

use crate::coordinator::{Coordinator, WorkerLink};

const QUEUE: usize = 16_384;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const FIRST_RETRY: Duration = Duration::from_millis(250);
const SLOWEST_RETRY: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub enum Uplink {
    Here(Arc<Coordinator>),
    To(Url, Keys),
}

#[derive(Debug, thiserror::Error)]
enum LinkError {
    #[error("the coordinator refused the token; check CONTROL_SECRET")]
    Token,
    #[error("the coordinator said {0:?}")]
    Refused(String),
    #[error(transparent)]
    Dial(DialError),
    #[error(transparent)]
    Socket(#[from] SocketError),
}

/// Tells the worker that its link is down, however that came about.
struct LinkGuard<'a>(&'a Recipient<ControlEvent>);

impl<'a> LinkGuard<'a> {
    fn up(worker: &'a Recipient<ControlEvent>) -> (Self, mpsc::Receiver<Message>) {
        let (sender, outgoing) = mpsc::channel(QUEUE);
        worker.do_send(ControlEvent::Up(sender));
        (Self(worker), outgoing)
    }
}

impl Drop for LinkGuard<'_> {
    fn drop(&mut self) {
        self.0.do_send(ControlEvent::Down);
    }
}

impl Uplink {
    /// Keeps the worker linked until this is dropped. An encoder has no origin.
    pub async fn keep_linked(&self, origin: Option<Origin>, worker: Recipient<ControlEvent>) -> Infallible {
        let mut backoff = Backoff::new(FIRST_RETRY, SLOWEST_RETRY);
        loop {
            match self {
                Self::Here(coordinator) => attach(coordinator, origin.clone(), &worker).await,
                Self::To(url, keys) => {
                    let Err(error) = connect(url, &keys.load_full(), origin.as_ref(), &worker, &mut backoff).await;
                    weir_core::throttled!(warn, coordinator = url.authority(), %error, "no link to the coordinator; trying again");
                }
            }
            sleep(random::jitter(backoff.pause())).await;
        }
    }
}

async fn attach(coordinator: &Arc<Coordinator>, origin: Option<Origin>, worker: &Recipient<ControlEvent>) {
    let (_guard, mut outgoing) = LinkGuard::up(worker);
    let listener = worker.clone();
    let link = WorkerLink::new(coordinator.clone(), "built in".into(), origin, move |message| {
        listener.do_send(ControlEvent::Received(message))
    });
    while let Some(message) = outgoing.recv().await {
        link.receive(message);
    }
}

async fn connect(
    base: &Url,
    keys: &Keyring,
    origin: Option<&Origin>,
    worker: &Recipient<ControlEvent>,
    backoff: &mut Backoff,
) -> Result<Infallible, LinkError> {
    let kind = origin.map_or(Worker::Encoder, |origin| Worker::Server(origin.ingest));
    let mut headers = vec![(TOKEN_HEADER, keys.sign_control(kind, clock::unix_seconds()).unwrap_or_default())];
    if let Some(Origin { host, port, is_tls, node, .. }) = origin {
        headers.extend([
            (HOST_HEADER, host.clone()),
            (PORT_HEADER, port.to_string()),
            (TLS_HEADER, is_tls.to_string()),
            (SILENCE_HEADER, true.to_string()),
            (NODE_HEADER, node.map(String::from).unwrap_or_default()),
        ]);
    }
    let headers: Vec<_> =
        headers.iter().filter(|(_, value)| !value.is_empty()).map(|(name, value)| (*name, value.as_str())).collect();
    let url = format!("{}{}", base.as_str().trim_end_matches('/'), kind.path());
    let limits = Limits { text: MAX_MESSAGE_BYTES, binary: 0 };
    let mut socket = dial(&url, &headers, limits, "HEARTBEAT", CONNECT_TIMEOUT).await.map_err(|error| match error {
        DialError::Status(401 | 403) => LinkError::Token,
        error => LinkError::Dial(error),
    })?;
    tracing::info!(coordinator = base.authority(), path = kind.path(), "linked to the coordinator");
    let (_guard, mut outgoing) = LinkGuard::up(worker);
    loop {
        tokio::select! {
            Some(message) = outgoing.recv(), if !socket.is_backlogged() => socket.send_text(message),
            incoming = socket.receive() => match incoming.map(|incoming| if let Incoming::Text(text) = incoming { Message::parse(&text) } else { Ok(None) })? {
                Ok(Some(Message::Error(failure))) => return Err(LinkError::Refused(failure.to_string())),
                Ok(message) => {
                    backoff.reset();
                    message.into_iter().for_each(|message| worker.do_send(ControlEvent::Received(message)));
                }
                Err(malformed) => {
                    weir_core::throttled!(warn, reason = %malformed, "the coordinator sent a malformed message");
                    malformed.answer.into_iter().for_each(|answer| socket.send_text(answer));
                }
            },
        }
    }
}
