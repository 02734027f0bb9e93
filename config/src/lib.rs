//! Typed settings from a TOML file, the environment and flags, and their validation.
//!
//! Every source is reduced to text under a setting's key. Later sources win, and the winning text
//! is parsed once, so a value means the same wherever it was written.

mod channels;
mod environment;
mod file;
mod legacy;
mod load;
mod redis;
mod rtc;
mod settings;
mod spec;
mod validate;
mod values;

pub use channels::{Capacity, HttpUrl, Word};
pub use load::{Entry, Errors, Loaded, Origin, Sources};
pub use redis::{RedisTopology, RedisUrl};
pub use rtc::{IceServer, PublicAddresses, VideoCodecs};
pub use settings::{SPECS, Settings};
pub use spec::{Kind, Spec};
pub use values::{Encoding, Host, Listen, LogFormat, LogLevel, Networks, Secret, Size, WebsocketUrl};

#[cfg(test)]
mod tests;
