//! What goes with a moment of a stream and is neither picture nor sound: subtitles, ad cues and an application's data.

mod annotator;
mod breaks;
mod captions;
mod insert;
mod marks;
mod screen;
pub mod scte35;
mod text;

pub use annotator::Annotator;
pub(crate) use captions::CHANNELS as CAPTION_CHANNELS;
pub(crate) use insert::Attacher;
pub use insert::{Insert, TimedInsert};
pub use marks::{Cue, Mark, MarkLog, Marks};
pub use screen::{LONGEST_LINE, Screen};
pub use text::Markup;

#[cfg(test)]
mod tests;
