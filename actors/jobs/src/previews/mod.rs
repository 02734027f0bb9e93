//! Pictures of streams: a stored series of them, and the latest on demand.

mod face;
mod job;
mod render;
mod series;
mod sweep;

pub use face::Snapshots;
pub use job::Preview;
pub(crate) use series::{Previewer, Series};
pub(crate) use sweep::sweep;
