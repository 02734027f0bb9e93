//! Tokens whose signatures have been checked, since an HLS player shows its token with every request.

use std::sync::Arc;

use quick_cache::{Weighter, sync::Cache};

use super::{claims::Claims, denied::Denied, hmac::verify};

const USUAL_TOKEN_BYTES: u64 = 2048;
/// Less than for public keys, whose signatures take many times as long to check.
const SHARED_SECRETS_BYTES: u64 = 8 << 20;

#[derive(Clone)]
pub(super) struct ByLength;

impl<T> Weighter<String, T> for ByLength {
    fn weight(&self, token: &String, _: &T) -> u64 {
        (2 * token.len() + size_of::<Claims>()) as u64
    }
}

pub(super) type ByToken<T> = Cache<String, T, ByLength>;

pub(super) fn by_token<T: Clone>(bytes: u64) -> ByToken<T> {
    Cache::with_weighter((bytes / USUAL_TOKEN_BYTES) as usize, bytes, ByLength)
}

/// Those of shared secrets. Each is kept with its secret, and counts for no other.
#[derive(Clone)]
pub struct Verified(Arc<ByToken<(Arc<str>, Arc<Claims>)>>);

impl Default for Verified {
    fn default() -> Self {
        Self(by_token(SHARED_SECRETS_BYTES).into())
    }
}

impl Verified {
    pub(super) fn clear(&self) {
        self.0.clear();
    }

    pub(super) fn verify(&self, secret: &str, token: &str) -> Result<Arc<Claims>, Denied> {
        if let Some((_, claims)) = self.0.get(token).filter(|(signer, _)| **signer == *secret) {
            return Ok(claims);
        }
        let claims = Arc::new(verify(secret, token)?);
        self.0.insert(token.into(), (secret.into(), claims.clone()));
        Ok(claims)
    }
}
