//! Every test of the real binary. They are one program, since each further one has to be linked on its own.
#![allow(clippy::unwrap_used)]

mod accounts;
mod browser;
mod channels;
mod cluster;
mod helm;
mod kubernetes;
mod media;
mod node;
mod released;
mod remote;
mod rtsp;
mod rules;
mod scale;
mod sites;
mod soak;
mod upgrade;
