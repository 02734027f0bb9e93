//! The reading end of a stream, and the one loop that every face's viewers run in.

mod event;
mod file;
mod file_input;
mod lag;
mod live;
mod on_demand;
mod open_files;
mod options;
mod play;
mod publish;
mod reader;
mod track_filter;

pub use event::Event;
pub(crate) use open_files::OpenFiles;
pub use options::SubscribeOptions;
pub use play::{Sink, Starved};
pub use reader::Subscriber;
