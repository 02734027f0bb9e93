//! Reads a stream in one form, whatever shape its source has.

use std::{
    sync::Arc,
    task::{Context, Poll, ready},
};

use weir_media::{Micros, Tracks};
use weir_protocol::{Position, Shape, ownership::Ending};

use super::actor::derive;
use crate::{
    context::NodeContext,
    feed::{Cursor, Feed, Form, Item, Next, Reader, Start},
};

/// A stream in the form that a face wants: the source's own items while they have that shape, and a
/// converter's while they have another. A takeover may change which.
pub(crate) struct View {
    node: Arc<NodeContext>,
    /// Unset for another node, which takes any shape.
    form: Option<Form>,
    pub reader: Reader,
    start: Start,
    /// It is kept while a converter is read, since it keeps a relay open, and takeovers are reported to it.
    source: Cursor,
    derived: Option<Cursor>,
    last: Option<Position>,
}

impl View {
    pub fn new(node: Arc<NodeContext>, source: Cursor, form: Option<Form>, reader: Reader, start: Start) -> Self {
        let mut view = Self { node, form, reader, start, source, derived: None, last: start.after };
        view.derive_if_foreign();
        view
    }

    /// Goes on with frames in another form, from the newest.
    pub fn change_form(&mut self, form: Form) {
        self.form = Some(form);
        self.derive_if_foreign();
    }

    /// `is_sending` tells that the reader's socket has not taken the last item whole yet.
    pub fn poll(&mut self, cx: &mut Context<'_>, is_sending: bool) -> Poll<Next> {
        let shape = self.native_shape();
        loop {
            let next = match &mut self.derived {
                Some(derived) => {
                    if shape.is_some()
                        && let Poll::Ready(source_info) = self.source.poll_source_changed(cx)
                    {
                        return Poll::Ready(Next::SourceChanged(source_info));
                    }
                    ready!(derived.poll(cx, is_sending))
                }
                None => ready!(self.source.poll(cx, is_sending)),
            };
            match next {
                Next::Ended(_) if self.derived.is_some() => match self.source.feed.ending() {
                    Some(ending) if shape.is_none() || self.source.feed.shape() != shape => {
                        return Poll::Ready(Next::Ended(ending));
                    }
                    _ => {
                        self.derived = None;
                        self.source.rejoin(shape);
                        self.derive_if_foreign();
                    }
                },
                Next::Item(item)
                    if self.derived.is_none() && self.form.is_some() && Some(item.payload.shape()) != shape =>
                {
                    self.derive_if_foreign();
                }
                Next::Item(item) => {
                    self.last = Some(item.position);
                    return Poll::Ready(Next::Item(item));
                }
                next => return Poll::Ready(next),
            }
        }
    }

    pub fn poll_ending(&self, cx: &mut Context<'_>) -> Poll<Ending> {
        self.source.poll_ending(cx)
    }

    pub fn request_keyframe(&self) {
        self.source.request_keyframe();
    }

    /// The source's own feed, also while a converter is read.
    pub fn feed(&self) -> &Feed {
        &self.source.feed
    }

    pub fn cursor(&self) -> &Cursor {
        self.derived.as_ref().unwrap_or(&self.source)
    }

    pub fn seek(&mut self, track: Option<u8>, time: Micros) {
        self.derived.iter_mut().for_each(|derived| derived.seek(track, time));
    }

    /// Goes on at the newest item, and returns how many lay before it. `None` if that has been read already.
    pub fn go_live(&mut self) -> Option<u64> {
        self.derived.as_mut().unwrap_or(&mut self.source).go_live()
    }

    pub fn take_recent(&mut self, is_enough: impl FnMut(&Item) -> bool) -> Vec<Arc<Item>> {
        self.derived.as_mut().unwrap_or(&mut self.source).take_recent(is_enough)
    }

    pub fn note_left_out(&self, carried: Tracks) {
        self.source.note_left_out(carried);
    }

    /// Frames always pass a converter, which keeps their clock steady through takeovers.
    fn native_shape(&self) -> Option<Shape> {
        match self.form? {
            Form::Fragments => Some(Shape::Fragments),
            Form::Rtp { .. } => Some(Shape::Rtp),
            Form::Frames(_) => None,
        }
    }

    fn derive_if_foreign(&mut self) {
        let (Some(form), wanted) = (self.form, self.native_shape()) else { return };
        if wanted.is_none() || self.source.feed.shape().is_some_and(|shape| Some(shape) != wanted) {
            let start = Start { after: self.last.filter(|_| form == Form::Fragments), ..self.start };
            self.derived = Some(derive(&self.node, &self.source.feed, form, self.reader, start));
            self.source.rest();
        }
    }
}
