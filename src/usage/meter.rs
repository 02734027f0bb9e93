//! Writes this node's sheet, from what its sessions and downloads have used.

use std::{collections::HashMap, io, sync::Arc, time::Duration};

use futures_util::future::OptionFuture;
use tokio::{sync::Mutex, time::sleep};
use weir_core::{audience, clock, context::NodeContext, ledger::Account, session::Sessions, task};
use weir_jobs::store::Store;
use weir_protocol::{Instance, StreamId, auth::origin_of};

use super::{
    archive::Archive,
    bucket::BucketCopy,
    replication::Replication,
    report::{self, Line, Selection},
    sheet::{Row, Sheet, SheetId},
    viewers::Count,
};

/// A crash loses at most this much.
const INTERVAL: Duration = Duration::from_secs(2);
/// Further streams of one period on one node are billed together, under a name that no stream has.
const MAX_ROWS: usize = 50_000;

pub struct Usage {
    node: Arc<NodeContext>,
    sessions: Arc<Sessions>,
    replication: Arc<Replication>,
    bucket: Option<BucketCopy>,
    /// It is locked until the sheet has been sent, so that the last one sent is the newest.
    draft: Mutex<Draft>,
}

#[derive(Default)]
struct Draft {
    site: Option<String>,
    period: u64,
    version: u64,
    rows: HashMap<(Option<StreamId>, &'static str), Row>,
    had_viewers: bool,
}

impl Draft {
    fn row(&mut self, (stream, face): Account) -> &mut Row {
        let key = (Some(stream), face);
        let key = if self.rows.len() < MAX_ROWS || self.rows.contains_key(&key) { key } else { (None, face) };
        self.rows.entry(key).or_insert_with_key(|(stream, face)| Row {
            stream: stream.as_ref().map_or("", StreamId::as_str).into(),
            face: (*face).into(),
            site: self.site.clone(),
            ..Row::default()
        })
    }
}

impl Usage {
    pub fn start(node: Arc<NodeContext>, sessions: Arc<Sessions>, store: Store) -> Arc<Self> {
        let replication =
            Replication::new(Archive::open(node.clone()), node.cluster.clone(), node.peers.clone(), node.sites.clone());
        let bucket = BucketCopy::of(&node, store, replication.archive.clone());
        let usage = Arc::new(Self { node, sessions, replication, bucket, draft: Mutex::default() });
        let running = usage.clone();
        usage.node.workers.next().spawn_fn(|| drop(task::spawn(running.run())));
        usage
    }

    /// For a node that is about to exit.
    pub async fn finish(&self) {
        self.write_down(true).await;
        OptionFuture::from(self.bucket.as_ref().map(BucketCopy::finish)).await;
    }

    /// The lines in order, and the nodes whose usage may be missing from them. The bucket counts as one.
    pub async fn report(&self, selection: Selection) -> io::Result<(Vec<Line>, Vec<String>)> {
        let unheard_sites = self.replication.fetch_abroad(&selection.time, selection.site.as_deref()).await;
        let lacks_bucket = self.bucket.as_ref().is_some_and(|bucket| !bucket.has_fetched());
        let replication = self.replication.clone();
        let add_up =
            move |archive: &Archive| Some((replication.unheard(&selection.time), report::lines(archive, &selection)));
        let (mut missing, lines) = self.replication.archive.with(add_up).await.ok_or(io::ErrorKind::Interrupted)?;
        let (lines, is_whole) = lines?;
        missing.extend((!is_whole).then(|| self.node.cluster.me().id));
        missing.extend(lacks_bucket.then(|| "the bucket".into()));
        missing.extend(unheard_sites);
        Ok((lines, missing))
    }

    /// Each stream's HLS viewers and the viewers of its renditions, by the node that lists them. That need not be a
    /// node which carries the stream.
    pub fn indirect_viewers(&self) -> HashMap<StreamId, Vec<(Instance, usize)>> {
        let mut found = HashMap::<_, Vec<_>>::new();
        let mut add = |node, (stream, face, count): &Count| {
            let origin = origin_of(stream);
            if face == audience::FACE || origin != *stream {
                found.entry(origin).or_default().push((node, *count));
            }
        };
        counts(&self.sessions.viewers()).iter().for_each(|count| add(self.node.instance, count));
        self.replication.viewers.for_each(add);
        found
    }

    async fn run(self: Arc<Self>) {
        let writing = async {
            loop {
                sleep(INTERVAL).await;
                self.write_down(false).await;
            }
        };
        let copying = OptionFuture::from(self.bucket.as_ref().map(BucketCopy::run));
        tokio::join!(writing, self.replication.keep_comparing(), copying);
    }

    async fn write_down(&self, is_final: bool) {
        let mut draft = self.draft.lock().await;
        let settings = &self.node.settings;
        let now = clock::unix_seconds();
        // A clock that is set back must not begin an earlier sheet afresh.
        let period = draft.period.max(now - now % settings.usage_period.as_secs());
        if period != draft.period {
            *draft =
                Draft { site: self.node.cluster.me().site, period, had_viewers: draft.had_viewers, ..Draft::default() };
        }
        self.sessions.bill_all();
        let used = self.node.ledger.take();
        let has_changed = !used.is_empty();
        used.into_iter().for_each(|(account, tally)| draft.row(account).tally += tally);
        let viewers = counts(&self.sessions.viewers());
        self.note_peaks(&mut draft, &viewers);
        let sheet = (has_changed && !settings.usage_retention.0.is_zero()).then(|| {
            draft.version += 1;
            let rows = serde_json::to_string(&Vec::from_iter(draft.rows.values())).expect("rows are text and numbers");
            Sheet { id: SheetId { period, node: self.node.instance }, version: draft.version, rows }
        });
        let own = sheet.clone();
        let storing = self.replication.archive.with(move |archive| {
            own.iter().for_each(|sheet| archive.keep(sheet));
            archive.trim();
            archive.save_again();
        });
        storing.await;
        let has_viewers = !viewers.is_empty();
        if std::mem::replace(&mut draft.had_viewers, has_viewers) || has_viewers || sheet.is_some() {
            self.replication.send(if is_final { Vec::new() } else { viewers }, sheet, is_final).await;
        }
    }

    fn note_peaks(&self, draft: &mut Draft, own: &[Count]) {
        let mut totals = HashMap::<StreamId, HashMap<String, usize>>::new();
        let mut add = |(stream, face, count): &Count| {
            *totals.entry(origin_of(stream)).or_default().entry(face.clone()).or_default() += count;
        };
        own.iter().for_each(&mut add);
        self.replication.viewers.for_each(|_, count| add(count));
        for ((stream, face), row) in &mut draft.rows {
            let Some(faces) = stream.as_ref().and_then(|stream| totals.get(stream)) else { continue };
            row.face_peak = row.face_peak.max(faces.get(*face).copied().unwrap_or(0));
            row.stream_peak = row.stream_peak.max(faces.values().sum());
        }
    }
}

fn counts(viewers: &HashMap<Account, usize>) -> Vec<Count> {
    viewers.iter().map(|((stream, face), count)| (stream.clone(), (*face).into(), *count)).collect()
}
