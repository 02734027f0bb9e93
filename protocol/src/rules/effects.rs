//! What a change of the rules would do, in sentences for the operator who is about to make it.

use std::{
    collections::BTreeSet,
    time::{Duration, SystemTime},
};

use url::{Position, Url};

use super::{NamedRule, Policy, Rule, RuleSet};
use crate::{StreamId, control::Name, pattern};

/// The gravest first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum EffectKind {
    Delete,
    Warning,
    Override,
    Stop,
    Change,
    Start,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Effect {
    pub kind: EffectKind,
    /// It befalls a stream that is live.
    pub is_live: bool,
    pub text: String,
}

impl Effect {
    pub fn new(kind: EffectKind, text: String) -> Self {
        Self { kind, is_live: false, text }
    }
}

/// A stream's recordings are to be kept for less long.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Shortening {
    pub kept: Duration,
    /// `None` is for ever.
    pub before: Option<Duration>,
    /// Unset if it holds at once.
    pub from: Option<SystemTime>,
}

pub struct Comparison<'a> {
    before: &'a RuleSet,
    after: &'a RuleSet,
    names: &'a [Name],
    /// The rules that are set or deleted, as they were and as they will be.
    touched: Vec<&'a Rule>,
    now: SystemTime,
}

impl<'a> Comparison<'a> {
    /// The two sets differ only in the rules of these names.
    pub fn new(before: &'a RuleSet, after: &'a RuleSet, names: &'a [Name], now: SystemTime) -> Self {
        let touched = before.all().iter().chain(after.all()).filter(|named| names.contains(&named.name));
        Self { before, after, names, touched: touched.map(|named| &named.rule).collect(), now }
    }

    /// The patterns of the rules that have a say in how long recordings are kept.
    pub fn retention_patterns(&self) -> BTreeSet<&'a str> {
        let rules = self.touched.iter().filter(|rule| rule.policy.retention.or(rule.policy.dvr).is_some());
        rules.map(|rule| rule.pattern.as_str()).collect()
    }

    /// The first that the stream meets with. `kept_for` gives `None` for ever.
    pub fn shortening(&self, stream: &StreamId, kept_for: impl Fn(&Policy) -> Option<Duration>) -> Option<Shortening> {
        self.policies(stream).find_map(|(from, before, after)| {
            let (kept, before) = (kept_for(&after)?, kept_for(&before));
            before.is_none_or(|before| kept < before).then_some(Shortening { kept, before, from })
        })
    }

    /// For these live streams, and for any that the changed rules match.
    pub fn effects(&self, live: &[StreamId]) -> Vec<Effect> {
        let patterns: BTreeSet<StreamId> = self.touched.iter().flat_map(|rule| rule.pattern.parse()).collect();
        let shortened = patterns.iter().filter_map(|streams| {
            let retention = |policy: &Policy| policy.retention.filter(|time| !time.is_zero());
            let Shortening { kept, before, from } = self.shortening(streams, retention)?;
            let (name, kept, before) = (streams.as_str(), in_words(kept), before.map_or("ever".into(), in_words));
            let text = format!("{name}: keeps recordings and previews for {kept}, and no longer for {before}");
            Some(Effect::new(EffectKind::Delete, text + &since(from)))
        });
        let of_live = live.iter().flat_map(|stream| self.changes(stream, true));
        let of_others = patterns.iter().filter(|name| !live.contains(name)).flat_map(|name| self.changes(name, false));
        let ended =
            self.set_rules().filter(|named| named.rule.has_ended(self.now)).map(|NamedRule { name, .. }| {
                Effect::new(EffectKind::Warning, format!("the rule {name} has ended already, so it starts nothing"))
            });
        shortened.chain(ended).chain(self.overrides()).chain(of_live).chain(of_others).collect()
    }

    fn set_rules(&self) -> impl Iterator<Item = &'a NamedRule> {
        self.after.all().iter().filter(|named| self.names.contains(&named.name))
    }

    /// The stream's policy without the change and with it: now, and whenever a changed rule starts or ends.
    fn policies(&self, stream: &StreamId) -> impl Iterator<Item = (Option<SystemTime>, Policy, Policy)> {
        let rules = self.touched.iter().filter(|rule| rule.matches(stream));
        let later = |time: Option<SystemTime>| time.filter(|time| *time > self.now);
        let times: BTreeSet<_> = rules.flat_map(|rule| [None, later(rule.start), later(rule.end)]).collect();
        times.into_iter().map(move |from| {
            let [before, after] =
                [self.before, self.after].map(|rules| rules.at(from.unwrap_or(self.now)).policy(stream));
            (from, before, after)
        })
    }

    fn changes(&self, stream: &StreamId, is_live: bool) -> Vec<Effect> {
        let mut effects = Vec::new();
        let mut told = BTreeSet::new();
        for (from, before, after) in self.policies(stream) {
            for ((what, before), (_, after)) in asked_for(&before).into_iter().zip(asked_for(&after)) {
                let (kind, deed) = match (&before, &after) {
                    _ if before == after => continue,
                    // These shut out who is watching or publishing.
                    (None, Some(value)) if is_live && [SOURCE, ENCRYPTION, COUNTRIES].contains(&what) => {
                        (EffectKind::Change, format!("starts {what}{}", shown(value)))
                    }
                    (None, Some(value)) => (EffectKind::Start, format!("starts {what}{}", shown(value))),
                    (Some(value), None) => (EffectKind::Stop, format!("stops {what}{}", shown(value))),
                    (_, value) => {
                        (EffectKind::Change, format!("changes {what}{}", shown(value.as_deref().unwrap_or_default())))
                    }
                };
                if told.insert(deed.clone()) {
                    let text =
                        format!("{}{}: {deed}{}", stream.as_str(), if is_live { " (live)" } else { "" }, since(from));
                    effects.push(Effect { kind, is_live, text });
                }
            }
        }
        effects
    }

    /// Where a rule that is set and another say different things of one stream at one time.
    fn overrides(&self) -> Vec<Effect> {
        let rules = self.after.all();
        let is_set: Vec<_> = rules.iter().map(|named| self.names.contains(&named.name)).collect();
        let pairs = (0..rules.len()).flat_map(|weaker| (0..weaker).map(move |stronger| (stronger, weaker)));
        let describe = |(stronger, weaker): (usize, usize)| {
            let (winner, loser) = (&rules[stronger], &rules[weaker]);
            let (won, lost) = (&winner.rule, &loser.rule);
            let from = won.start.max(lost.start).unwrap_or(self.now).max(self.now);
            if !pattern::overlap(&won.pattern, &lost.pattern) || won.has_ended(from) || lost.has_ended(from) {
                return None;
            }
            let differs = |field: &&str| lost.fields.get(*field).is_some_and(|value| *value != won.fields[*field]);
            let fields = Some(Vec::from_iter(won.policy_fields().filter(differs))).filter(|all| !all.is_empty())?;
            let text = format!(
                "the rule {} wins over {} in {} where both match, since {}",
                winner.name,
                loser.name,
                fields.join(", "),
                why_stronger(winner, loser)
            );
            Some(Effect::new(EffectKind::Override, text))
        };
        pairs.filter(|(stronger, weaker)| is_set[*stronger] || is_set[*weaker]).filter_map(describe).collect()
    }
}

