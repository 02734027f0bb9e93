//! The keys of an identity provider, and the tokens that they have verified.

use std::sync::Arc;

use jsonwebtoken::{
    Algorithm, AlgorithmFamily, DecodingKey,
    jwk::{AlgorithmParameters, EllipticCurve, Jwk, KeyAlgorithm, PublicKeyUse},
};
use serde::Deserialize;
use serde_json::Value;

use super::{
    claims::Claims,
    denied::Denied,
    verified::{ByToken, by_token},
};

/// A token that names no key is tried with each.
const MAX_KEYS: usize = 64;
const ED25519_KEY_BYTES: usize = 32;
const CACHE_BYTES: u64 = 32 << 20;

/// What a token must say of where it is from and whom it is for.
#[derive(Debug, Clone, Default)]
pub struct Provider {
    pub issuer: Option<String>,
    pub audience: Option<String>,
}

#[derive(Debug, thiserror::Error)]
pub enum KeysError {
    #[error("it is neither a JWKS nor PEM: {0}")]
    Unreadable(#[from] serde_json::Error),
    #[error("a JWKS would take any token that its provider signs; set jwks.audience or jwks.issuer")]
    AnyToken,
    #[error("it has no public key for RS256, ES256 or EdDSA")]
    NoKey,
    #[error("it has more than {MAX_KEYS} keys")]
    TooMany,
}

struct Key {
    id: Option<String>,
    /// It follows from the key, so a token cannot choose how it is checked.
    algorithm: Algorithm,
    key: DecodingKey,
}

impl Key {
    fn new(id: Option<String>, algorithm: Algorithm, key: DecodingKey) -> Option<Self> {
        // jsonwebtoken takes an Ed25519 key of any length, and panics when it verifies with a short one.
        let is_whole =
            algorithm != Algorithm::EdDSA || key.try_get_as_bytes().is_ok_and(|key| key.len() == ED25519_KEY_BYTES);
        is_whole.then_some(Self { id, algorithm, key })
    }

    /// `None` for a key of another kind or use, which a provider may list beside its own.
    fn from_jwk(jwk: Value) -> Option<Self> {
        let jwk: Jwk = serde_json::from_value(jwk).ok()?;
        let (algorithm, named) = match &jwk.algorithm {
            AlgorithmParameters::RSA(_) => (Algorithm::RS256, KeyAlgorithm::RS256),
            AlgorithmParameters::EllipticCurve(key) if key.curve == EllipticCurve::P256 => {
                (Algorithm::ES256, KeyAlgorithm::ES256)
            }
            AlgorithmParameters::OctetKeyPair(key) if key.curve == EllipticCurve::Ed25519 => {
                (Algorithm::EdDSA, KeyAlgorithm::EdDSA)
            }
            _ => return None,
        };
        let signs = jwk.common.public_key_use.as_ref().is_none_or(|usage| *usage == PublicKeyUse::Signature);
        let fits = jwk.common.key_algorithm.is_none_or(|stated| stated == named);
        let key = DecodingKey::from_jwk(&jwk).ok().filter(|_| signs && fits)?;
        Self::new(jwk.common.key_id, algorithm, key)
    }

    fn from_pem(block: &pem::Pem) -> Option<Self> {
        let text = Some(block).filter(|block| block.tag().ends_with("PUBLIC KEY") || block.tag() == "CERTIFICATE");
        let text = pem::encode(text?).into_bytes();
        let (algorithm, key) = (DecodingKey::from_rsa_pem(&text).map(|key| (Algorithm::RS256, key)))
            .or_else(|_| DecodingKey::from_ec_pem(&text).map(|key| (Algorithm::ES256, key)))
            .or_else(|_| DecodingKey::from_ed_pem(&text).map(|key| (Algorithm::EdDSA, key)))
            .ok()?;
        Self::new(None, algorithm, key)
    }
}

pub struct PublicKeys {
    provider: Provider,
    /// Unset until the provider has answered once.
    keys: Option<Vec<Key>>,
    verified: ByToken<Arc<Claims>>,
}

impl PublicKeys {
    pub fn unknown(provider: Provider) -> Self {
        Self { provider, keys: None, verified: by_token(CACHE_BYTES) }
    }

    /// Reads a JWKS, or PEM blocks. A JWKS that lists nothing withdraws all keys.
    pub fn parse(text: &str, provider: Provider) -> Result<Self, KeysError> {
        #[derive(Deserialize)]
        struct Set {
            keys: Vec<Value>,
        }
        let blocks = pem::parse_many(text).unwrap_or_default();
        let listed: Vec<_> = match blocks.is_empty() {
            true => serde_json::from_str::<Set>(text)?.keys.into_iter().map(Key::from_jwk).collect(),
            false => blocks.iter().map(Key::from_pem).collect(),
        };
        // Some providers sign for all their customers with the same keys. A key in PEM is the operator's own.
        if blocks.is_empty() && provider.issuer.is_none() && provider.audience.is_none() {
            return Err(KeysError::AnyToken);
        }
        let is_empty = listed.is_empty();
        let keys: Vec<_> = listed.into_iter().flatten().collect();
        match keys.len() {
            0 if !is_empty => Err(KeysError::NoKey),
            0..=MAX_KEYS => Ok(Self { keys: Some(keys), ..Self::unknown(provider) }),
            _ => Err(KeysError::TooMany),
        }
    }

    pub(super) fn forget_verified(&self) {
        self.verified.clear();
    }

    /// `None` if the token is not of the kind that a public key signs.
    pub(super) fn verify(&self, token: &str) -> Option<Result<Arc<Claims>, Denied>> {
        if let Some(claims) = self.verified.get(token) {
            return Some(Ok(claims));
        }
        let header = jsonwebtoken::decode_header(token).ok();
        let header = header.filter(|header| header.alg.family() != AlgorithmFamily::Hmac)?;
        let verified = self.decode(token, header.alg, header.kid.as_deref()).map(Arc::new);
        Some(verified.inspect(|claims| self.verified.insert(token.into(), claims.clone())))
    }

    fn decode(&self, token: &str, algorithm: Algorithm, id: Option<&str>) -> Result<Claims, Denied> {
        let keys = self.keys.as_ref().ok_or(Denied::NoKeys)?.iter().filter(|key| key.algorithm == algorithm);
        let claims = keys
            .filter(|key| key.id.as_deref().zip(id).is_none_or(|(own, wanted)| own == wanted))
            .map(|key| Claims::decode(token, &key.key, &[key.algorithm]))
            .find(|verdict| !matches!(verdict, Err(Denied::Signature)))
            .unwrap_or(Err(Denied::UnknownKey))?;
        let lacks = |wanted: &Option<String>, said: &[String]| wanted.as_ref().is_some_and(|one| !said.contains(one));
        if lacks(&self.provider.issuer, &claims.issuers) {
            return Err(Denied::Issuer);
        }
        if lacks(&self.provider.audience, &claims.audiences) { Err(Denied::Audience) } else { Ok(claims) }
    }
}
