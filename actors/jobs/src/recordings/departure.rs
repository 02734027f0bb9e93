//! Which recordings would be out of reach without a node.

use std::io;

use weir_protocol::Instance;

use super::{peer::Held, query::Query, reader::Recordings};

const RECORDINGS_PER_READ: usize = 1000;

#[derive(Default)]
pub struct Departure {
    /// Those of which it has a part that no node that stays can read.
    pub recordings: usize,
    pub bytes: u64,
    /// The nodes that answer, and do not drain.
    pub others: usize,
}

impl Recordings {
    pub async fn without(&self, node: Instance) -> io::Result<Departure> {
        let (answers, _) = self.peers.ask_all(&Query { limit: Some(1), ..Query::default() }).await.into_parts();
        let (leaving, mut others): (Vec<_>, Vec<_>) = answers.into_iter().partition(|(one, _)| one.instance == node);
        others.retain(|(other, _)| !other.draining);
        let (_, Held { folder, .. }) = leaving.first().ok_or(io::ErrorKind::HostUnreachable)?;
        let mut departure = Departure { others: others.len(), ..Departure::default() };
        let is_shared = folder.is_some() && others.iter().any(|(_, held)| held.folder == *folder);
        if is_shared || folder.is_none() && !self.store.is_local() {
            return Ok(departure);
        }
        let mut query = Query { limit: Some(RECORDINGS_PER_READ), ..Query::default() };
        loop {
            let heads = self.peers.ask(node, &query).await?.heads;
            let Some(last) = heads.last() else { return Ok(departure) };
            query.after = Some(last.recording.clone());
            departure.recordings += heads.chunk_by(|a, b| a.recording == b.recording).count();
            departure.bytes += heads.iter().map(|head| head.bytes).sum::<u64>();
        }
    }
}
