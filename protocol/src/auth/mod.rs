//! Tokens and keys: who may publish, and who may play.

mod claims;
mod denied;
mod hmac;
mod keyring;
mod public_keys;
mod verified;

pub use claims::{Action, Form, Identity};
pub use denied::Denied;
pub use hmac::NodePass;
pub use keyring::{Elsewhere, Keyring, Shown, origin_of};
pub use public_keys::{KeysError, Provider, PublicKeys};
pub use verified::Verified;

#[cfg(test)]
mod tests;
