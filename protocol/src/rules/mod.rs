//! Rules say what happens to the streams whose names match them.

mod effects;
mod restrictions;
mod rule;
mod set;
mod terms;
mod typing;

pub use effects::{Comparison, Effect, EffectKind, Shortening, in_words};
pub use restrictions::{Country, Gives, Restrictions};
pub use rule::{BadRule, Policy, Rule, split_destination};
pub use set::{MAX_RULES, NamedRule, Origin, RuleSet, names_file};
pub use terms::{Layer, Terms};

#[cfg(test)]
mod tests;
