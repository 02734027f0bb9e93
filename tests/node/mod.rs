//! What one node promises, shown on the real binary.

mod abuse;
mod access;
mod commands;
mod disk;
mod downloads;
mod limits;
mod manual;
mod memory;
mod new_face;
mod protocol;
mod routes;
mod sizes;
mod srt;
mod tls;
mod webrtc;
