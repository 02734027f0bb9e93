//! A viewer that has no controls: it gets one video and one audio track, from the last keyframe on.

use std::{
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use futures_util::{FutureExt, future::LocalBoxFuture};
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};
use weir_media::{Codec, Kind, Micros, Track, Tracks};
use weir_protocol::{Epoch, auth::PlayGrant, control::Name, ownership::Ending};

use crate::{
    attendance::Attendance,
    convert::{Form, View},
    feed::{Item, Next, Start},
    parting::Parting,
    sessions::SessionRole,
    socket::SocketError,
};

/// An encoder may be told of a publish before its streaming server is.
const ON_AIR_WAIT: Duration = Duration::from_secs(20);
/// Time for the last frames of a publish to pass the converters.
const LAST_FRAMES_WAIT: Duration = Duration::from_millis(300);

/// Why a track cannot be carried, if it cannot.
pub(super) type Obstacle = fn(&Track) -> Option<&'static str>;

pub(super) enum Cue {
    /// The frames from this time on are of these tracks.
    Tracks(Tracks, Micros),
    Frame(Arc<Item>),
}

pub(super) struct Follower {
    view: View,
    why_unsupported: Obstacle,
    source: Tracks,
    carried: Tracks,
    held: Option<Arc<Item>>,
    is_placed: bool,
    awaits_key: bool,
    /// For an encoder, which must not follow the channel to its next publisher.
    only: Option<(Option<Epoch>, LocalBoxFuture<'static, ()>)>,
    is_last_call: bool,
}

impl Follower {
    pub async fn open(
        attendance: &Attendance,
        grant: PlayGrant,
        audio: Option<Codec>,
        why_unsupported: Obstacle,
    ) -> Result<(Self, Option<Epoch>), Parting> {
        attendance.card.set_purpose(SessionRole::Viewer, grant.stream());
        let (view, lineage) =
            attendance.node.view(grant, Form::Frames(audio), Start::NEWEST).await.map_err(Parting::Ended)?;
        view.cursor().let_audio_wait();
        let (source, carried) = Default::default();
        Ok((
            Self {
                view,
                why_unsupported,
                source,
                carried,
                held: None,
                is_placed: false,
                awaits_key: true,
                only: None,
                is_last_call: false,
            },
            lineage.epoch,
        ))
    }

    /// Follows the one publish whose key the viewer has shown.
    pub async fn of_publish(
        attendance: &Attendance,
        channel: &Name,
        mut on_air: watch::Receiver<bool>,
        audio: Option<Codec>,
        why_unsupported: Obstacle,
    ) -> Result<Self, Parting> {
        if !timeout(ON_AIR_WAIT, on_air.wait_for(|on_air| *on_air)).await.is_ok_and(|waited| waited.is_ok()) {
            return Err(Parting::Ended(Ending::Over));
        }
        let (follower, epoch) = Self::open(attendance, channel.play_grant(), audio, why_unsupported).await?;
        let over = async move {
            while on_air.changed().await.is_ok() {}
            sleep(LAST_FRAMES_WAIT).await;
        };
        Ok(Self { only: Some((epoch, over.boxed_local())), ..follower })
    }

    /// `is_sending` tells that the socket has not taken all that it was given yet.
    pub fn poll(
        &mut self,
        cx: &mut Context<'_>,
        is_sending: bool,
        attendance: &Attendance,
    ) -> Poll<Result<Cue, Parting>> {
        if let (Some((_, over)), false) = (&mut self.only, self.is_last_call) {
            self.is_last_call = over.poll_unpin(cx).is_ready();
        }
        loop {
            let next =
                self.held.take().map_or_else(|| self.view.poll(cx, is_sending), |item| Poll::Ready(Next::Item(item)));
            if next.is_pending() && self.is_last_call && !is_sending {
                return Poll::Ready(Err(Parting::Ended(Ending::Over)));
            }
            let why = match ready!(next) {
                Next::Item(item) => match self.take(item) {
                    Some(cue) => return Poll::Ready(cue),
                    None => continue,
                },
                Next::Skipped(count) => {
                    attendance.card.count_skipped(count, &attendance.node.metrics);
                    self.awaits_key = true;
                    continue;
                }
                Next::Moved(_) | Next::Notes(_) => continue,
                Next::Shed => SocketError::Stalled.into(),
                Next::Ended(ending) => Parting::Ended(ending),
                Next::Failed(reason) => Parting::Unplayable(reason),
            };
            return Poll::Ready(Err(why));
        }
    }

    fn take(&mut self, item: Arc<Item>) -> Option<Result<Cue, Parting>> {
        let sample = item.sample()?;
        let epoch = Some(item.position.epoch);
        match self.only.as_ref().map(|(only, _)| epoch.cmp(only)) {
            Some(std::cmp::Ordering::Less) => return None,
            Some(std::cmp::Ordering::Greater) => return Some(Err(Parting::Ended(Ending::Over))),
            _ => {}
        }
        if !std::mem::replace(&mut self.is_placed, true) {
            self.view
                .seek(sample.tracks.pair(self.why_unsupported).first(Kind::Video).map(|track| track.id), Micros::MAX);
            return None;
        }
        if self.source != sample.tracks {
            let before = std::mem::replace(&mut self.carried, sample.tracks.pair(self.why_unsupported));
            let time = sample.frame.dts;
            self.source = sample.tracks.clone();
            self.awaits_key |= before.first(Kind::Video) != self.carried.first(Kind::Video);
            if self.carried.all().is_empty() {
                return Some(Err(Parting::Unplayable(self.carried.notes().join("; ").into())));
            }
            self.held = Some(item);
            return Some(Ok(Cue::Tracks(self.carried.clone(), time)));
        }
        let is_video = self.carried.get(sample.frame.track)?.kind() == Kind::Video;
        self.awaits_key &= !(is_video && sample.frame.is_key);
        (!is_video || !self.awaits_key).then_some(Ok(Cue::Frame(item)))
    }
}
