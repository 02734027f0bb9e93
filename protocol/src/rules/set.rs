//! All rules, and what they say together of one stream.

use std::cmp::Reverse;

use serde_json::Value;

use super::{Policy, Rule};
use crate::{StreamId, control::Name};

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

/// The strongest first.
#[derive(Clone, Default)]
pub struct RuleSet(Vec<NamedRule>);

impl RuleSet {
    /// Of two with the same name, the one from the settings counts.
    pub fn new(mut rules: Vec<NamedRule>) -> Self {
        rules.sort_by(|a, b| (&a.name, b.origin).cmp(&(&b.name, a.origin)));
        rules.dedup_by(|later, first| later.name == first.name);
        rules.sort_by_key(|named| {
            (Reverse(named.rule.literal_characters()), named.rule.pattern.contains('*'), named.origin)
        });
        Self(rules)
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
        Ok(Self::new(rules))
    }

    pub fn all(&self) -> &[NamedRule] {
        &self.0
    }

    pub fn get(&self, name: &str) -> Option<&NamedRule> {
        self.0.iter().find(|named| named.name.as_str() == name)
    }

    pub fn matching(&self, stream: &StreamId) -> impl Iterator<Item = &NamedRule> {
        self.0.iter().filter(|named| named.rule.matches(stream))
    }

    /// A ladder can be rewound as far as its source, and nothing else applies to it.
    pub fn policy(&self, stream: &StreamId) -> Policy {
        match stream.ladder_source() {
            Some(source) => Policy { dvr: self.policy(&source).dvr, ..Policy::default() },
            None => self.matching(stream).fold(Policy::default(), |policy, named| policy.or(&named.rule.policy)),
        }
    }

    /// The streams that rules name without a `*`.
    pub fn named_streams(&self) -> impl Iterator<Item = StreamId> {
        self.0.iter().filter(|named| !named.rule.pattern.contains('*')).flat_map(|named| named.rule.pattern.parse())
    }
}
