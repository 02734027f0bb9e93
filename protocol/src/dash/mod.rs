//! MPEG-DASH (ISO/IEC 23009-1). A manifest lists the CMAF segments that HLS lists, by their times.

mod manifest;
mod periods;

pub use manifest::{Live, Reader, personalize, write_manifest};
pub use periods::Representation;

pub const MANIFEST_TYPE: &str = "application/dash+xml";

#[cfg(test)]
mod tests;
