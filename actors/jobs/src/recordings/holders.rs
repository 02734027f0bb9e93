//! Asks all who may hold parts of recordings, and tells who was not there.

use std::{
    collections::{BTreeMap, BTreeSet, HashSet},
    io,
    sync::{Arc, Weak},
};

use weir_cluster::Member;
use weir_core::{agreement, clock, library::Holding, peers::Question};
use weir_protocol::{
    Instance,
    recordings::{Part, RecordingId, Show},
};

use super::{
    folders::Folder,
    peer::{Delete, Held},
    query::{Found, Query},
    reader::Recordings,
};

/// No node takes a job over from one that has written within this time.
const LEASE_MILLIS: u64 = weir_cluster::LEASE.as_millis() as u64;

pub enum Deletion {
    Done,
    /// These nodes are away, and delete their parts when they return.
    Waits(Vec<String>),
    /// These did not answer, and may keep parts.
    Failed(Vec<String>),
}

/// The answers to one query.
#[derive(Default)]
pub(super) struct Survey {
    pub parts: Vec<Part>,
    /// The recordings whose newest part is known to be among the parts.
    up_to_date: HashSet<RecordingId>,
    /// The recordings with a head that cannot be read, each with its node.
    damaged: Vec<(RecordingId, String)>,
    silent: Vec<String>,
    /// The folders with recordings that did not answer.
    absent: Vec<Folder>,
    present: BTreeSet<String>,
}

impl Survey {
    fn unreachable(&self) -> Vec<String> {
        let absent = self.absent.iter().map(|folder| &folder.node);
        let damaged = self.damaged.iter().map(|(_, node)| node);
        BTreeSet::from_iter(self.silent.iter().chain(absent).chain(damaged).cloned()).into_iter().collect()
    }
}

impl Recordings {
    /// In the query's order. The ids of those without media come too, so that a page can end at one.
    pub async fn find(&self, query: &Query) -> io::Result<Found<(RecordingId, Option<Show>)>> {
        // A recording that is whole in this site waits for no other.
        if let Some(at_home) = self.at_home(query).filter(|_| query.id.is_some()) {
            let found = self.find_shows(&at_home).await?;
            if found.items.iter().any(|(_, show)| show.as_ref().is_some_and(|show| show.lacking.is_empty())) {
                return Ok(found);
            }
        }
        self.find_shows(query).await
    }

    /// The same query for this site alone, if there are others.
    pub(super) fn at_home(&self, query: &Query) -> Option<Query> {
        let site = self.peers.member(self.me)?.site;
        (query.site.is_none() && self.sites.is_linked()).then(|| Query { site, ..query.clone() })
    }

    async fn find_shows(&self, query: &Query) -> io::Result<Found<(RecordingId, Option<Show>)>> {
        let survey = self.survey(query).await?;
        let unreachable = survey.unreachable();
        let is_complete =
            query.site.is_none() && survey.silent.is_empty() && survey.absent.is_empty() && self.folders.are_known();
        let mut by_id = BTreeMap::<String, Vec<Part>>::new();
        for part in survey.parts {
            by_id.entry(query.place(&part.head.recording)).or_default().push(part);
        }
        let with_holes = |show: Show| {
            let newest = &show.newest;
            let is_fresh = !newest.is_closed && clock::unix_millis() < newest.received_at.saturating_add(LEASE_MILLIS);
            let mut lacking = show.holes(is_fresh || survey.up_to_date.contains(&newest.recording));
            if survey.damaged.iter().all(|(id, _)| *id != newest.recording) {
                lacking.retain(|hole| !is_complete && !hole.is_within_a_run);
            }
            Show { lacking, ..show }
        };
        let shows = by_id.into_values().map(|parts| (parts[0].head.recording.clone(), Show::of(parts).map(with_holes)));
        Ok(Found { items: shows.take(query.limit.unwrap_or(usize::MAX)).collect(), unreachable })
    }

    pub async fn delete(&self, id: &RecordingId) -> io::Result<Deletion> {
        let question = Delete(id.clone());
        let (own, others) = tokio::join!(self.delete_here(id), self.ask_holders(None, &question));
        let present = others.items.into_iter().map(|(_, folder)| folder).chain([own?]).flatten().collect();
        let absent = self.absent_with_recordings(&present);
        for folder in &absent {
            self.folders.delete_later(folder, id).await.map_err(io::Error::other)?;
        }
        let away: Vec<_> = absent.into_iter().map(|folder| folder.node).collect();
        let mut unknown = others.unreachable;
        unknown.retain(|node| !away.contains(node));
        Ok(match (unknown.is_empty(), away.is_empty()) {
            (false, _) => Deletion::Failed(unknown),
            (true, false) => Deletion::Waits(away),
            (true, true) => Deletion::Done,
        })
    }

