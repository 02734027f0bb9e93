//! A running node: its listeners, its threads and its place in the cluster.

mod batched_tls;
mod direct;
mod dispatch;
mod drain;
mod encoder;
mod events;
mod handler;
mod heap;
mod http2;
mod identity;
mod jobs;
mod listener;
mod node;
mod peer_calls;
mod proxy;
mod tls;
mod upgrade;

pub use self::{drain::Pace, heap::shrink_after_crowds, listener::raise_descriptor_limit, node::Server};
pub use tls::{Certificate, CertificateFiles};
