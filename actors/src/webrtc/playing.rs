//! From a stream to a peer.

use std::{
    convert::Infallible,
    future::poll_fn,
    sync::Arc,
    time::{Duration, Instant},
};

use weir_media::rtp::{Batch, Tracks};
use weir_protocol::{
    Epoch, Payload,
    auth::PlayGrant,
    ownership::Ending,
    webrtc::{Egress, Plain, sdp::Agreement},
};

use super::{Failure, call::Call, port::Seat};
use crate::{
    convert::{self, Form},
    feed::{Item, Next, Start},
};

const ASK_AGAIN_AFTER: Duration = Duration::from_secs(1);

/// A publisher's turn, and what it sends.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Source {
    epoch: Epoch,
    pub tracks: Tracks,
}

/// What a viewer does when its stream gets another source.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum OnNewSource {
    /// Its signaling can make a new offer.
    Stop,
    /// It goes on over the same connection, if the codecs allow.
    Follow,
}

pub(super) struct View {
    items: convert::View,
    epoch: Option<Epoch>,
    /// Which tracks are left out, and why.
    pub notes: Arc<[String]>,
}

enum Seen {
    Item(Arc<Item>),
    Gap(u64),
}

impl View {
    /// Waits for the source to send something. Safe to cancel.
    pub async fn source(&mut self) -> Result<Source, Failure> {
        loop {
            if let Seen::Item(item) = self.next().await? {
                return read(&item).map(|(source, _)| source);
            }
        }
    }

    async fn next(&mut self) -> Result<Seen, Failure> {
        loop {
            match poll_fn(|cx| self.items.poll(cx, false)).await {
                // What an earlier source left in the buffer is too late to show.
                Next::Item(item) if Some(item.position.epoch) < self.epoch => {}
                Next::Item(item) => return Ok(Seen::Item(item)),
                Next::Skipped(count) => return Ok(Seen::Gap(count)),
                Next::Moved(lineage) => self.epoch = lineage.epoch,
                Next::Notes(notes) => self.notes = notes,
                Next::Failed(reason) => return Err(Failure::Unplayable(reason)),
                Next::Shed => return Err(Failure::Ended(Ending::Unreachable)),
                Next::Ended(ending) => return Err(Failure::Ended(ending)),
            }
        }
    }
}

fn read(item: &Item) -> Result<(Source, &Batch), Failure> {
    match &item.payload {
        Payload::Rtp(batch) => Ok((Source { epoch: item.position.epoch, tracks: batch.tracks }, batch)),
        _ => Err(Failure::NewSource),
    }
}

impl Call {
    pub async fn join(&self, grant: &PlayGrant) -> Result<View, Failure> {
        // One buffered item describes the tracks.
        let (items, lineage) = self.node.view(grant.clone(), Form::Rtp, Start::NEWEST).await.map_err(Failure::Ended)?;
        Ok(View { items, epoch: lineage.epoch, notes: [].into() })
    }

    pub async fn play(
        &self,
        view: &mut View,
        mut source: Source,
        on_new: OnNewSource,
        seat: Seat,
        agreement: &Agreement,
    ) -> Result<Infallible, Failure> {
        let mut peer = self.connect(seat, agreement);
        let mut egress = Egress::new(agreement, Instant::now());
        let metrics = &self.node.metrics;
        let mut ask_at = Instant::now();
        loop {
            tokio::select! {
                biased;
                seen = view.next() => match seen? {
                    Seen::Item(item) => {
                        let (current, batch) = read(&item)?;
                        if current != source && (on_new == OnNewSource::Stop || !egress.can_carry(current.tracks)) {
                            return Err(Failure::NewSource);
                        }
                        if std::mem::replace(&mut source, current) != current {
                            egress.restart(true);
                            ask_at = Instant::now();
                        }
                        if peer.secure.is_connected() {
                            self.card.count_sent(egress.send(batch, &mut peer.secure, Instant::now()), metrics);
                        }
                    }
                    Seen::Gap(count) if peer.secure.is_connected() => {
                        self.card.count_skipped(count, metrics);
                        egress.restart(false);
                    }
                    Seen::Gap(_) => {}
                },
                received = peer.receive() => if let (Plain::Rtcp(packets), _) = received? {
                    let (resent, wants_keyframe) = egress.read_rtcp(&packets, &mut peer.secure);
                    metrics.rtc_resent.inc_by(resent);
                    if wants_keyframe {
                        view.items.request_keyframe();
                    }
                },
            }
            peer.flush().await;
            if peer.secure.is_connected() && egress.awaits_keyframe() && Instant::now() >= ask_at {
                view.items.request_keyframe();
                ask_at = Instant::now() + ASK_AGAIN_AFTER;
            }
        }
    }
}
