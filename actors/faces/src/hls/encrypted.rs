//! Encrypts live files when they are first asked for, once for all viewers.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use weir_core::{
    cache::Cache,
    content_keys::ContentKeys,
    grant::PlayGrant,
    http::{Problem, SharedBody},
};
use weir_protocol::{
    StreamId,
    encryption::{KeyId, Plain, Scheme},
    hls::FileName,
};

use super::listing::Subject;

/// Viewers at the live edge all ask for a file within this time.
const LIFETIME: Duration = Duration::from_secs(20);
const MAX_FILES: usize = 1 << 17;

type Name = (StreamId, Option<Scheme>, KeyId, FileName);

pub(super) struct Encrypted {
    pub keys: ContentKeys,
    files: Cache<Name, Arc<SharedBody>>,
}

impl Encrypted {
    pub fn start(keys: ContentKeys) -> Arc<Self> {
        Arc::new(Self { keys, files: Cache::start(LIFETIME, MAX_FILES) })
    }

    /// For a file of the live window.
    pub async fn shared(
        &self,
        grant: &PlayGrant,
        id: KeyId,
        subject: &Subject,
        data: &[u8],
    ) -> Result<Arc<SharedBody>, Problem> {
        let encrypt =
            async { Box::pin(self.once(grant, id, subject, data)).await.map(|data| SharedBody::new(data, None)) };
        self.files.get((grant.stream().clone(), grant.encryption(), id, subject.name), encrypt).await
    }

    pub async fn once(&self, grant: &PlayGrant, id: KeyId, subject: &Subject, data: &[u8]) -> Result<Bytes, Problem> {
        let is_init = matches!(subject.name, FileName::Init(..));
        let key = self.keys.of_file(grant, id, (!is_init).then_some(subject.date)).await?;
        self.keys.encrypt(&key, Plain { data, track: subject.track.as_deref(), is_init })
    }
}
