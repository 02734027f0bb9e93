//! Says what a change of the rules would start, stop, override and delete, and changes nothing.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, UNIX_EPOCH},
};

use actix_web::web::{self, Json};
use bytesize::ByteSize;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use weir_core::{clock, http::Problem, rules::Proposal};
use weir_jobs::recordings::{Found, Query, kept_for};
use weir_protocol::{
    StreamId,
    recordings::{Purpose, Show},
    rules::{Comparison, Effect, EffectKind, Shortening, in_words},
};

use super::{
    Admin,
    local::{ListStreams, StreamFilter, Window},
    rules::{RuleChange, RuleProblem, propose},
};

const MAX_EFFECTS: usize = 200;
const ITEMS_PER_READ: usize = 1000;
/// For more streams than this, it is quicker to go through all recordings.
const MAX_SINGLE_STREAMS: usize = 16;
const NAMES_SHOWN: usize = 5;

#[derive(Serialize, Deserialize, ToSchema)]
pub struct DryRun {
    /// The gravest first
    pub effects: Vec<EffectView>,
    /// How many more there are than the 200 that are listed
    pub omitted: usize,
    /// How many recordings would be deleted within seconds, wholly or in part
    pub deleted_recordings: usize,
    /// A node or Redis did not answer, so there may be more
    pub partial: bool,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct EffectView {
    #[schema(inline)]
    pub kind: Kind,
    /// It befalls a stream that is live
    pub live: bool,
    pub text: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    Delete,
    Warning,
    Override,
    Stop,
    Change,
    Start,
}

impl From<Effect> for EffectView {
    fn from(Effect { kind, is_live, text }: Effect) -> Self {
        let kind = match kind {
            EffectKind::Delete => Kind::Delete,
            EffectKind::Warning => Kind::Warning,
            EffectKind::Override => Kind::Override,
            EffectKind::Stop => Kind::Stop,
            EffectKind::Change => Kind::Change,
            EffectKind::Start => Kind::Start,
        };
        Self { kind, live: is_live, text }
    }
}

/// Try a change of the rules
///
/// It is checked as `PATCH /api/v1/rules` would check it, and is not made.
#[utoipa::path(post, path = "/api/v1/dry-run", operation_id = "dry_run", request_body = RuleChange, responses((status = 200, description = "What it would do", body = DryRun), (status = 400, description = "It has mistakes", content_type = "application/problem+json", body = RuleProblem)))]
pub async fn rules(admin: web::Data<Admin>, body: web::Bytes) -> Result<Json<DryRun>, RuleProblem> {
    let proposal = propose(&admin, &body)?;
    let comparison = Comparison::new(&proposal.before, &proposal.after, &proposal.names, clock::system_time());
    let mut silent = BTreeSet::new();
    let losses = losses(&admin, &comparison, &mut silent).await?;
    let live = live_streams(&admin, &mut silent).await;
    let mut effects = Vec::from_iter(losses.iter().map(|(kept, loss)| loss.describe(*kept)));
    let partial = !silent.is_empty() || !admin.node.cluster.is_settled();
    if partial {
        let who = if silent.is_empty() { "Redis".into() } else { some_of(&silent) };
        let text = format!("there is no answer from {who}, so this may stop or delete more than is listed");
        effects.push(Effect::new(EffectKind::Warning, text));
    }
    effects.extend(lacking_media(&admin, &proposal).await);
    effects.extend(comparison.effects(&live));
    effects.sort_by_key(|effect| (effect.kind, !effect.is_live));
    Ok(Json(DryRun {
        omitted: effects.len().saturating_sub(MAX_EFFECTS),
        effects: effects.into_iter().take(MAX_EFFECTS).map(Into::into).collect(),
        deleted_recordings: losses.values().map(|loss| loss.whole + loss.in_part).sum(),
        partial,
    }))
}

async fn live_streams(admin: &Admin, silent: &mut BTreeSet<String>) -> Vec<StreamId> {
    let mut live = Vec::<String>::new();
    loop {
        let window = Window { after: live.last().cloned(), most: ITEMS_PER_READ };
        let filter = StreamFilter { without_renditions: true, ..StreamFilter::default() };
        let gathered = admin.gather(&ListStreams { window, filter }, |_| true).await;
        silent.extend(gathered.unreachable);
        let names: BTreeSet<_> = gathered.items.into_iter().map(|stream| stream.id).collect();
        let is_last = names.len() < ITEMS_PER_READ;
        live.extend(names.into_iter().take(ITEMS_PER_READ));
        if is_last {
            return live.iter().flat_map(|name| name.parse()).collect();
        }
    }
}

/// The recordings that one shorter retention costs.
#[derive(Default)]
struct Loss {
    whole: usize,
    /// Of those that go whole.
    bytes: u64,
    in_part: usize,
    later: usize,
    streams: BTreeSet<String>,
}

impl Loss {
    fn add(&mut self, show: &Show, is_finished: bool, Shortening { kept, from, .. }: Shortening) {
        let is_old = |time: Duration| {
            let age = clock::system_time().duration_since(UNIX_EPOCH).unwrap_or_default().saturating_sub(time);
            from.is_none() && age > kept
        };
        let oldest = Duration::from_millis(show.parts[0].head.received_at);
        if is_finished && is_old(Duration::from_millis(show.newest.received_at)) {
            self.whole += 1;
            self.bytes += show.bytes;
        } else if is_old(oldest.min(Duration::from_micros(show.dates().0.max(0) as u64))) {
            self.in_part += 1;
        } else {
            self.later += 1;
        }
        self.streams.insert(show.newest.stream.as_str().into());
    }

