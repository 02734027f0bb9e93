//! All rules, and what they say together of one stream.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::SystemTime,
};

use serde_json::Value;

use super::{BadRule, Policy, Restrictions, Rule};
use crate::{StreamId, auth::origin_of, control::Name};

/// Of those that come through the API.
pub const MAX_RULES: usize = 1000;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Origin {
    Api,
    /// The settings.
    File,
}

#[derive(Clone)]
pub struct NamedRule {
    pub name: Name,
    pub origin: Origin,
    pub rule: Rule,
}

/// A backup with such a name is a stored file, whatever rules match it, and never a stream.
pub fn names_file(backup: &StreamId) -> bool {
    [".mp4", ".webm", ".mkv", ".ts", ".m3u8"]
        .iter()
        .any(|suffix| backup.as_str().to_ascii_lowercase().ends_with(suffix))
}

/// The rules, the strongest first, and what they say [at one time](RuleSet::at).
#[derive(Clone)]
pub struct RuleSet {
    rules: Arc<[NamedRule]>,
    /// The places of the rules that name one stream, so that a policy costs the same with a thousand cameras.
    by_stream: Arc<BTreeMap<String, Vec<usize>>>,
    /// The places of the others. None of them is stronger than a rule that names the stream.
    with_wildcard: Vec<usize>,
    restricts: bool,
    now: SystemTime,
}

impl Default for RuleSet {
    fn default() -> Self {
        Self::new(Vec::new())
    }
}

impl RuleSet {
    /// Of two with the same name, the one from the settings counts.
    pub fn new(mut rules: Vec<NamedRule>) -> Self {
        rules.sort_by(|a, b| (&a.name, b.origin).cmp(&(&b.name, a.origin)));
        rules.dedup_by(|later, first| later.name == first.name);
        rules.sort_by_key(|NamedRule { rule, origin, .. }| {
            // Of scheduled rules that overlap, the one that began last is on air.
            let schedule = Reverse((rule.start, rule.end.is_some()));
            (Reverse(rule.literal_characters()), rule.pattern.contains('*'), schedule, *origin)
        });
        let mut by_stream = BTreeMap::<_, Vec<_>>::new();
        let mut with_wildcard = Vec::new();
        for (place, NamedRule { rule, .. }) in rules.iter().enumerate() {
            match rule.pattern.contains('*') {
                true => with_wildcard.push(place),
                false => by_stream.entry(rule.pattern.clone()).or_default().push(place),
            }
        }
        let restricts = rules.iter().any(|named| named.rule.policy.encrypts() || named.rule.policy.has_countries());
        Self { rules: rules.into(), by_stream: by_stream.into(), with_wildcard, restricts, now: SystemTime::UNIX_EPOCH }
    }

    pub fn at(&self, now: SystemTime) -> Self {
        Self { now, ..self.clone() }
    }

    /// When the next rule starts or ends.
    pub fn next_change(&self) -> Option<SystemTime> {
        let times = self.rules.iter().flat_map(|named| [named.rule.start, named.rule.end]).flatten();
        times.filter(|time| *time > self.now).min()
    }

    /// Reads the setting `rules`, a JSON list. A rule without a name gets `file-` and its place.
    pub fn of_setting(text: &str) -> Result<Self, String> {
        let listed: Vec<Value> = serde_json::from_str(text).map_err(|_| "rules: write [[rules]], or a JSON list")?;
        let mut rules = Vec::<NamedRule>::new();
        for (place, value) in (1..).zip(&listed) {
            let wrong = |fix: &dyn std::fmt::Display| format!("rules, number {place}: {fix}");
            let name = value.get("name").map_or(format!("file-{place}"), |name| name.as_str().unwrap_or("").into());
            let name =
                name.parse().map_err(|_| wrong(&"name: write up to 128 letters, digits, dashes or underscores"))?;
            if rules.iter().any(|earlier| earlier.name == name) {
                return Err(wrong(&"name: an earlier rule has it"));
            }
            rules.push(NamedRule { name, origin: Origin::File, rule: Rule::parse(value).map_err(|bad| wrong(&bad))? });
        }
        let rules = Self::new(rules);
        rules.check_backups().map(|()| rules).map_err(|bad| format!("rules: {bad}"))
    }

    /// Also those that have not begun, or have ended.
    pub fn all(&self) -> &[NamedRule] {
        &self.rules
    }

    pub fn get(&self, name: &str) -> Option<&NamedRule> {
        self.rules.iter().find(|named| named.name.as_str() == name)
    }

    /// Those that hold for the stream now.
    pub fn matching(&self, stream: &StreamId) -> impl Iterator<Item = &NamedRule> {
        self.begun(stream).filter(|named| !named.rule.has_ended(self.now))
    }

