//! An identity provider's key, which openssl makes.

use std::{fs, process::Command};

use jsonwebtoken::{Algorithm, EncodingKey, Header, jwk::Jwk};
use serde_json::{Value, json};

use crate::run;

pub struct SigningKey {
    pub public_pem: String,
    header: Header,
    key: EncodingKey,
}

impl SigningKey {
    /// `algorithm` is `RS256`, `ES256` or `EdDSA`.
    pub fn new(algorithm: &str, id: &str) -> Self {
        let algorithm = algorithm.parse().unwrap();
        let (kind, read): (_, fn(&[u8]) -> _) = match algorithm {
            Algorithm::RS256 => ("RSA", EncodingKey::from_rsa_pem),
            Algorithm::ES256 => ("EC -pkeyopt ec_paramgen_curve:P-256", EncodingKey::from_ec_pem),
            _ => ("ED25519", EncodingKey::from_ed_pem),
        };
        let file = tempfile::NamedTempFile::new().unwrap();
        run(Command::new("openssl").args(["genpkey", "-algorithm"]).args(kind.split(' ')).arg("-out").arg(file.path()));
        Self {
            public_pem: run(Command::new("openssl").args(["pkey", "-pubout", "-in"]).arg(file.path())),
            header: Header { kid: Some(id.into()), typ: None, ..Header::new(algorithm) },
            key: read(&fs::read(file.path()).unwrap()).unwrap(),
        }
    }

    /// It expires in an hour, unless the claims say otherwise.
    pub fn sign(&self, claims: Value) -> String {
        jsonwebtoken::encode(&self.header, &expiring(claims), &self.key).unwrap()
    }

    pub fn jwks<'a>(keys: impl IntoIterator<Item = &'a Self>) -> Value {
        let public = |key: &Self| {
            let mut jwk = Jwk::from_encoding_key(&key.key, key.header.alg).unwrap();
            jwk.common.key_id = key.header.kid.clone();
            jwk
        };
        json!({"keys": keys.into_iter().map(public).collect::<Vec<_>>()})
    }
}

/// Adds an `exp` an hour from now, unless there is one.
pub fn expiring(mut claims: Value) -> Value {
    claims.as_object_mut().unwrap().entry("exp").or_insert((unix_seconds() + 3600).into());
    claims
}

pub fn unix_seconds() -> u64 {
    std::time::UNIX_EPOCH.elapsed().unwrap().as_secs()
}