    fn describe(&self, kept: Duration) -> Effect {
        let recordings = |count| format!("{count} recording{}", if count == 1 { "" } else { "s" });
        let parts = [
            (self.whole, format!("{} ({}) at once", recordings(self.whole), ByteSize(self.bytes).display().si())),
            (self.in_part, format!("the start of {}", recordings(self.in_part))),
            (self.later, format!("{} sooner than before", recordings(self.later))),
        ];
        let parts = Vec::from_iter(parts.into_iter().filter(|(count, _)| *count > 0).map(|(_, text)| text));
        let text = format!("{}: this deletes {}, of {}", in_words(kept), parts.join(" and "), some_of(&self.streams));
        Effect::new(EffectKind::Delete, text)
    }
}

fn some_of(names: &BTreeSet<String>) -> String {
    let shown = Vec::from_iter(names.iter().take(NAMES_SHOWN).map(String::as_str)).join(", ");
    if names.len() > NAMES_SHOWN { format!("{shown} and {} more", names.len() - NAMES_SHOWN) } else { shown }
}

/// By how long recordings are then kept.
async fn losses(
    admin: &Admin,
    comparison: &Comparison<'_>,
    silent: &mut BTreeSet<String>,
) -> Result<BTreeMap<Duration, Loss>, Problem> {
    let patterns = comparison.retention_patterns();
    let searched = match patterns.len() > MAX_SINGLE_STREAMS || patterns.iter().any(|pattern| pattern.contains('*')) {
        true => vec![None],
        false => patterns.iter().flat_map(|name| name.parse()).map(Some).collect(),
    };
    let mut losses = BTreeMap::<_, Loss>::new();
    let recordings = &admin.jobs.recordings;
    for stream in searched {
        let mut query = Query { stream, limit: Some(ITEMS_PER_READ), ..Query::default() };
        loop {
            let Found { items, unreachable } = recordings.find(&query).await.map_err(Problem::unreadable)?;
            silent.extend(unreachable);
            let Some((last, _)) = items.last() else { break };
            query.after = Some(last.clone());
            for show in items.iter().flat_map(|(_, show)| show) {
                let kept = |policy: &_| kept_for(Purpose::Recording, policy);
                if let Some(shortening) = comparison.shortening(&show.newest.stream, kept) {
                    losses.entry(shortening.kept).or_default().add(show, recordings.is_finished(show), shortening);
                }
            }
        }
    }
    Ok(losses)
}

/// Warns of the files and backups that the changed rules name, and that are not there.
async fn lacking_media(admin: &Admin, Proposal { after, names, .. }: &Proposal) -> Vec<Effect> {
    let mut wanted = BTreeSet::<(StreamId, bool)>::new();
    for policy in after.all().iter().filter(|named| names.contains(&named.name)).map(|named| &named.rule.policy) {
        let files = policy.source.iter().filter(|source| !source.contains(':')).map(|name| (name, false));
        let named = files.chain(policy.backup.iter().flatten().map(|name| (name, true)));
        wanted.extend(named.filter_map(|(name, is_backup)| Some((name.parse().ok()?, is_backup))));
    }
    let mut warnings = Vec::new();
    for (name, is_backup) in wanted {
        let (role, lack) = match is_backup {
            true => ("backup", admin.inspector.lack_of_backup(&name, after).await),
            false => ("source", admin.inspector.lack_of_file(&name).await),
        };
        let text = lack.map(|lack| format!("the {role} {} cannot play now: {lack}", name.as_str()));
        warnings.extend(text.map(|text| Effect::new(EffectKind::Warning, text)));
    }
    warnings
}
