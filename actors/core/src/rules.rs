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
    #[error("this rule comes from the settings file, and cannot be changed through the API")]
    InFile,
    #[error(transparent)]
    Bad(#[from] BadRule),
    #[error("{0}")]
    Lacking(String),
    #[error("too many rules: {0}")]
    Full(#[from] TableFull),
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

    pub async fn put(&self, name: Name, value: &Value) -> Result<NamedRule, RuleError> {
        self.check_origin(name.as_str())?;
        let named = NamedRule { name, origin: Origin::Api, rule: Rule::parse(value)? };
        self.lacks.check(&named.rule.policy).map_err(RuleError::Lacking)?;
        self.check_with(named.name.as_str(), Some(&named))?;
        self.table.put(named.name.as_str(), named.rule.fields.clone().into(), None).await?;
        Ok(named)
    }

    /// Returns whether there was such a rule.
    pub async fn delete(&self, name: &str) -> Result<bool, RuleError> {
        self.check_origin(name)?;
        // The rule may be the exception that keeps a wider one from forming a loop.
        self.check_with(name, None)?;
        Ok(self.table.delete(name).await)
    }

    /// Checks the rules as they would be if this one were replaced.
    fn check_with(&self, name: &str, replacement: Option<&NamedRule>) -> Result<(), BadRule> {
        let current = self.current();
        let others = current.all().iter().filter(|named| named.name.as_str() != name);
        let checked = RuleSet::new(others.chain(replacement).cloned().collect()).check_backups();
        // Two nodes may have taken the halves of a loop at once, and it must be possible to mend that.
        checked.or_else(|bad| if current.check_backups().is_ok() { Err(bad) } else { Ok(()) })
    }

    fn check_origin(&self, name: &str) -> Result<(), RuleError> {
        self.from_settings.get(name).map_or(Ok(()), |_| Err(RuleError::InFile))
    }
}
