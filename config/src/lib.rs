//! Typed settings from a TOML file, the environment and flags, and their validation.
//!
//! Every source is reduced to text under a setting's key. Later sources win, and the winning text
//! is parsed once, so a value means the same wherever it was written.

mod channels;
mod environment;
mod file;
mod layers;
mod legacy;
mod load;
mod redis;
mod section;
mod settings;
mod sites;
mod spec;
mod text;
mod validate;
mod values;

pub use channels::{Capacity, HttpUrl, Word};
pub use layers::{Entry, Origin};
pub use load::{Errors, Loaded, Reader, Sources};
pub use redis::{RedisTopology, RedisUrl};
pub use section::{Section, SettingsGroup};
pub use settings::Settings;
pub use sites::{Bandwidth, Location, ServerUrls, SiteName};
pub use spec::{Kind, Spec, variable_name};
pub use text::read_text;
pub use values::{
    Encoding, FromText, Host, Listen, LogFormat, LogLevel, Networks, Retention, Secret, Size, Timeout, UrlPath,
    WebsocketUrl, items,
};

#[cfg(test)]
mod tests;