    /// Stops missing the recordings and previews of a node that is gone for good. Returns whether they were missed.
    pub async fn give_up(&self, node: &str) -> io::Result<bool> {
        let mut absent = self.absent_folders().await?;
        absent.retain(|folder| folder.node == node);
        for folder in &absent {
            self.folders.forget(folder).await;
        }
        Ok(!absent.is_empty())
    }

    pub(super) async fn absent_folders(&self) -> io::Result<Vec<Folder>> {
        let others = self.folders.absent(&self.folders.own_id().await.into_iter().collect());
        if others.is_empty() {
            return Ok(others);
        }
        Ok(self.folders.absent(&self.survey(&Query { limit: Some(1), ..Query::default() }).await?.present))
    }

    fn absent_with_recordings(&self, present: &BTreeSet<String>) -> Vec<Folder> {
        self.folders.absent(present).into_iter().filter(|folder| folder.has(Holding::Recordings)).collect()
    }

    /// Returns the id of this node's data folder.
    pub(super) async fn delete_here(&self, id: &RecordingId) -> io::Result<Option<String>> {
        for head in self.catalog.heads(&Query { id: Some(id.clone()), ..Query::default() }).await? {
            self.catalog.remove(&head).await?;
        }
        self.catalog.remove_damaged(id).await?;
        self.forget_cached(id);
        Ok(self.folders.own_id().await)
    }

    pub(super) async fn held_here(&self, query: &Query) -> io::Result<Held> {
        let heads = self.catalog.heads(query).await?;
        let written: HashSet<_> = self.written.lock().iter().filter_map(Weak::upgrade).collect();
        let mut growing: Vec<_> = heads.iter().map(|head| &head.recording).filter(|id| written.contains(*id)).collect();
        growing.dedup();
        // Each costs a request to a bucket, and matters only where a data folder can be missed.
        let needs_ends = self.store.is_local() || !self.folders.holders.all().is_empty();
        Ok(Held {
            ended: if needs_ends { self.catalog.publishes.ended(&heads).await? } else { Vec::new() },
            folder: self.folders.own_id().await,
            growing: growing.into_iter().cloned().collect(),
            damaged: self.catalog.damaged(query),
            heads,
        })
    }

    /// The recording counts as being written here for as long as what this returns is kept.
    pub(super) fn begin_writing(&self, id: RecordingId) -> Arc<RecordingId> {
        let id = Arc::new(id);
        let mut written = self.written.lock();
        written.retain(|id| id.strong_count() > 0);
        written.push(Arc::downgrade(&id));
        id
    }

    pub(super) async fn survey(&self, query: &Query) -> io::Result<Survey> {
        let site = query.site.as_deref();
        let nodes = Vec::from_iter(self.finder.others().into_iter().chain(self.peers.member(self.me)));
        let stores_here = |node: &Member| node.instance == self.me || !self.stores_apart_from(node);
        let own = async {
            match site.is_none() || nodes.iter().any(|node| node.is_in(site) && stores_here(node)) {
                true => self.held_here(query).await,
                false => Ok(Held::default()),
            }
        };
        let (own, others) = tokio::join!(own, self.ask_holders(site, query));
        let mut survey = Survey { silent: others.unreachable, ..Survey::default() };
        let others = others.items.into_iter().map(|(node, held)| (Some(node), held));
        for (holder, Held { folder, mut heads, growing, ended, damaged }) in [(None, own?)].into_iter().chain(others) {
            heads.retain(|head| !self.folders.is_to_be_deleted(folder.as_deref(), &head.recording));
            survey.parts.extend(heads.into_iter().map(|head| Part::new(head, holder)));
            survey.up_to_date.extend(growing.into_iter().chain(ended));
            let name = || self.peers.member(holder.unwrap_or(self.me)).map(|node| node.id).unwrap_or_default();
            survey.damaged.extend(damaged.into_iter().map(|id| (id, name())));
            survey.present.extend(folder);
        }
        survey.absent = self.absent_with_recordings(&survey.present);
        survey.absent.retain(|folder| {
            let mut namesakes = nodes.iter().filter(|node| node.id == folder.node).peekable();
            namesakes.peek().is_none() || namesakes.any(|node| node.is_in(site))
        });
        Ok(survey)
    }

    /// A node with the same bucket has no recordings of its own.
    fn stores_apart_from(&self, node: &Member) -> bool {
        self.store.is_local() || self.agreement.differs_from(node, agreement::BUCKET)
    }

    async fn ask_holders<Q: Question>(&self, site: Option<&str>, question: &Q) -> Found<(Instance, Q::Answer)> {
        self.ask_others(|node| node.is_in(site) && self.stores_apart_from(node), question).await
    }
}
