//! The admin listener. It has a thread of its own, so that it answers while the workers are busy.

use std::{io, net::TcpListener, sync::Arc, time::Duration};

use actix_http::{HttpService, error::DispatchError};
use actix_service::{ServiceFactoryExt, fn_service, map_config};
use actix_web::{
    App,
    dev::{AppConfig, Server},
};
use anyhow::Result;
use tokio::{net::TcpStream, time::timeout};
use tokio_rustls::TlsAcceptor;
use weir_core::{http::HANDSHAKE_TIMEOUT, socket::Transport};

use super::{Admin, app};

const MAX_CONNECTIONS: usize = 1024;

pub fn serve(listener: TcpListener, admin: Arc<Admin>) -> Result<Server> {
    // actix's own TLS server would offer its HTTP/2, which does not bound a connection's requests.
    let tls = admin.admin_certificate.as_ref().map(|certificate| certificate.acceptor(&["http/1.1"])).transpose()?;
    let service = move || {
        let tls = tls.clone();
        let opening = fn_service(move |socket: TcpStream| {
            let (tls, peer) = (tls.clone(), socket.peer_addr().ok());
            async move { Ok::<_, DispatchError>((open(socket, tls).await?, peer)) }
        });
        let routes = map_config(App::new().configure(|config| app(&admin, config)), |()| AppConfig::default());
        opening.and_then(HttpService::build().client_disconnect_timeout(Duration::from_secs(1)).h1(routes))
    };
    let server = Server::build().workers(1).max_concurrent_connections(MAX_CONNECTIONS).disable_signals();
    Ok(server.listen("admin", listener, service)?.run())
}

async fn open(socket: TcpStream, tls: Option<TlsAcceptor>) -> io::Result<Transport> {
    let Some(tls) = tls else { return Ok(Transport::Plain(socket)) };
    Ok(Transport::Tls(Box::new(timeout(HANDSHAKE_TIMEOUT, tls.accept(socket)).await??.into())))
}