    fn begun(&self, stream: &StreamId) -> impl Iterator<Item = &NamedRule> {
        let places = self.by_stream.get(stream.as_str()).into_iter().flatten().chain(&self.with_wildcard);
        places
            .map(|place| &self.rules[*place])
            .filter(|named| named.rule.has_begun(self.now) && named.rule.matches(stream))
    }

    /// A ladder can be rewound as far as its source, and nothing else applies to a rendition.
    pub fn policy(&self, stream: &StreamId) -> Policy {
        match stream.ladder_source() {
            Some(source) => Policy { dvr: self.policy(&source).dvr, ..Policy::default() },
            None if stream.realtime_source().is_some() => Policy::default(),
            None => {
                let policy = self.begun(stream).fold(Policy::default(), |policy, NamedRule { rule, .. }| {
                    match rule.has_ended(self.now) {
                        // What a rule has recorded is kept for as long as it said.
                        true => Policy { retention: policy.retention.or(rule.policy.retention), ..policy },
                        false => policy.or(&rule.policy),
                    }
                });
                Policy { source: policy.source.filter(|source| !source.is_empty()), ..policy }
            }
        }
    }

    /// The fields of a rule that count for none of its streams now, each with the rule that decides it.
    pub fn overriders<'a>(&'a self, named: &'a NamedRule) -> BTreeMap<&'a str, &'a Name> {
        let holds = named.rule.has_begun(self.now) && !named.rule.has_ended(self.now);
        // Read as a name, a pattern is matched by those that match all that it does.
        let Some(streams) = named.rule.pattern.parse().ok().filter(|_| holds) else { return BTreeMap::new() };
        let stronger: Vec<_> = self.matching(&streams).take_while(|other| other.name != named.name).collect();
        let overrider = |field: &str| stronger.iter().find(|other| other.rule.fields.contains_key(field));
        named.rule.policy_fields().filter_map(|field| Some((field, &overrider(field)?.name))).collect()
    }

    /// Those of a stream also hold for all that is made of it.
    pub fn restrictions(&self, stream: &StreamId) -> Restrictions {
        if !self.restricts {
            return Restrictions::default();
        }
        let origin = origin_of(stream);
        let own = self.matching(stream).take(if origin == *stream { 0 } else { usize::MAX });
        Restrictions::of(self.matching(&origin).chain(own).map(|named| &named.rule.policy))
    }

    /// Whether any rule has encryption or countries.
    pub fn restricts(&self) -> bool {
        self.restricts
    }

    /// The streams and files that stand in for a stream, in order. A `*` does not make a stream its own backup.
    pub fn backups(&self, stream: &StreamId) -> Vec<StreamId> {
        let names = self.policy(stream).backup.into_iter().flatten();
        names.flat_map(|name| name.parse()).filter(|name| name != stream).collect()
    }

    /// Whether its backup also takes over from a publisher that stops on purpose. Were that so under a `*`, every
    /// stream that was ever published would stay live.
    pub fn keeps_on_air(&self, stream: &StreamId) -> bool {
        let mut with_backup = self.matching(stream).filter(|named| named.rule.policy.backup.is_some());
        with_backup.next().is_some_and(|named| named.rule.policy.has_backup() && !named.rule.pattern.contains('*'))
    }

    /// Refuses backups that lead back to their own stream, at any time.
    pub fn check_backups(&self) -> Result<(), BadRule> {
        let with_backup = self.rules.iter().map(|named| &named.rule).filter(|rule| rule.policy.backup.is_some());
        let changes = with_backup.flat_map(|rule| [rule.start, rule.end]).flatten();
        let times: BTreeSet<_> = changes.chain([SystemTime::UNIX_EPOCH]).collect();
        times.into_iter().try_for_each(|time| self.at(time).check_backups_now())
    }

    fn check_backups_now(&self) -> Result<(), BadRule> {
        let refuse = |stream: &str| Err(BadRule::new("backup", format!("{stream:?} would stand in for itself")));
        let mut unvisited = BTreeSet::<StreamId>::new();
        for Rule { pattern, policy, .. } in self.rules.iter().map(|named| &named.rule) {
            if policy.backup.as_ref().is_some_and(|names| names.contains(pattern)) {
                return refuse(pattern);
            }
            unvisited
                .extend(policy.backup.iter().flatten().flat_map(|name| name.parse()).filter(|name| !names_file(name)));
        }
        // Depth first. Each step of the path has the backups that are left to look at.
        while let Some(start) = unvisited.pop_first() {
            let mut path = vec![(self.backups(&start), start)];
            while let Some((backups, _)) = path.last_mut() {
                match backups.pop() {
                    None => _ = path.pop(),
                    Some(next) if unvisited.remove(&next) => path.push((self.backups(&next), next)),
                    Some(next) if path.iter().any(|(_, stream)| *stream == next) => return refuse(next.as_str()),
                    Some(_) => {}
                }
            }
        }
        Ok(())
    }
}
