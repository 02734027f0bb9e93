//! One copy of a replicated table.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{SystemTime, UNIX_EPOCH},
};

use serde::{Deserialize, Serialize};
use serde_json::Value;
use weir_protocol::{Epoch, Instance};

use super::TableFull;
use crate::clock;

/// How many deleted rows are remembered, for each row that the table may have.
const TOMBSTONES_PER_ROW: usize = 4;
const NEVER: u64 = u64::MAX;

pub(super) fn unix_micros(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_micros().try_into().unwrap_or(NEVER)
}

pub(super) fn now_micros() -> u64 {
    clock::since_1970().as_micros() as u64
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Row {
    pub version: Epoch,
    /// Unset once it is deleted.
    value: Option<Arc<Value>>,
    expires: u64,
    /// When every earlier version has expired too, so that none can come back from a node that was away.
    forget_at: u64,
}

impl Row {
    pub fn after(earlier: Option<&Self>, node: Instance, value: Option<Value>, expires: Option<u64>) -> Self {
        let expires = expires.unwrap_or(NEVER);
        Self {
            version: Epoch::mint(node, now_micros(), earlier.map(|earlier| earlier.version)),
            value: value.map(Arc::new),
            expires,
            forget_at: earlier.map_or(0, |earlier| earlier.forget_at).max(expires),
        }
    }

    pub fn value_at(&self, now: u64) -> Option<&Arc<Value>> {
        self.value.as_ref().filter(|_| now < self.expires)
    }
}

/// A checksum of the versions in each of some groups of rows, so that two copies can find where they differ.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Checksums([u64; 32]);

impl Checksums {
    /// Changes with any row.
    pub fn total(&self) -> u64 {
        self.0.iter().fold(0, |total, sum| total ^ sum)
    }

    /// FNV-1a, which is the same in every build.
    fn hash(bytes: impl IntoIterator<Item = u8>) -> u64 {
        bytes
            .into_iter()
            .fold(0xcbf2_9ce4_8422_2325, |hash, byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3))
    }

    fn group(&self, name: &str) -> usize {
        (Self::hash(name.bytes()) % self.0.len() as u64) as usize
    }

    /// Adds a row, or takes it out again.
    fn toggle(&mut self, name: &str, row: &Row) {
        let version = [row.version.micros, row.version.node.0].into_iter().flat_map(u64::to_le_bytes);
        self.0[self.group(name)] ^= Self::hash(version.chain(name.bytes()));
    }
}

pub(super) struct Rows {
    checksums: Checksums,
    rows: BTreeMap<String, Row>,
    capacity: usize,
    /// No row is to be forgotten before this.
    next_forget_at: u64,
}

impl Rows {
    pub fn new(capacity: usize) -> Self {
        Self { checksums: Checksums::default(), rows: BTreeMap::new(), capacity, next_forget_at: NEVER }
    }

