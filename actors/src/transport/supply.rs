use std::{
    sync::Arc,
    task::{Context, Poll, ready},
};

use weir_media::{Bitrates, Codec, MediaError, Micros, Tracks};
use weir_protocol::{auth::PlayGrant, ownership::Ending, ws_frames::Window};

use super::file::FileSupply;
use crate::{
    Node,
    convert::{Form, View},
    feed::{Next, Start},
    parting::Parting,
};

#[derive(Debug, thiserror::Error)]
pub enum Missing {
    #[error("{}", Parting::Ended(*.0))]
    Stream(Ending),
    #[error(transparent)]
    File(#[from] MediaError),
}

/// Where a viewer's frames come from.
pub struct Supply(Source);

enum Source {
    Live(Box<View>),
    File(Box<FileSupply>),
}

impl Supply {
    /// A live stream goes before a file of the same name.
    pub async fn open(node: &Arc<Node>, grant: PlayGrant, audio: Option<Codec>) -> Result<Self, Missing> {
        match node.view(grant.clone(), Form::Frames(audio), Start::NEWEST).await {
            Ok((view, _)) => Ok(Self(Source::Live(view.into()))),
            Err(ending) => {
                Ok(Self(Source::File(FileSupply::open(node, &grant).await.ok_or(Missing::Stream(ending))??.into())))
            }
        }
    }

    /// Returns whether that changes anything. A file's audio is not converted.
    pub(super) fn convert_audio(&mut self, audio: Option<Codec>) -> bool {
        let Source::Live(view) = &mut self.0 else { return false };
        view.reform(Form::Frames(audio));
        true
    }

    pub(super) fn poll(&mut self, cx: &mut Context<'_>, is_sending: bool) -> Poll<Next> {
        match &mut self.0 {
            Source::Live(view) => view.poll(cx, is_sending),
            Source::File(_) if is_sending => Poll::Pending,
            Source::File(file) => file.poll(cx),
        }
    }

    /// The tracks of a file, or those of a live stream's next frame, which is used up.
    pub(super) fn poll_tracks(&mut self, cx: &mut Context<'_>) -> Poll<Result<Tracks, Parting>> {
        loop {
            let next = match &mut self.0 {
                Source::File(file) => return Poll::Ready(Ok(file.tracks.clone())),
                Source::Live(view) => ready!(view.poll(cx, false)),
            };
            return Poll::Ready(match next {
                Next::Item(item) => Ok(item.sample().map(|sample| sample.tracks.clone()).unwrap_or_default()),
                Next::Ended(ending) => Err(Parting::Ended(ending)),
                Next::Failed(reason) => Err(Parting::Unplayable(reason)),
                _ => continue,
            });
        }
    }

    pub(super) fn poll_ending(&self, cx: &mut Context<'_>) -> Poll<Ending> {
        if let Source::Live(view) = &self.0 { view.poll_ending(cx) } else { Poll::Pending }
    }

    pub(super) fn seek(&mut self, track: Option<u8>, time: Micros) {
        match &mut self.0 {
            Source::Live(view) => view.seek(track, time),
            Source::File(file) => file.seek(time),
        }
    }

    pub(super) fn is_live(&self) -> bool {
        matches!(self.0, Source::Live(_))
    }

    pub(super) fn bitrates(&self) -> Bitrates {
        match &self.0 {
            Source::Live(view) => view.cursor().bitrates(),
            Source::File(file) => file.bitrates.clone(),
        }
    }

    pub(super) fn window(&self) -> Window {
        match &self.0 {
            Source::Live(view) => view.window(),
            Source::File(file) => Window { end: file.duration, ..Window::default() },
        }
    }
}
