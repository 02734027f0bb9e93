//! What the HTTP routes of all faces share: tokens, errors and replies.

mod auth;
mod problem;
mod reply;
mod routes;
mod socket;

pub use auth::{RequestAuth, bearer, encode, peer_grant, stream_id};
pub use problem::{PROBLEM_TYPE, Problem};
pub use reply::{Body, CHUNK_BYTES, Get, Reply, SharedBody};
pub use routes::{HANDSHAKE_TIMEOUT, IsTls, admit_client, media_resource, open_resource};
pub use socket::HttpSocket;
