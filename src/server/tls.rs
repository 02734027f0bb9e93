//! The TLS listener's certificate, read again when it is renewed.

use std::{path::Path, sync::Arc, time::Duration};

use anyhow::{Context, Result, ensure};
use arc_swap::ArcSwap;
use rustls::{
    ServerConfig,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    server::{ClientHello, ResolvesServerCert},
    sign::CertifiedKey,
};
use tokio::task::spawn_blocking;
use tokio_rustls::TlsAcceptor;
use weir_config::Settings;
use weir_core::{socket::crypto, task};

/// Polling sees the symlink swap of a Kubernetes Secret, which watching the file would miss.
const CHECK_INTERVAL: Duration = Duration::from_secs(2);

#[derive(Debug)]
struct Current(ArcSwap<CertifiedKey>);

impl ResolvesServerCert for Current {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.0.load_full())
    }
}

pub fn acceptor(settings: &Settings) -> Result<TlsAcceptor> {
    let (cert, key) =
        settings.tls_cert.clone().zip(settings.tls_key.clone()).context("TLS needs a certificate and a key")?;
    let current = Arc::new(Current(ArcSwap::from_pointee(load_certificate(&cert, &key)?)));
    let mut config = ServerConfig::builder_with_provider(crypto())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_cert_resolver(current.clone());
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
    task::spawn(follow_renewals(current, Arc::new(move || load_certificate(&cert, &key))));
    Ok(Arc::new(config).into())
}

async fn follow_renewals(current: Arc<Current>, load: Arc<dyn Fn() -> Result<CertifiedKey> + Send + Sync>) {
    let mut reported = None;
    loop {
        tokio::time::sleep(CHECK_INTERVAL).await;
        let load = load.clone();
        match spawn_blocking(move || load()).await.map_err(Into::into).flatten() {
            Ok(renewed) if renewed.cert != current.0.load().cert => {
                current.0.store(Arc::new(renewed));
                tracing::info!("serving the renewed certificate");
            }
            Ok(_) => reported = None,
            Err(error) => {
                let error = format!("{error:#}");
                if reported.replace(error.clone()).as_ref() != Some(&error) {
                    tracing::warn!(error, "keeping the old certificate");
                }
            }
        }
    }
}

pub fn load_certificate(cert: &Path, key: &Path) -> Result<CertifiedKey> {
    let chain = CertificateDer::pem_file_iter(cert).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let chain = chain.with_context(|| format!("cannot read tls.cert {}", cert.display()))?;
    ensure!(!chain.is_empty(), "tls.cert {} holds no PEM certificate", cert.display());
    let private =
        PrivateKeyDer::from_pem_file(key).with_context(|| format!("cannot read tls.key {}", key.display()))?;
    // This also catches a renewal that has replaced one file and not yet the other.
    CertifiedKey::from_der(chain, private, &crypto()).context("tls.key does not fit tls.cert")
}
