use std::{fs, net::TcpStream, sync::Arc};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};
use tempfile::TempDir;

/// An authority, and a certificate from it for localhost, as files.
pub struct Certificate {
    pub authority_file: String,
    pub cert_file: String,
    pub key_file: String,
    authority: CertifiedIssuer<'static, KeyPair>,
    _folder: TempDir,
}

fn for_this_host() -> CertificateParams {
    CertificateParams::new(["localhost".into(), "127.0.0.1".into()]).unwrap()
}

impl Certificate {
    pub fn issue() -> Self {
        let folder = TempDir::new().unwrap();
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, "test authority");
        let authority = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        let [authority_file, cert_file, key_file] =
            ["ca.pem", "cert.pem", "key.pem"].map(|name| folder.path().join(name).display().to_string());
        fs::write(&authority_file, authority.pem()).unwrap();
        let certificate = Self { authority_file, cert_file, key_file, authority, _folder: folder };
        certificate.renew();
        certificate
    }

    /// Replaces the certificate and its key, and returns the certificate as DER.
    pub fn renew(&self) -> Vec<u8> {
        self.replace(for_this_host())
    }

    pub fn renew_for(&self, name: &str) {
        self.replace(CertificateParams::new([name.into()]).unwrap());
    }

    /// It expires when this year begins.
    pub fn renew_until(&self, year: i32) {
        let mut params = for_this_host();
        params.not_after = rcgen::date_time_ymd(year, 1, 1);
        self.replace(params);
    }

    fn replace(&self, params: CertificateParams) -> Vec<u8> {
        let key = KeyPair::generate().unwrap();
        let certificate = params.signed_by(&key, &self.authority).unwrap();
        fs::write(&self.cert_file, certificate.pem()).unwrap();
        fs::write(&self.key_file, key.serialize_pem()).unwrap();
        certificate.der().to_vec()
    }

    #[allow(deprecated, reason = "ring is the provider that weir builds with")]
    pub fn connect(&self, mut socket: TcpStream) -> StreamOwned<ClientConnection, TcpStream> {
        let mut roots = RootCertStore::empty();
        roots.add(self.authority.der().clone()).unwrap();
        let config = ClientConfig::builder().with_root_certificates(roots).with_no_client_auth();
        let mut connection = ClientConnection::new(Arc::new(config), "localhost".try_into().unwrap()).unwrap();
        connection.complete_io(&mut socket).unwrap();
        StreamOwned::new(connection, socket)
    }
}
