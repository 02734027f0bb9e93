//! Entries that any node can change, each change in one step.

use serde::{Serialize, de::DeserializeOwned};

use crate::{
    Cluster, Error, Table,
    directory::{decode, encode},
};

/// A change that keeps losing to others is given up.
const MAX_TRIES: usize = 32;

impl Cluster {
    /// Replaces an entry with what `change` makes of it, and returns that. `change` is called again if
    /// another node was first, and its last call is the one that counts. An unreadable entry is taken for none.
    pub async fn update<T: Serialize + DeserializeOwned>(
        &self,
        table: Table,
        key: &str,
        mut change: impl FnMut(Option<T>) -> Option<T>,
    ) -> Result<Option<T>, Error> {
        let mut expected: Option<String> = None;
        for _ in 0..MAX_TRIES {
            let changed = change(expected.as_deref().and_then(|text| decode(text).ok()));
            let new = changed.as_ref().map(encode).transpose()?;
            // The directory has just said that it holds this.
            if expected.is_some() && new == expected {
                return Ok(changed);
            }
            let old = expected.as_deref();
            let new = new.as_deref();
            let found = self.call(|directory| async move { directory.swap(table, key, old, new).await }).await?;
            if found == expected {
                return Ok(changed);
            }
            expected = found;
        }
        Err(Error("an entry keeps changing".into()))
    }

    pub async fn entry<T: DeserializeOwned>(&self, table: Table, key: &str) -> Result<Option<T>, Error> {
        let found = self.call(|directory| async move { directory.swap(table, key, None, None).await }).await?;
        Ok(found.and_then(|text| decode(&text).ok()))
    }

    pub async fn entries<T: DeserializeOwned>(&self, table: Table) -> Result<Vec<(String, T)>, Error> {
        let found = self.call(|directory| async move { directory.entries(table).await }).await?;
        Ok(found.into_iter().filter_map(|(key, text)| Some((key, decode(&text).ok()?))).collect())
    }
}
