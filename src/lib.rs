//! Puts a node together: commands, listeners, the list of faces and the admin API.

mod admin;
mod bans;
pub mod cli;
mod commands;
pub mod faces;
mod inspect;
mod logging;
mod pages;
mod route;
pub mod server;
mod stream_events;
mod usage;

pub use admin::cpu_seconds;
