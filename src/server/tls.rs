//! The listeners' certificates, read again when they are renewed.

use std::{path::PathBuf, sync::Arc, time::Duration};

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

/// The files of a certificate and its key.
#[derive(Clone)]
pub struct CertificateFiles {
    /// What the names of their settings start with.
    prefix: &'static str,
    cert: PathBuf,
    key: PathBuf,
}

impl CertificateFiles {
    pub fn public(settings: &Settings) -> Option<Self> {
        Some(Self { prefix: "tls.", cert: settings.tls_cert.clone()?, key: settings.tls_key.clone()? })
    }

    pub fn admin(settings: &Settings) -> Option<Self> {
        Some(Self {
            prefix: "admin.tls_",
            cert: settings.admin_tls_cert.clone()?,
            key: settings.admin_tls_key.clone()?,
        })
    }

    pub fn load(&self) -> Result<CertifiedKey> {
        let Self { prefix, cert, key } = self;
        let chain = CertificateDer::pem_file_iter(cert).and_then(Iterator::collect::<Result<Vec<_>, _>>);
        let chain = chain.with_context(|| format!("cannot read {prefix}cert {}", cert.display()))?;
        ensure!(!chain.is_empty(), "{prefix}cert {} holds no PEM certificate", cert.display());
        let private =
            PrivateKeyDer::from_pem_file(key).with_context(|| format!("cannot read {prefix}key {}", key.display()))?;
        // This also catches a renewal that has replaced one file and not yet the other.
        CertifiedKey::from_der(chain, private, &crypto())
            .with_context(|| format!("{prefix}key does not fit {prefix}cert"))
    }
}

/// The certificate that a listener serves now.
#[derive(Debug)]
pub struct Certificate(ArcSwap<CertifiedKey>);

impl ResolvesServerCert for Certificate {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.0.load_full())
    }
}

impl Certificate {
    pub fn follow(files: CertificateFiles) -> Result<Arc<Self>> {
        let current = Arc::new(Self(ArcSwap::from_pointee(files.load()?)));
        task::spawn(follow_renewals(current.clone(), files));
        Ok(current)
    }

    /// `protocols` are ALPN's names, the preferred one first.
    pub fn acceptor(self: &Arc<Self>, protocols: &[&str]) -> Result<TlsAcceptor> {
        let mut config = ServerConfig::builder_with_provider(crypto())
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_cert_resolver(self.clone());
        config.alpn_protocols = protocols.iter().map(|name| name.as_bytes().into()).collect();
        Ok(Arc::new(config).into())
    }

    /// In Unix seconds.
    pub fn expires_at(&self) -> Option<i64> {
        let current = self.0.load();
        let (_, own) = x509_parser::parse_x509_certificate(current.cert.first()?).ok()?;
        Some(own.validity().not_after.timestamp())
    }
}

async fn follow_renewals(current: Arc<Certificate>, files: CertificateFiles) {
    let mut reported = None;
    loop {
        tokio::time::sleep(CHECK_INTERVAL).await;
        let files = files.clone();
        match spawn_blocking(move || files.load()).await.map_err(Into::into).flatten() {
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
