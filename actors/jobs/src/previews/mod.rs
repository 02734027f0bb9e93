//! Pictures of streams: a stored series of them, and the latest on demand.

mod face;
mod job;
mod render;
mod series;

pub use face::Snapshots;
pub use job::Preview;
pub(crate) use job::sweep;
pub(crate) use series::{Previewer, Series};
