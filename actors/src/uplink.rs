//! A worker's link to its coordinator, which is this node or another program.

use std::{convert::Infallible, sync::Arc, time::Duration};

use actix::Recipient;
use tokio::{sync::mpsc, time::sleep};
use url::Url;
use weir_protocol::{
    auth::Keyring,
    control::{HOST_HEADER, MAX_MESSAGE_BYTES, Message, PORT_HEADER, SILENCE_HEADER, TLS_HEADER, TOKEN_HEADER, Worker},
    websocket::Limits,
};

use crate::{
    Keys, Node, clock,
    coordinator::{Attachment, Origin},
    socket::{DialError, Incoming, SocketError, dial},
};

const QUEUE: usize = 16_384;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const FIRST_RETRY: Duration = Duration::from_millis(250);
const SLOWEST_RETRY: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub enum Uplink {
    Here(Arc<Node>),
    To(Url, Keys),
}

/// What a worker hears of its link. The coordinator forgets a worker whose link went down.
#[derive(actix::Message)]
#[rtype(result = "()")]
pub(crate) enum Heard {
    Up(mpsc::Sender<Message>),
    Said(Message),
    Down,
}

#[derive(Debug, thiserror::Error)]
enum Broken {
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
struct Linked<'a>(&'a Recipient<Heard>);

impl<'a> Linked<'a> {
    fn up(worker: &'a Recipient<Heard>) -> (Self, mpsc::Receiver<Message>) {
        let (sender, said) = mpsc::channel(QUEUE);
        worker.do_send(Heard::Up(sender));
        (Self(worker), said)
    }
}

impl Drop for Linked<'_> {
    fn drop(&mut self) {
        self.0.do_send(Heard::Down);
    }
}

impl Uplink {
    /// Keeps the worker linked until this is dropped. An encoder has no origin.
    pub(crate) async fn keep(&self, origin: Option<Origin>, worker: Recipient<Heard>) -> Infallible {
        let mut retry = FIRST_RETRY;
        loop {
            match self {
                Self::Here(node) => attach(node, origin.clone(), &worker).await,
                Self::To(url, keys) => {
                    let Err(error) = connect(url, &keys.load_full(), origin.as_ref(), &worker, &mut retry).await;
                    crate::throttled!(warn, coordinator = url.authority(), %error, "no link to the coordinator; trying again");
                }
            }
            sleep(retry.mul_f64(0.5 + fastrand::f64() / 2.0)).await;
            retry = SLOWEST_RETRY.min(retry * 2);
        }
    }
}

async fn attach(node: &Arc<Node>, origin: Option<Origin>, worker: &Recipient<Heard>) {
    let (_linked, mut said) = Linked::up(worker);
    let listener = worker.clone();
    let attachment =
        Attachment::new(node.clone(), "built in".into(), origin, move |message| listener.do_send(Heard::Said(message)));
    while let Some(message) = said.recv().await {
        attachment.receive(message);
    }
}

async fn connect(
    base: &Url,
    keys: &Keyring,
    origin: Option<&Origin>,
    worker: &Recipient<Heard>,
    retry: &mut Duration,
) -> Result<Infallible, Broken> {
    let kind = origin.map_or(Worker::Encoder, |origin| Worker::Server(origin.ingest));
    let mut headers = vec![(TOKEN_HEADER, keys.sign_control(kind, clock::unix_seconds()).unwrap_or_default())];
    if let Some(Origin { host, port, is_tls, .. }) = origin {
        headers.extend([
            (HOST_HEADER, host.clone()),
            (PORT_HEADER, port.to_string()),
            (TLS_HEADER, is_tls.to_string()),
            (SILENCE_HEADER, true.to_string()),
        ]);
    }
    let headers: Vec<_> =
        headers.iter().filter(|(_, value)| !value.is_empty()).map(|(name, value)| (*name, value.as_str())).collect();
    let url = format!("{}{}", base.as_str().trim_end_matches('/'), kind.path());
    let limits = Limits { text: MAX_MESSAGE_BYTES, binary: 0 };
    let mut socket = dial(&url, &headers, limits, "HEARTBEAT", CONNECT_TIMEOUT).await.map_err(|error| match error {
        DialError::Status(401 | 403) => Broken::Token,
        error => Broken::Dial(error),
    })?;
    tracing::info!(coordinator = base.authority(), path = kind.path(), "linked to the coordinator");
    let (_linked, mut said) = Linked::up(worker);
    loop {
        tokio::select! {
            Some(message) = said.recv(), if !socket.is_clogged() => socket.send_text(message),
            incoming = socket.receive() => match incoming.map(|incoming| if let Incoming::Text(text) = incoming { Message::parse(&text) } else { Ok(None) })? {
                Ok(Some(Message::Error(failure))) => return Err(Broken::Refused(failure.to_string())),
                Ok(message) => {
                    *retry = FIRST_RETRY;
                    message.into_iter().for_each(|message| worker.do_send(Heard::Said(message)));
                }
                Err(malformed) => {
                    crate::throttled!(warn, reason = %malformed, "the coordinator sent a malformed message");
                    malformed.answer.into_iter().for_each(|answer| socket.send_text(answer));
                }
            },
        }
    }
}
