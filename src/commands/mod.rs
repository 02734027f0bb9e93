//! A module for each command, and what the client commands share.

mod api;
pub mod bench;
pub mod check;
pub mod config;
pub mod demo;
pub mod pull;
pub mod push;
mod pusher;
pub mod rank_pods;
pub mod recordings;
pub mod rules;
mod secrets;
pub mod serve;
pub mod status;
mod target;
pub mod terminal;
pub mod token;
pub mod worker;