    pub fn get(&self, name: &str) -> Option<&Row> {
        self.rows.get(name)
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = (&String, &Row)> {
        self.rows.iter()
    }

    pub fn starting_with(&self, prefix: &str) -> impl Iterator<Item = (&String, &Row)> {
        self.rows.range(prefix.to_owned()..).take_while(move |(name, _)| name.starts_with(prefix))
    }

    /// Returns whether it was news.
    pub fn merge(&mut self, name: &str, row: &Row) -> bool {
        let is_later = self.rows.get(name).is_none_or(|held| held.version < row.version);
        if is_later {
            self.next_forget_at = self.next_forget_at.min(row.forget_at);
            self.checksums.toggle(name, row);
            if let Some(earlier) = self.rows.insert(name.into(), row.clone()) {
                self.checksums.toggle(name, &earlier);
            }
        }
        is_later
    }

    pub fn check_room(&self, name: &str, now: u64) -> Result<(), TableFull> {
        let is_present = |row: &&Row| row.value_at(now).is_some();
        let has_room = self.rows.len() < self.capacity
            || self.rows.get(name).filter(is_present).is_some()
            || self.rows.values().filter(is_present).count() < self.capacity;
        if has_room { Ok(()) } else { Err(TableFull(self.capacity)) }
    }

    /// The rows that another copy lacks, or has an earlier version of.
    pub fn later_than(&self, other: &[(String, Row)]) -> Vec<(String, Row)> {
        let versions: BTreeMap<_, _> = other.iter().map(|(name, row)| (name, row.version)).collect();
        let now = now_micros();
        let is_later = |(name, row): &(&String, &Row)| row.forget_at > now && Some(&row.version) > versions.get(name);
        self.rows.iter().filter(is_later).map(|(name, row)| (name.clone(), row.clone())).collect()
    }

    pub fn checksums(&self) -> Checksums {
        self.checksums.clone()
    }

    /// The rows of the groups in which another copy differs.
    pub fn beyond(&self, theirs: &Checksums, now: u64) -> Vec<(String, Row)> {
        let differs = |group: usize| theirs.0[group] != self.checksums.0[group];
        let rows = self.rows.iter().filter(|(name, row)| row.forget_at > now && differs(theirs.group(name)));
        rows.map(|(name, row)| (name.clone(), row.clone())).collect()
    }

    pub fn has_surplus(&self, now: u64) -> bool {
        self.next_forget_at <= now || self.rows.len() > self.bound()
    }

    /// Takes out what is to be forgotten, and the oldest tombstones beyond the bound.
    pub fn purge(&mut self, now: u64) -> Vec<(String, Row)> {
        let mut purged: Vec<_> = self.rows.extract_if(.., |_, row| row.forget_at <= now).collect();
        let tombstones = self.rows.iter().filter(|(_, row)| row.value_at(now).is_none());
        let mut tombstones: Vec<_> = tombstones.map(|(name, row)| (row.version, name.clone())).collect();
        tombstones.sort();
        tombstones.truncate(self.rows.len().saturating_sub(self.bound()));
        purged.extend(tombstones.into_iter().filter_map(|(_, name)| self.rows.remove_entry(&name)));
        self.next_forget_at = self.rows.values().map(|row| row.forget_at).min().unwrap_or(NEVER);
        purged.iter().for_each(|(name, row)| self.checksums.toggle(name, row));
        purged
    }

    fn bound(&self) -> usize {
        self.capacity * (1 + TOMBSTONES_PER_ROW)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn write(rows: &mut Rows, name: &str, value: Option<Value>, expires: Option<u64>) -> Row {
        let row = Row::after(rows.get(name), Instance(1), value, expires);
        assert!(rows.merge(name, &row));
        row
    }

    #[test]
    fn a_shortened_row_outranks_its_earlier_version_for_as_long_as_that_would_last() {
        let mut rows = Rows::new(1);
        let long = write(&mut rows, "a", Some(1.into()), Some(100));
        write(&mut rows, "a", Some(2.into()), Some(10));
        assert!(
            rows.check_room("b", 5).is_err() && rows.check_room("a", 5).is_ok() && rows.check_room("b", 10).is_ok()
        );
        assert!(rows.purge(50).is_empty() && !rows.merge("a", &long));
        assert!(rows.get("a").unwrap().value_at(50).is_none());
        assert!(rows.has_surplus(100) && rows.purge(100).len() == 1 && !rows.has_surplus(100));
    }

    #[test]
    fn two_copies_exchange_little_more_than_the_rows_in_which_they_differ() {
        let (mut ours, mut theirs) = (Rows::new(1000), Rows::new(1000));
        for name in (0..640).map(|number| number.to_string()) {
            theirs.merge(&name, &write(&mut ours, &name, Some(1.into()), None));
        }
        assert!(ours.beyond(&theirs.checksums(), 0).is_empty());
        write(&mut ours, "7", None, Some(0));
        write(&mut ours, "brief", Some(1.into()), Some(10));
        ours.purge(10);
        let sent = ours.beyond(&theirs.checksums(), 10);
        assert!(sent.len() < 64);
        assert_eq!(sent.iter().filter(|(name, row)| theirs.merge(name, row)).count(), 1);
        assert_eq!(ours.checksums(), theirs.checksums());
    }

    #[test]
    fn only_tombstones_go_when_there_are_too_many_rows() {
        let mut rows = Rows::new(1);
        write(&mut rows, "kept", Some(1.into()), None);
        for name in "abcdef".split_inclusive(|_| true) {
            write(&mut rows, name, Some(1.into()), None);
            write(&mut rows, name, None, Some(0));
        }
        let purged: Vec<_> = rows.purge(1).into_iter().map(|(name, _)| name).collect();
        assert_eq!(purged, ["a", "b"]);
    }
}
