//! Rules say what happens to the streams whose names match them.

mod rule;
mod set;

pub use rule::{BadRule, Policy, Rule};
pub use set::{MAX_RULES, NamedRule, Origin, RuleSet, names_file};

#[cfg(test)]
mod tests;