/// In the order of [`RuleSet::new`].
fn why_stronger(winner: &NamedRule, loser: &NamedRule) -> &'static str {
    let exactness = |rule: &Rule| (rule.literal_characters(), rule.pattern.contains('*'));
    match (&winner.rule, &loser.rule) {
        (won, lost) if exactness(won) != exactness(lost) => "it names the streams more exactly",
        (won, lost) if won.start != lost.start => "it starts later",
        (won, lost) if won.end.is_some() != lost.end.is_some() => "it has an end",
        _ if winner.origin != loser.origin => "the other is from the settings",
        _ => "they are equals and its name sorts first",
    }
}

const SOURCE: &str = "its source";
const ENCRYPTION: &str = "encryption";
const COUNTRIES: &str = "its limit to countries";

/// Each thing that a policy may ask for, with its values if it does.
fn asked_for(policy: &Policy) -> [(&'static str, Option<Vec<String>>); 13] {
    let switch = |is_on: bool| is_on.then(Vec::new);
    let list = |items: Option<Vec<String>>| items.filter(|items| !items.is_empty());
    let text = |text: Option<String>| text.filter(|text| !text.is_empty()).map(|text| vec![text]);
    let countries = policy.countries.iter().flat_map(|codes| codes.iter()).map(|code| code.escape_ascii().to_string());
    [
        ("recording", switch(policy.record == Some(true))),
        ("rewind", text(policy.rewind().map(in_words))),
        ("renditions", text(policy.renditions.clone())),
        ("previews", text(policy.previews.clone())),
        (SOURCE, text(policy.source.clone())),
        ("pulling only on demand", switch(policy.is_on_demand())),
        ("playing its file only once", switch(policy.loops == Some(false))),
        ("restreaming", list(policy.restream.clone())),
        ("going without a silent track", switch(policy.silent_audio == Some(false))),
        ("its backups", list(policy.backup.clone())),
        (ENCRYPTION, text(policy.encryption.flatten().map(|scheme| scheme.name().into()))),
        ("giving out clear pictures", switch(policy.encrypts() && policy.clear_pictures == Some(true))),
        (COUNTRIES, list(Some(countries.collect()))),
    ]
}

/// A URL may have a key anywhere after its host.
fn shown(values: &[String]) -> String {
    let without_secrets = |value: &String| match Url::parse(value) {
        Ok(url) if url.has_host() => format!("{}://{}", url.scheme(), &url[Position::BeforeHost..Position::AfterPort]),
        _ => value.clone(),
    };
    let values = Vec::from_iter(values.iter().map(without_secrets));
    if values.is_empty() { String::new() } else { format!(" ({})", values.join(", ")) }
}

fn since(time: Option<SystemTime>) -> String {
    // The library fails past the year 9999, which a date in a zone west of UTC can reach.
    let latest = SystemTime::UNIX_EPOCH + Duration::from_secs(253_402_300_799);
    time.map(|time| format!(", from {} on", humantime::format_rfc3339_seconds(time.min(latest)))).unwrap_or_default()
}

/// Such as "6 minutes" or "1 day 12 hours", so that nobody takes `6m` for months.
pub fn in_words(time: Duration) -> String {
    let mut left = time.as_secs();
    let part = |(unit, seconds): (&str, u64)| {
        let count = left / seconds;
        left %= seconds;
        (count > 0).then(|| format!("{count} {unit}{}", if count == 1 { "" } else { "s" }))
    };
    let units = [("day", 86_400), ("hour", 3600), ("minute", 60), ("second", 1)];
    Vec::from_iter(units.into_iter().filter_map(part).take(2)).join(" ")
}
