//! What each stream has used, for the whole cluster.
//!
//! A node writes one *sheet* for each period, and nobody else changes it. Every node keeps a copy of every sheet, and of
//! two copies the later version. So nothing is counted twice, and neither Redis nor any one disk has to last.

mod archive;
mod bucket;
mod meter;
mod replication;
mod report;
mod sheet;
mod viewers;

pub use meter::Usage;
pub use report::{Grouping, Line, Selection, TooManyLines};
