//! One connection, from its first byte to its HTTP requests.

use std::{cell::RefCell, io, net::SocketAddr, rc::Rc, sync::Arc, time::Duration};

use actix_codec::Framed;
use actix_http::{HttpService, Request, h1};
use actix_service::{Service, ServiceFactory, fn_service, map_config};
use actix_web::{App, dev::AppConfig, web};
use tokio::{net::TcpStream, sync::mpsc, time::timeout};
use tokio_rustls::TlsAcceptor;
use weir_actors::{
    Node,
    ingest::serve_rtmp,
    sessions::Visitor,
    socket::{HttpSocket, Transport},
    task,
};

use super::{
    commands,
    gate::{Admission, Gate, Permit, Stage},
    hls,
    listener::Arrival,
    media, proxy,
    transport::IsTls,
    whip,
    workers::Desks,
};
use crate::admin::health;

/// With its records' overhead, this still fits the 64 KiB that the kernel sends as one. A little more, and
/// each write ends in a tiny packet of its own.
const TLS_WRITE_BYTES: usize = 63 << 10;
/// For the PROXY header and TLS together, and again for the HTTP request.
pub const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

pub type Upgrade = (Request, Framed<HttpSocket, h1::Codec>);

tokio::task_local! {
    /// Carries an upgraded socket out of the HTTP service, whose buffers are freed before the session starts.
    static UPGRADE: RefCell<Option<Upgrade>>;
}

/// What a worker needs to take connections.
#[derive(Clone)]
pub struct Front {
    pub node: Arc<Node>,
    pub gate: Arc<Gate>,
    pub tls: Option<TlsAcceptor>,
    pub desks: Desks,
}

impl Front {
    pub async fn serve(self, mut arrivals: mpsc::Receiver<Arrival>) {
        let app = App::new()
            .app_data(web::Data::from(self.node.clone()))
            .configure(crate::pages::public)
            .configure(health::routes)
            .app_data(web::Data::from(self.gate.clone()))
            .configure(whip::routes)
            .configure(media::routes)
            .configure(commands::routes);
        let hand_over = fn_service(|upgrade: Upgrade| async {
            UPGRADE.with(|slot| slot.replace(Some(upgrade)));
            Ok::<(), actix_http::Error>(())
        });
        let factory = HttpService::build()
            .client_request_timeout(HANDSHAKE_TIMEOUT)
            .client_disconnect_timeout(Duration::from_secs(1))
            .on_connect_ext(|socket: &HttpSocket, data| {
                data.insert(IsTls::of(&socket.transport));
                data.insert(Admission::default());
            })
            .upgrade(hand_over)
            .h1(map_config(app.route("/", web::get().to(|| async { "weir\n" })), |()| AppConfig::default()));
        let http = factory.new_service(()).await.expect("the routes are fixed, and need nothing that can fail");
        let shared = Rc::new((self, http));
        while let Some(arrival) = arrivals.recv().await {
            let shared = shared.clone();
            task::spawn(UPGRADE.scope(RefCell::default(), async move {
                let (front, http) = &*shared;
                let Arrival { socket, peer, door, place } = arrival;
                let opened = timeout(HANDSHAKE_TIMEOUT, front.open(socket, peer, door.is_tls))
                    .await
                    .map_err(io::Error::from)
                    .flatten();
                let (mut transport, peer, _handshake) = match opened {
                    Ok(opened) => opened,
                    Err(error) => return weir_actors::throttled!(debug, %peer, %error, "a connection failed to open"),
                };
                if let (true, Some(desk)) = (door.is_rtmp, &front.desks.rtmp) {
                    let Ok(permit) = front.gate.admit(peer.ip(), Stage::Session) else { return };
                    let visitor = Visitor { address: peer.ip(), pass: None, permit: Box::new((place, permit)) };
                    return serve_rtmp(front.node.clone(), transport, visitor, desk.clone());
                }
                if let Transport::Plain(socket) = &mut transport
                    && !Box::pin(hls::direct::serve(&front.node, &front.gate, socket, peer.ip())).await.unwrap_or(false)
                {
                    return;
                }
                // The service has answered whatever went wrong.
                let _ = http.call((HttpSocket::new(transport, front.node.clone()), Some(peer))).await;
                if let Some(upgrade) = UPGRADE.with(RefCell::take) {
                    Box::pin(front.upgrade(upgrade, peer.ip(), place)).await;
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
        socket.set_nodelay(true)?;
        let mut socket = TcpStream::from_std(socket)?;
        let mut address = peer.ip().to_canonical();
        if settings.proxy_protocol && settings.proxy_trusted.contains(address) {
            address = proxy::read_header(&mut socket).await?.unwrap_or(address);
        }
        let permit = match settings.proxy_trusted.contains(address) {
            true => None,
            false => self.gate.admit(address, Stage::Handshake).map_err(|refusal| io::Error::other(refusal.label()))?,
        };
        let transport = match self.tls.as_ref().filter(|_| is_tls) {
            Some(tls) => {
                let accept = tls.accept_with(socket, |session| session.set_buffer_limit(Some(TLS_WRITE_BYTES)));
                Transport::Tls(Box::new(Box::pin(accept).await?.into()))
            }
            None => Transport::Plain(socket),
        };
        Ok((transport, SocketAddr::new(address, peer.port()), permit))
    }
}
