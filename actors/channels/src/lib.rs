//! Channels: the coordinator, the control protocols, and a streaming server's end of them.

mod commands;
pub mod coordinator;
mod face;
mod ingest_worker;
mod service;
mod uplink;
mod worker_socket;

pub use face::ControlFace;
pub use service::ChannelService;
pub use uplink::Uplink;
