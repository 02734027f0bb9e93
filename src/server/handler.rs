//! One connection, from its first byte to its HTTP requests.

use std::{cell::RefCell, io, net::SocketAddr, rc::Rc, sync::Arc, time::Duration};

use actix_http::HttpService;
use actix_service::{IntoServiceFactory, Service, ServiceFactory, fn_service, map_config};
use actix_web::{App, dev::AppConfig};
use bytes::Bytes;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    sync::mpsc,
    time::timeout,
};
use tokio_rustls::TlsAcceptor;
use weir_core::{
    http::{CHUNK_BYTES, HANDSHAKE_TIMEOUT, HttpSocket, IsTls},
    limiter::{ConnectionLimiter, DownloadPermit, Permit, Stage},
    metrics::Refusal,
    peers,
    session::{Client, Connection},
    socket::Transport,
    task,
};

use super::{
    direct,
    dispatch::Dispatch,
    http2::{self, Http2},
    listener::Accepted,
    proxy,
    upgrade::{Upgrade, refusal_response, upgrade},
};

/// How long a connection may hold a spare slot before it shows that it is a node's.
const SPARE_TIMEOUT: Duration = Duration::from_millis(500);

tokio::task_local! {
    /// Carries an upgraded socket out of the HTTP service, whose buffers are freed before the session starts.
    static UPGRADE: RefCell<Option<Upgrade>>;
}

/// What a worker needs to take connections.
#[derive(Clone)]
pub struct ConnectionHandler {
    pub dispatch: Arc<Dispatch>,
    pub tls: Option<TlsAcceptor>,
}

impl ConnectionHandler {
    pub async fn serve(self, mut queue: mpsc::Receiver<Accepted>) {
        let app = || App::new().configure(|config| self.dispatch.routes(config));
        let hand_over = fn_service(|upgrade: Upgrade| async {
            UPGRADE.with(|slot| slot.replace(Some(upgrade)));
            Ok::<(), actix_http::Error>(())
        });
        let factory = HttpService::build()
            .client_request_timeout(HANDSHAKE_TIMEOUT)
            .client_disconnect_timeout(Duration::from_secs(1))
            .on_connect_ext(|socket: &HttpSocket, data| {
                data.insert(IsTls::of(&socket.transport));
                data.insert(socket.permit.clone());
            })
            .upgrade(hand_over)
            .h1(map_config(app(), |()| AppConfig::default()));
        let http = factory.new_service(()).await.expect("the routes are fixed, and need nothing that can fail");
        let routes = app().into_factory().new_service(AppConfig::default()).await.expect("they are the same routes");
        let shared = Rc::new((self, http, routes));
        while let Some(accepted) = queue.recv().await {
            let shared = shared.clone();
            task::spawn(UPGRADE.scope(RefCell::default(), async move {
                let (handler, http, routes) = &*shared;
                let dispatch = &*handler.dispatch;
                let Dispatch { node, faces, limiter, .. } = dispatch;
                let Accepted { socket, peer, kind, slot, is_spare } = accepted;
                let opened = timeout(
                    if is_spare { SPARE_TIMEOUT } else { HANDSHAKE_TIMEOUT },
                    handler.open(socket, peer, kind.is_tls),
                )
                .await;
                let (mut transport, peer, _handshake) = match opened.map_err(io::Error::from).flatten() {
                    Ok(opened) => opened,
                    Err(error) => return weir_core::throttled!(debug, %peer, %error, "a connection failed to open"),
                };
                if let Some(face) = kind.face {
                    let Ok(permit) = limiter.admit(peer.ip(), Stage::Session) else { return };
                    let client = Client { address: peer.ip(), peer: None, permit: Box::new((slot, permit)) };
                    return faces[face].clone().accept(Connection { transport, unread: Bytes::new(), client });
                }
                let permit = DownloadPermit::default();
                let mut unread = Bytes::new();
                if is_spare {
                    let Some(question) = Box::pin(read_question(limiter, &mut transport, peer)).await else { return };
                    unread = question;
                } else if !has_chosen_http2(&transport) {
                    let serving = Box::pin(direct::serve(dispatch, &permit, &mut transport, peer.ip()));
                    let Ok(Some(request)) = serving.await else { return };
                    unread = request;
                }
                if has_chosen_http2(&transport) || unread.starts_with(http2::PREFACE) {
                    let routes = async |request| routes.call(request).await.map_or_else(Into::into, Into::into);
                    let is_tls = IsTls::of(&transport);
                    let server = Http2 { dispatch, routes, peer, permit: permit.clone(), is_tls };
                    return drop(
                        Box::pin(server.serve(HttpSocket::new(transport, unread, node.clone(), permit))).await,
                    );
                }
                // The service has answered whatever went wrong.
                let _ = http.call((HttpSocket::new(transport, unread, node.clone(), permit), Some(peer))).await;
                if let Some(request) = UPGRADE.with(RefCell::take) {
                    Box::pin(upgrade(dispatch, request, peer.ip(), slot)).await;
                }
            }));
        }
    }

    async fn open(
        &self,
        socket: std::net::TcpStream,
        peer: SocketAddr,
        is_tls: bool,
    ) -> io::Result<(Transport, SocketAddr, Option<Permit>)> {
        let settings = &self.dispatch.node.settings;
        weir_core::net::tune_client_socket(&socket, settings.limit_silence.0)?;
        let mut socket = TcpStream::from_std(socket)?;
        let mut address = peer.ip().to_canonical();
        if settings.proxy_protocol && settings.proxy_trusted.contains(address) {
            address = proxy::read_header(&mut socket).await?.unwrap_or(address);
        }
        let permit = match settings.proxy_trusted.contains(address) {
            true => None,
            false => self
                .dispatch
                .limiter
                .admit(address, Stage::Handshake)
                .map_err(|refusal| io::Error::other(refusal.label()))?,
        };
        let transport = match self.tls.as_ref().filter(|_| is_tls) {
            Some(tls) => {
                let accept = tls.accept_with(socket, |session| session.set_buffer_limit(Some(CHUNK_BYTES)));
                Transport::Tls(Box::new(Box::pin(accept).await?.into()))
            }
            None => Transport::Plain(socket),
        };
        Ok((transport, SocketAddr::new(address, peer.port()), permit))
    }
}

/// The start of another node's question. Any other client is told that this node is full.
async fn read_question(limiter: &ConnectionLimiter, transport: &mut Transport, peer: SocketAddr) -> Option<Bytes> {
    let mut start = Vec::with_capacity(4096);
    let _ = timeout(SPARE_TIMEOUT, transport.read_buf(&mut start)).await;
    if start.strip_prefix(b"POST ").is_some_and(|target| target.starts_with(peers::PATH.as_bytes())) {
        return Some(start.into());
    }
    limiter.count_refusal(Refusal::Capacity, peer.ip());
    let refuse = async {
        transport.write_all(refusal_response(Refusal::Capacity).as_bytes()).await?;
        transport.shutdown().await
    };
    let _ = timeout(SPARE_TIMEOUT, refuse).await;
    None
}

fn has_chosen_http2(transport: &Transport) -> bool {
    matches!(transport, Transport::Tls(stream) if stream.get_ref().1.alpn_protocol() == Some(b"h2"))
}
