//! Opens connections to other servers.

use std::{
    cell::RefCell,
    sync::{Arc, LazyLock},
    time::Duration,
};

use awc::{Client, Connector, error::WsClientError};
use rustls::{CipherSuite, ClientConfig, RootCertStore, crypto::CryptoProvider};
use tokio::time::{sleep, timeout};
use weir_protocol::websocket::{End, Limits};

use super::{transport::Transport, websocket::WebSocket};

// Built here because awc's own panics on an unreadable certificate file, and reads them all for each client.
static TLS: LazyLock<Arc<ClientConfig>> = LazyLock::new(|| {
    let found = rustls_native_certs::load_native_certs();
    let mut roots = RootCertStore::empty();
    found.errors.iter().for_each(|error| tracing::warn!(%error, "cannot read some trusted certificates"));
    roots.add_parsable_certificates(found.certs);
    let builder = ClientConfig::builder_with_provider(crypto()).with_safe_default_protocol_versions();
    Arc::new(
        builder.expect("the provider has the default versions").with_root_certificates(roots).with_no_client_auth(),
    )
});

/// awc closes an idle connection only at its next request to that server, or when the client is dropped.
const HTTP_CLIENT_LIFETIME: Duration = Duration::from_secs(if cfg!(test) { 1 } else { 30 });

thread_local! {
    static HTTP_CLIENT: RefCell<Option<Client>> = const { RefCell::new(None) };
    // Apart, since an open websocket keeps its client's idle connections open.
    static WEBSOCKET_CLIENT: Client = new_client();
}

fn new_client() -> Client {
    // The connector's default of 100 connections would be a limit on relays.
    let connector = Connector::new().limit(0).rustls_0_23(TLS.clone());
    Client::builder().connector(connector).disable_timeout().disable_redirects().finish()
}

#[allow(deprecated, reason = "ring lacks post-quantum key exchange, and builds with nothing but a C compiler")]
pub fn crypto() -> Arc<CryptoProvider> {
    let mut provider = rustls::crypto::ring::default_provider();
    // Browsers ask for this one first too, and it takes the least CPU.
    provider.cipher_suites.sort_by_key(|suite| suite.suite() != CipherSuite::TLS13_AES_128_GCM_SHA256);
    Arc::new(provider)
}

/// This thread's client. It has no timeout of its own, and follows no redirect.
pub fn http_client() -> Client {
    let start = || {
        actix::spawn(async {
            sleep(HTTP_CLIENT_LIFETIME).await;
            HTTP_CLIENT.take();
        });
        new_client()
    };
    HTTP_CLIENT.with_borrow_mut(|client| client.get_or_insert_with(start).clone())
}

#[derive(Debug, thiserror::Error)]
pub enum DialError {
    #[error("the server answered with HTTP status {0}")]
    Status(u16),
    #[error("connecting timed out")]
    Timeout,
    #[error("{0}")]
    Failed(String),
}

/// Reads the trusted certificates from disk now, so that no actor waits for that later.
pub fn prepare_dialer() {
    LazyLock::force(&TLS);
}

pub async fn dial(
    url: &str,
    headers: &[(&'static str, &str)],
    limits: Limits,
    heartbeat: &'static str,
    limit: Duration,
) -> Result<WebSocket, DialError> {
    let request = WEBSOCKET_CLIENT.with(|client| client.ws(url));
    let request = headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
    match timeout(limit, request.connect()).await.map_err(|_| DialError::Timeout)? {
        Ok((_, framed)) => {
            let parts = framed.into_parts();
            Ok(WebSocket::new(Transport::Dialed(parts.io), End::Client, &parts.read_buf, limits, heartbeat))
        }
        Err(WsClientError::InvalidResponseStatus(status)) => Err(DialError::Status(status.as_u16())),
        Err(error) => Err(DialError::Failed(error.to_string())),
    }
}

/// A connection without HTTP.
pub async fn connect(host: &str, port: u16, is_tls: bool, limit: Duration) -> std::io::Result<Transport> {
    let connecting = async {
        let socket = tokio::net::TcpStream::connect((host, port)).await?;
        socket.set_nodelay(true)?;
        if !is_tls {
            return Ok(Transport::Plain(socket));
        }
        let name = host.to_owned().try_into().map_err(std::io::Error::other)?;
        Ok(Transport::Tls(Box::new(tokio_rustls::TlsConnector::from(TLS.clone()).connect(name, socket).await?.into())))
    };
    timeout(limit, connecting).await?
}

#[cfg(test)]
mod tests {
    use tokio::{
        io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
        net::TcpListener,
    };

    use super::*;

    #[test]
    fn a_connection_is_used_again_and_closed_once_it_is_idle() {
        actix::System::new().block_on(async {
            let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
            let url = format!("http://{}/", listener.local_addr().unwrap());
            let serve = async {
                let (reader, mut writer) = listener.accept().await.unwrap().0.into_split();
                let mut lines = BufReader::new(reader).lines();
                while let Some(line) = lines.next_line().await.unwrap() {
                    if line.is_empty() {
                        writer.write_all(b"HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\nok").await.unwrap();
                    }
                }
            };
            let ask = async {
                for request in [http_client().get(&url), http_client().get(&url)] {
                    assert_eq!(request.send().await.unwrap().body().await.unwrap(), "ok");
                }
            };
            let both = timeout(Duration::from_secs(20), async { tokio::join!(serve, ask) });
            both.await.expect("one connection should answer both, and then be closed");
        });
    }
}
