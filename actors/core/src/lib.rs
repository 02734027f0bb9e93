//! Feeds, streams, relays, converters, sessions and sockets: what every face, channel and job stands on.
//!
//! A face implements [`Face`], and reaches the rest through [`face::Handles`], [`Publisher`], [`Subscriber`] and [`Session`].
//!
//! Commands travel as messages. Media does not: it goes into a stream's feed, where each viewer reads it through a
//! cursor. So no mailbox grows with the media, and no command waits behind it.

pub mod access;
pub mod agreement;
pub mod audience;
pub mod budget;
pub mod cache;
pub mod channel;
pub mod clock;
pub mod content_keys;
pub mod context;
mod convert;
pub mod demands;
pub mod drain;
pub mod encoders;
pub mod face;
pub mod feed;
pub mod ffmpeg;
pub mod grant;
mod handles;
pub mod homes;
pub mod http;
pub mod ingest;
pub mod key_salts;
pub mod ledger;
pub mod library;
pub mod limiter;
pub mod metrics;
pub mod net;
pub mod outbox;
pub mod paths;
pub mod peers;
pub mod publish_job;
pub mod publisher;
pub mod random;
pub mod relay;
pub mod rules;
pub mod session;
pub mod sites;
pub mod socket;
mod standby;
pub mod strays;
pub mod stream;
pub mod subscriber;
pub mod task;
pub mod throttle;
pub mod webhook;
pub mod workers;

pub use face::Face;
pub use handles::{Access, Bill, Clients, Downloads, Media, Runtime};
pub use publisher::Publisher;
pub use session::{CloseReason, Session};
pub use subscriber::Subscriber;
