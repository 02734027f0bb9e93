//! Jobs: the encoder, which makes renditions, recordings and previews, and the store for its files.

pub mod encoder;
pub mod store;
