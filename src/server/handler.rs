//! One connection, from its first byte to its HTTP requests.

use std::{cell::RefCell, io, net::SocketAddr, rc::Rc, sync::Arc, time::Duration};

use actix_http::HttpService;
use actix_service::{IntoServiceFactory, Service, ServiceFactory, fn_service, map_config};
use actix_web::{App, dev::AppConfig, web};
use bytes::Bytes;
use tokio::{net::TcpStream, sync::mpsc, time::timeout};
use tokio_rustls::TlsAcceptor;
use weir_core::{
    Access, Face,
    context::NodeContext,
    http::{CHUNK_BYTES, HANDSHAKE_TIMEOUT, HttpSocket, IsTls},
    limiter::{ConnectionLimiter, DownloadPermit, Permit, Stage},
    session::{Client, Connection},
    socket::Transport,
    task,
};

use super::{
    direct,
    http2::{self, Http2},
    listener::Accepted,
    peer_calls, proxy,
    upgrade::{Upgrade, upgrade},
};
use crate::admin::health;

tokio::task_local! {
    /// Carries an upgraded socket out of the HTTP service, whose buffers are freed before the session starts.
    static UPGRADE: RefCell<Option<Upgrade>>;
}

/// What a worker needs to take connections.
#[derive(Clone)]
pub struct ConnectionHandler {
    pub node: Arc<NodeContext>,
    pub access: Access,
    pub faces: Arc<[Arc<dyn Face>]>,
    pub limiter: Arc<ConnectionLimiter>,
    pub tls: Option<TlsAcceptor>,
}

impl ConnectionHandler {
    pub async fn serve(self, mut queue: mpsc::Receiver<Accepted>) {
        let app = || {
            App::new()
                .app_data(web::Data::from(self.node.clone()))
                .app_data(web::Data::new(self.access.clone()))
                .app_data(web::Data::from(self.limiter.clone()))
                .configure(crate::pages::public)
                .configure(health::routes)
                .configure(peer_calls::routes)
                .configure(|config| self.faces.iter().for_each(|face| face.clone().routes(config)))
                .route("/", web::get().to(|| async { "weir\n" }))
        };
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
                let Self { node, access, faces, limiter, .. } = handler;
                let Accepted { socket, peer, kind, slot } = accepted;
                let opened = timeout(HANDSHAKE_TIMEOUT, handler.open(socket, peer, kind.is_tls)).await;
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
                if !has_chosen_http2(&transport) {
                    let serving = Box::pin(direct::serve(node, faces, limiter, &permit, &mut transport, peer.ip()));
                    let Ok(Some(request)) = serving.await else { return };
                    unread = request;
                }
                if has_chosen_http2(&transport) || unread.starts_with(http2::PREFACE) {
                    let routes = async |request| routes.call(request).await.map_or_else(Into::into, Into::into);
                    let is_tls = IsTls::of(&transport);
                    let server = Http2 { node, faces, limiter, routes, peer, permit: permit.clone(), is_tls };
                    return drop(
                        Box::pin(server.serve(HttpSocket::new(transport, unread, node.clone(), permit))).await,
                    );
                }
                // The service has answered whatever went wrong.
                let _ = http.call((HttpSocket::new(transport, unread, node.clone(), permit), Some(peer))).await;
                if let Some(request) = UPGRADE.with(RefCell::take) {
                    Box::pin(upgrade(node, access, faces, limiter, request, peer.ip(), slot)).await;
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
        let settings = &self.node.settings;
        weir_core::net::tune_client_socket(&socket, settings.limit_silence.0)?;
        let mut socket = TcpStream::from_std(socket)?;
        let mut address = peer.ip().to_canonical();
        if settings.proxy_protocol && settings.proxy_trusted.contains(address) {
            address = proxy::read_header(&mut socket).await?.unwrap_or(address);
        }
        let permit = match settings.proxy_trusted.contains(address) {
            true => None,
            false => {
                self.limiter.admit(address, Stage::Handshake).map_err(|refusal| io::Error::other(refusal.label()))?
            }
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

fn has_chosen_http2(transport: &Transport) -> bool {
    matches!(transport, Transport::Tls(stream) if stream.get_ref().1.alpn_protocol() == Some(b"h2"))
}
