//! What one node promises, shown on the real binary.
#![allow(clippy::unwrap_used)]

mod abuse;
mod access;
mod commands;
mod downloads;
mod limits;
mod manual;
mod protocol;
mod routes;
mod sizes;
mod tls;
mod webrtc;
