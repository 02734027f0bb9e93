//! The layers of a [`Policy`] that a channel's publish adds to the rules.

use serde::{Deserialize, Serialize};

use super::Policy;
use crate::control::{Name, Profile};

/// What a key check's answer, or the `channel.*` settings, say. An empty text says nothing.
#[derive(Debug, Clone, Copy, Default)]
pub struct Layer<'a> {
    pub resolutions: &'a str,
    pub record: &'a str,
    pub previews: &'a str,
}

/// What was decided for one publish at its key check. It travels with the source's epoch, and lies over the rules.
///
/// A field that is set is the publish's own matter: its job makes that, under the publish's paths.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Terms {
    /// The id of the publish. Unset for a stream that is made of one.
    pub publish: Option<Name>,
    pub renditions: Option<String>,
    /// `false` forbids keeping any of its media.
    pub record: Option<bool>,
    pub previews: Option<String>,
}

impl Terms {
    /// The answer wins over the rules, and the rules over the settings. A rule's work is a job of the stream, so it
    /// becomes the publish's only where that is no stream: `is_stream` is false for another maker's server.
    pub fn decide(publish: Name, answer: Layer<'_>, rules: &Policy, settings: Layer<'_>, is_stream: bool) -> Self {
        let pick = |answered: &str, ruled: Option<&str>, set: &str, asks: fn(&str) -> bool| match answered.trim() {
            "" => {
                Some(ruled.unwrap_or(set)).filter(|text| asks(text) && (ruled.is_none() || !is_stream)).map(Into::into)
            }
            answered => Some(answered.to_owned()),
        };
        let ruled_record = rules.record.map(|record| record.to_string());
        let renditions = pick(answer.resolutions, rules.renditions.as_deref(), settings.resolutions, |text| {
            !Profile::parse(text, "", "").resolutions.is_empty()
        });
        let record =
            pick(answer.record, ruled_record.as_deref(), settings.record, |text| Profile::parse("", text, "").record);
        let previews = pick(answer.previews, rules.previews.as_deref(), settings.previews, |text| {
            Profile::parse("", "", text).previews.is_some()
        });
        let text = |field: &Option<String>| field.clone().unwrap_or_default();
        // The texts are written anew, so that what an application sent cannot make the terms long.
        let profile = Profile::parse(&text(&renditions), &text(&record), &text(&previews));
        Self {
            publish: Some(publish),
            renditions: renditions.map(|_| profile.resolutions_text()),
            record: record.map(|_| profile.record),
            previews: previews.map(|_| profile.previews_text()),
        }
    }

    /// For a stream that is made of a publish which must not be kept.
    pub fn unrecorded() -> Self {
        Self { record: Some(false), ..Self::default() }
    }

    pub fn forbids_recording(&self) -> bool {
        self.record == Some(false)
    }

    /// What the publish's own job makes.
    pub fn profile(&self) -> Profile {
        let renditions = self.renditions.as_deref().unwrap_or_default();
        let previews = self.previews.as_deref().unwrap_or_default();
        Profile { record: self.record == Some(true), ..Profile::parse(renditions, "", previews) }
    }
}

impl Policy {
    /// What is left for the stream's own jobs while a source with these terms has it.
    pub fn under(self, terms: Option<&Terms>) -> Self {
        let Some(terms) = terms else { return self };
        let may_keep = !terms.forbids_recording();
        Self {
            record: self.record.filter(|_| may_keep),
            dvr: self.dvr.filter(|_| may_keep),
            renditions: self.renditions.filter(|_| terms.renditions.is_none()),
            previews: self.previews.filter(|_| terms.previews.is_none()),
            ..self
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    const SETTINGS: Layer<'_> = Layer { resolutions: "640x360", record: "true", previews: "64x36,2" };
    const DEFAULTS: Layer<'_> = Layer { resolutions: "ORIGINAL", record: "false", previews: "" };

    fn rules() -> Policy {
        let (renditions, previews) = (Some("320x180".into()), Some("32x18,1".into()));
        Policy { record: Some(true), dvr: Some(Duration::from_secs(60)), renditions, previews, ..Policy::default() }
    }

    fn decide(answer: Layer<'_>, rules: &Policy, settings: Layer<'_>, is_stream: bool) -> Terms {
        Terms::decide("id".parse().unwrap(), answer, rules, settings, is_stream)
    }

    #[test]
    fn the_answer_wins_over_rules_and_a_refusal_to_record_stops_rewind() {
        let answer = Layer { resolutions: " original ", record: "FALSE", previews: "no" };
        let terms = decide(answer, &rules(), SETTINGS, true);
        assert_eq!(terms.profile(), Profile::parse("", "", ""));
        assert!(rules().under(Some(&terms)) == Policy::default());
    }

    #[test]
    fn rules_win_over_settings_and_become_the_publishs_own_only_where_it_is_no_stream() {
        let terms = decide(Layer::default(), &rules(), SETTINGS, true);
        assert_eq!(terms.profile(), Profile::parse("", "", ""));
        assert!(rules().under(Some(&terms)) == rules());
        let outside = decide(Layer::default(), &rules(), SETTINGS, false);
        assert_eq!(outside.profile(), Profile::parse("320x180", "true", "32x18,1"));
    }

    #[test]
    fn settings_that_ask_for_nothing_leave_later_rules_free() {
        let terms = decide(Layer::default(), &Policy::default(), DEFAULTS, true);
        assert!(rules().under(Some(&terms)) == rules());
        let asked = decide(Layer::default(), &Policy::default(), SETTINGS, true);
        assert_eq!(asked.profile(), Profile::parse("640x360", "true", "64x36,2"));
    }
}
