//! The rules in force on this node: those of its settings, and those that came through the API of any node.

use std::{
    ops::Range,
    sync::Arc,
    time::{Duration, SystemTime},
};

use parking_lot::Mutex;
use serde_json::Value;
use tokio::sync::watch;
use weir_cluster::{Cluster, Replicated, TableFull};
use weir_config::Settings;
use weir_protocol::{
    StreamId,
    control::Name,
    rules::{BadRule, MAX_RULES, NamedRule, Origin, Policy, Rule, RuleSet},
};

use crate::{clock, context::keyring};

/// The cluster's time may be set while a rule's start is waited for.
const LONGEST_WAIT: Duration = Duration::from_secs(1);
const FOR_EVER: Duration = Duration::from_secs(1 << 40);

#[derive(Debug, thiserror::Error)]
pub enum RuleError {
    #[error("the rule {0} comes from the settings file, and cannot be changed through the API")]
    InFile(Name),
    #[error("no such rule")]
    Missing,
    /// Each with its rule, unless it is of the rules together.
    #[error("{}", Vec::from_iter(.0.iter().map(|(_, bad)| bad.to_string())).join("; "))]
    Bad(Vec<(Option<Name>, BadRule)>),
    #[error("too many rules: the limit is {MAX_RULES}")]
    TooMany,
    #[error("{0}")]
    Lacking(String),
    #[error("too many rules: {0}")]
    Full(#[from] TableFull),
}

/// A change that has been checked as a whole, and not yet made.
pub struct Proposal {
    pub before: Arc<RuleSet>,
    pub after: RuleSet,
    /// Of the rules that it adds, changes or deletes.
    pub names: Vec<Name>,
}

pub struct Rules {
    table: Replicated,
    from_settings: RuleSet,
    lacks: Lacks,
    current: Mutex<Current>,
}

struct Current {
    /// The rules are parsed again when the table has changed.
    changes: watch::Receiver<()>,
    rules: Arc<RuleSet>,
    /// No rule starts or ends within this.
    valid: Range<SystemTime>,
}

/// What a node's settings lack for some of a rule's fields.
struct Lacks {
    storage: Option<&'static str>,
    database: bool,
    secret: bool,
}

impl Lacks {
    fn of(settings: &Settings) -> Self {
        Self {
            storage: settings.may_record().err(),
            database: settings.geoip_file.is_none(),
            secret: settings.redis_url.is_some() && keyring(settings).content_secrets().is_empty(),
        }
    }

    /// The error names the field and the remedy.
    fn check(&self, policy: &Policy) -> Result<(), String> {
        match self.storage {
            Some(remedy) if policy.record == Some(true) => Err(format!("record: {remedy}")),
            _ if self.database && policy.has_countries() => {
                Err("countries: there is no database to tell them by; set WEIR_GEOIP_FILE".into())
            }
            _ if self.secret && policy.encrypts() => {
                Err("encryption: the nodes share no secret to make keys from; set WEIR_SECRET or CONTROL_SECRET".into())
            }
            _ => Ok(()),
        }
    }
}

/// The error names the rule and its field.
pub fn from_settings(settings: &Settings) -> Result<RuleSet, String> {
    let rules = settings.rules.as_ref().map_or(Ok(RuleSet::default()), |text| RuleSet::of_setting(text.expose()))?;
    for named in rules.all() {
        Lacks::of(settings).check(&named.rule.policy).map_err(|remedy| format!("rules, {}: {remedy}", named.name))?;
    }
    Ok(rules)
}

impl Rules {
    /// The settings have been checked with [`from_settings`].
    pub(crate) fn start(settings: &Settings, cluster: &Cluster) -> Self {
        let table = Replicated::start(cluster, "rules", &settings.data_dir, MAX_RULES);
        let mut changes = table.changes();
        changes.mark_changed();
        let from_settings = from_settings(settings).unwrap_or_default();
        let current = Current { changes, rules: Arc::default(), valid: SystemTime::UNIX_EPOCH..SystemTime::UNIX_EPOCH };
        Self { table, from_settings, lacks: Lacks::of(settings), current: current.into() }
    }

