//! The encryption of HLS and DASH: its keys, where they come from, and how players are told of them.
//!
//! A stream has one key for each period of time. An encrypted file has the name of the clear one after the id of its
//! key, as in `{id}.v0-ts1_0a1b2c3d-7.ts`, so no name is ever used for two contents.

pub mod clear_key;
pub mod cpix;
mod key;
mod schedule;

pub use key::{ContentKey, KeyId, Plain, Scheme, System};
pub use schedule::{Schedule, period_of};

#[cfg(test)]
mod tests;
