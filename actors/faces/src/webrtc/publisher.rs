//! From a peer into its stream.

use std::{future::poll_fn, time::Instant};

use tokio::time::{Interval, MissedTickBehavior, interval};
use weir_core::{
    CloseReason, Publisher,
    publisher::{Input, Source},
};
use weir_protocol::{
    Payload,
    webrtc::{Ingest, Plain, sdp::Agreement},
};

use super::{call::Call, metrics::RtcMetrics, mux::IceEndpoint, peer::Peer};

pub(super) async fn publish(
    call: &Call,
    publisher: &mut Publisher,
    endpoint: IceEndpoint,
    agreement: &Agreement,
) -> CloseReason {
    let mut ticks = interval(Ingest::TICK);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut source = RtpSource {
        peer: call.connect(endpoint, agreement),
        ingest: Ingest::new(agreement, Instant::now()),
        ticks,
        metrics: &call.mux.metrics,
    };
    publisher.run(&call.session, &mut source).await
}

struct RtpSource<'a> {
    peer: Peer,
    ingest: Ingest,
    ticks: Interval,
    metrics: &'a RtcMetrics,
}

impl Source for RtpSource<'_> {
    async fn read(&mut self, input: &mut Input) -> Result<(), CloseReason> {
        let Self { peer, ingest, ticks, metrics } = self;
        tokio::select! {
            biased;
            () = input.keyframe_wanted() => ingest.request_keyframe(),
            _ = ticks.tick(), if peer.secure.is_connected() => {
                let (feedback, asks_keyframe) = ingest.feedback(Instant::now());
                metrics.keyframe_requests.inc_by(asks_keyframe.into());
                metrics.lost.inc_by(ingest.take_lost());
                feedback.iter().for_each(|packets| peer.secure.send_rtcp(packets));
                peer.send_now();
            }
            received = poll_fn(|cx| peer.poll_receive(cx)) => match received? {
                (Plain::Rtp(packet), at) => ingest.read_rtp(&packet, at),
                (Plain::Rtcp(packets), at) => ingest.read_rtcp(&packets, at),
                (Plain::Connected, _) => {}
            },
        }
        while let Some(batch) = ingest.next_batch() {
            input.push(Payload::Rtp(batch));
        }
        Ok(())
    }
}
