//! From a peer into its stream.

use std::{convert::Infallible, time::Instant};

use tokio::time::{MissedTickBehavior, interval};
use weir_media::rtp::Kind;
use weir_protocol::{
    Payload,
    webrtc::{
        Ingest, Plain,
        sdp::{Agreement, Purpose},
    },
};

use super::{Failure, call::Call, port::Seat};
use crate::stream::Publisher;

impl Call {
    pub fn receiving(&self, kinds: &[Kind]) -> Purpose {
        Purpose::receive(kinds, &self.node.settings.rtc_codecs.0)
    }

    pub async fn publish(
        &self,
        publisher: &mut Publisher,
        seat: Seat,
        agreement: &Agreement,
    ) -> Result<Infallible, Failure> {
        let mut peer = self.connect(seat, agreement);
        let mut ingest = Ingest::new(agreement, Instant::now());
        let metrics = &self.node.metrics;
        let mut ticks = interval(Ingest::TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                biased;
                wanted = publisher.keyframe_wanted() => wanted.map(|()| ingest.request_keyframe())?,
                _ = ticks.tick(), if peer.secure.is_connected() => {
                    let (feedback, asks_keyframe) = ingest.feedback(Instant::now());
                    metrics.rtc_keyframe_requests.inc_by(asks_keyframe.into());
                    metrics.rtc_lost.inc_by(ingest.take_lost());
                    feedback.iter().for_each(|packets| peer.secure.send_rtcp(packets));
                    peer.flush().await;
                }
                received = peer.receive() => match received? {
                    (Plain::Rtp(packet), at) => ingest.read_rtp(&packet, at),
                    (Plain::Rtcp(packets), at) => ingest.read_rtcp(&packets, at),
                    (Plain::Connected, _) => {}
                },
            }
            while let Some(batch) = ingest.next_batch() {
                self.card.count_published(batch.bytes().len(), metrics);
                publisher.write(Payload::Rtp(batch))?;
            }
        }
    }
}

/// Only a publisher that says so ends its stream. Any other may be back within the grace period.
pub(super) fn let_go(publisher: Publisher, why: &Failure) {
    if matches!(why, Failure::Closed) {
        publisher.finish();
    }
}
