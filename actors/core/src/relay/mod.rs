//! Relays: how a node gets a stream from another, over the fragment protocol.

mod actor;
mod border;
mod client;
mod link;
mod predecessor;

pub(crate) use actor::RelayHandle;
pub use client::{ClientError, FragmentClient};
pub(crate) use link::{Link, LinkEvent};
pub(crate) use predecessor::TailOf;
