use std::{
    sync::Arc,
    task::{Context, Poll, ready},
};

use weir_media::Micros;
use weir_protocol::{Position, Shape, auth::PlayGrant, ownership::Ending, ws_frames::Window};

use super::Form;
use crate::{
    Node,
    feed::{Cursor, Next, Reader, SourceInfo, Start},
    stream::{Joined, Wish},
};

/// A stream in the form that a face wants: the source's own items while they have that shape, and a
/// converter's while they have another. A takeover may change which.
pub struct View {
    node: Arc<Node>,
    /// Unset for another node, which takes any shape.
    form: Option<Form>,
    wish: Wish,
    /// It is kept while a converter is read, since it is what counts as a viewer and hears of takeovers.
    source: Cursor,
    derived: Option<Cursor>,
    last: Option<Position>,
}

impl Node {
    pub async fn view(
        self: &Arc<Self>,
        grant: PlayGrant,
        form: Form,
        start: Start,
    ) -> Result<(View, SourceInfo), Ending> {
        let wish = Wish { reader: Reader::Viewer { zero_copy: false }, start, only_source: false, edge: None };
        match self.clone().watch(grant, wish).await {
            Joined::Watching(cursor, lineage) => Ok((View::new(self.clone(), cursor, Some(form), wish), lineage)),
            Joined::Ended(ending) => Err(ending),
            Joined::Source(_) | Joined::Redirect(_) => Err(Ending::Unreachable),
        }
    }
}

impl View {
    pub(crate) fn new(node: Arc<Node>, source: Cursor, form: Option<Form>, wish: Wish) -> Self {
        let mut view = Self { node, form, wish, source, derived: None, last: wish.start.after };
        view.derive_if_foreign();
        view
    }

    /// Goes on with frames in another form, from the newest.
    pub(crate) fn reform(&mut self, form: Form) {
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
                        && let Poll::Ready(lineage) = self.source.poll_moved(cx)
                    {
                        return Poll::Ready(Next::Moved(lineage));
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

    pub(crate) fn poll_ending(&self, cx: &mut Context<'_>) -> Poll<Ending> {
        self.source.poll_ending(cx)
    }

    pub fn request_keyframe(&self) {
        self.source.request_keyframe();
    }

    pub(crate) fn cursor(&self) -> &Cursor {
        self.derived.as_ref().unwrap_or(&self.source)
    }

    pub(crate) fn seek(&mut self, track: Option<u8>, time: Micros) {
        self.derived.iter_mut().for_each(|derived| derived.seek(track, time));
    }

    pub(crate) fn window(&self) -> Window {
        self.cursor().window()
    }

    /// Frames always pass a converter, which keeps their clock steady through takeovers.
    fn native_shape(&self) -> Option<Shape> {
        match self.form? {
            Form::Fragments => Some(Shape::Fragments),
            Form::Rtp => Some(Shape::Rtp),
            Form::Frames(_) => None,
        }
    }

    fn derive_if_foreign(&mut self) {
        let (Some(form), wanted) = (self.form, self.native_shape()) else { return };
        if wanted.is_none() || self.source.feed.shape().is_some_and(|shape| Some(shape) != wanted) {
            let start = Start { after: self.last.filter(|_| form == Form::Fragments), ..self.wish.start };
            self.derived = Some(self.node.derive(&self.source.feed, form, self.wish.reader, start));
        }
    }
}
