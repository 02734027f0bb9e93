//! A stream's bounded buffer: one producer writes, and each viewer reads through a cursor.

mod batch;
mod buffer;
mod cursor;
mod inserts;
mod item;
mod load;
mod memory_file;
mod producer;
mod retention;
mod state;
mod storage;
mod tail;
mod terms;

pub(crate) use buffer::Feed;
pub use buffer::{Form, Snapshot};
pub use cursor::Start;
pub(crate) use cursor::{Cursor, Next};
pub use item::Item;
pub(crate) use load::Counted;
pub(crate) use memory_file::{FileRange, is_worth_sendfile};
pub(crate) use producer::Producer;
pub use producer::WriteError;
pub use state::SourceInfo;
pub(crate) use state::{Pace, Reader};
pub(crate) use storage::Storage;
pub(crate) use tail::Tail;

#[cfg(test)]
mod tests;
