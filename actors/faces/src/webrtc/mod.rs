//! The WebRTC face. Signaling on `/ws`, WHIP and WHEP are three ways to set up the same call.

mod call;
mod face;
mod gatherer;
mod ice_table;
mod metrics;
mod mux;
mod negotiation;
mod path;
mod peer;
mod publisher;
mod routes;
mod settings;
mod signaling;
mod sink;
mod tcp;
mod viewer;
mod whip;

pub use face::WebRtc;
pub use settings::RtcSettings;