    pub fn current(&self) -> Arc<RuleSet> {
        let Current { changes, rules, valid } = &mut *self.current.lock();
        let now = clock::system_time();
        if changes.has_changed().unwrap_or(false) {
            changes.mark_unchanged();
            // A later version may have stored a rule that this one cannot read.
            let stored = self.table.all().into_iter().filter_map(|(name, value)| {
                Some(NamedRule {
                    name: name.parse().ok()?,
                    origin: Origin::Api,
                    rule: Rule::parse_stored(&value).ok()?,
                })
            });
            *rules = RuleSet::new(stored.chain(self.from_settings.all().iter().cloned()).collect()).into();
        } else if valid.contains(&now) {
            return rules.clone();
        }
        *rules = rules.at(now).into();
        *valid = now..rules.next_change().unwrap_or(now + FOR_EVER);
        rules.clone()
    }

    /// Returns when the rules are no longer `known`: one has been changed, or has started or ended. Safe to cancel.
    pub async fn changed_from(&self, known: &Arc<RuleSet>) {
        let mut changes = self.table.changes();
        while Arc::ptr_eq(known, &self.current()) {
            let until = |time: SystemTime| time.duration_since(clock::system_time()).unwrap_or_default();
            let wait = known.next_change().map_or(Duration::MAX, |time| until(time).min(LONGEST_WAIT));
            let _ = tokio::time::timeout(wait, changes.changed()).await;
        }
    }

    /// Returns when `read` of the stream's policy is no longer what it is now.
    pub async fn policy_changed<T: PartialEq>(&self, stream: &StreamId, read: impl Fn(Policy) -> T) {
        let mut rules = self.current();
        let known = read(rules.policy(stream));
        while read(rules.policy(stream)) == known {
            self.changed_from(&rules).await;
            rules = self.current();
        }
    }

    pub fn policy(&self, stream: &StreamId) -> Policy {
        self.current().policy(stream)
    }

    /// It holds the rules from the API, by name.
    pub fn table(&self) -> &Replicated {
        &self.table
    }

    /// False while the rules from the API are only those that this node's disk held.
    pub fn is_synced(&self) -> bool {
        self.table.is_synced()
    }

    pub fn propose(&self, set: &[(Name, Value)], delete: &[Name]) -> Result<Proposal, RuleError> {
        let before = self.current();
        let names = Vec::from_iter(set.iter().map(|(name, _)| name).chain(delete).cloned());
        if let Some(name) = names.iter().find(|name| self.from_settings.get(name.as_str()).is_some()) {
            return Err(RuleError::InFile(name.clone()));
        } else if delete.iter().any(|name| self.table.get(name.as_str()).is_none()) {
            return Err(RuleError::Missing);
        }
        let added = set.iter().filter(|(name, _)| before.get(name.as_str()).is_none()).count();
        let stored = before.all().iter().filter(|named| named.origin == Origin::Api).count();
        if added > 0 && stored + added > MAX_RULES {
            return Err(RuleError::TooMany);
        }
        let (mut rules, mut mistakes) = (Vec::new(), Vec::new());
        for (name, value) in set {
            if names.iter().filter(|other| *other == name).count() > 1 {
                mistakes.push((Some(name.clone()), BadRule::new("name", "the change has it twice")));
            }
            match Rule::parse_new(value) {
                Ok(rule) => rules.push(NamedRule { name: name.clone(), origin: Origin::Api, rule }),
                Err(bad) => mistakes.extend(bad.into_iter().map(|bad| (Some(name.clone()), bad))),
            }
        }
        if !mistakes.is_empty() {
            return Err(RuleError::Bad(mistakes));
        }
        rules.iter().try_for_each(|named| self.lacks.check(&named.rule.policy)).map_err(RuleError::Lacking)?;
        rules.extend(before.all().iter().filter(|named| !names.contains(&named.name)).cloned());
        let after = RuleSet::new(rules).at(clock::system_time());
        // A deleted rule may have been the exception that kept a wider one from forming a loop. And two nodes may have
        // taken the halves of a loop at once, which it must be possible to mend.
        match after.check_backups() {
            Err(bad) if before.check_backups().is_ok() => Err(RuleError::Bad(vec![(None, bad)])),
            _ => Ok(Proposal { before, after, names }),
        }
    }

    /// It writes the strongest rules first and deletes last, so that an exception is there before what it is one to.
    pub async fn apply(&self, Proposal { after, names, .. }: &Proposal) -> Result<(), RuleError> {
        for NamedRule { name, rule, .. } in after.all().iter().filter(|named| names.contains(&named.name)) {
            self.table.put(name.as_str(), rule.fields.clone().into(), None).await?;
        }
        for name in names.iter().filter(|name| after.get(name.as_str()).is_none()) {
            self.table.delete(name.as_str()).await;
        }
        Ok(())
    }
}
