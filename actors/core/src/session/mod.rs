//! Sessions: each client of each face is one. It is listed, kicked, drained and counted in the same way.

mod access_log;
mod actor;
mod client;
mod close_reason;
mod info;
mod list;

pub use actor::{Listing, Session};
pub use client::{Client, Connection};
pub use close_reason::CloseReason;
pub(crate) use info::Command;
pub use info::{LinkQuality, SessionInfo, SessionRole};
pub use list::Sessions;
