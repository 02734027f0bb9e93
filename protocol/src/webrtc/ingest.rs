//! A publisher's packets in, batches and feedback out.

use std::{
    collections::VecDeque,
    iter,
    time::{Duration, Instant},
};

use rtc::{
    rtcp::{
        self,
        payload_feedbacks::picture_loss_indication::PictureLossIndication,
        receiver_report::ReceiverReport,
        sender_report::SenderReport,
        transport_feedbacks::transport_layer_nack::{TransportLayerNack, nack_pairs_from_sequence_numbers},
    },
    rtp,
};
use weir_media::rtp::{Batch, BatchWriter, Codec, Kind, MAX_BATCH_PACKETS, Packet, SyncPoint, Tracks};

use super::{
    Rtcp,
    reception::{Arrival, Reception},
    sdp::{Agreement, Format},
    twcc::Arrivals,
};

const OWN_SSRC: u32 = 1;
/// However many viewers join, the publisher is asked no more often than this.
const KEYFRAME_INTERVAL: Duration = Duration::from_millis(500);
const ARRIVALS_INTERVAL: Duration = Duration::from_millis(50);
const REPORT_INTERVAL: Duration = Duration::from_secs(1);
// A frame cannot be decoded before its last packet, so holding the others until then delays nothing,
// and lets each viewer get them in one system call. This bounds the wait.
const MAX_HOLD: Duration = Duration::from_millis(25);
/// Larger packets would not fit a viewer's path.
const MAX_PAYLOAD: usize = 1500;

struct OpenFrame {
    writer: BatchWriter,
    packets: usize,
    timestamp: u32,
    since: Instant,
}

pub struct Ingest {
    formats: Vec<Format>,
    transport_cc: Option<u8>,
    tracks: Tracks,
    /// By kind.
    receptions: [Option<Reception>; 2],
    arrivals: Arrivals,
    frame: Option<OpenFrame>,
    ready: VecDeque<Batch>,
    lost: u64,
    wants_keyframe: bool,
    keyframe_due: Instant,
    arrivals_due: Instant,
    report_due: Instant,
}

impl Ingest {
    /// How often [`Ingest::feedback`] should be called.
    pub const TICK: Duration = Duration::from_millis(10);

    pub fn new(agreement: &Agreement, now: Instant) -> Self {
        let mut tracks = Tracks::default();
        agreement.formats.iter().rev().for_each(|format| tracks.set(format.codec));
        Self {
            formats: agreement.formats.clone(),
            transport_cc: agreement.transport_cc,
            tracks,
            receptions: [None, None],
            arrivals: Arrivals::default(),
            frame: None,
            ready: VecDeque::new(),
            lost: 0,
            wants_keyframe: false,
            keyframe_due: now,
            arrivals_due: now,
            report_due: now,
        }
    }

    pub fn read_rtp(&mut self, rtp::Packet { header, payload }: &rtp::Packet, now: Instant) {
        if let Some(&[high, low, ..]) = self.transport_cc.and_then(|id| header.get_extension(id)).as_deref() {
            self.arrivals.record(u16::from_be_bytes([high, low]), now);
        }
        let is_of =
            |format: &&Format| format.payload_type == header.payload_type || format.rtx == Some(header.payload_type);
        let Some(&Format { codec, payload_type, .. }) =
            self.formats.iter().find(is_of).filter(|_| payload.len() <= MAX_PAYLOAD)
        else {
            return;
        };
        let is_repair = payload_type != header.payload_type;
        let (sequence, payload) = match (is_repair, payload.split_first_chunk()) {
            (false, _) => (header.sequence_number, &payload[..]),
            (true, Some((original, rest))) => (u16::from_be_bytes(*original), rest),
            (true, None) => return,
        };
        let reception = &mut self.receptions[codec.kind() as usize];
        // Padding that probes the path may come first, from a source of its own.
        if reception.is_none() && !is_repair && !payload.is_empty() {
            *reception = Some(Reception::new(codec.kind(), header.ssrc, sequence));
        }
        let Some(reception) = reception.as_mut().filter(|reception| is_repair || reception.ssrc == header.ssrc) else {
            return;
        };
        let packet = Packet { sequence, timestamp: header.timestamp, marker: header.marker, payload };
        match reception.arrive(sequence, header.timestamp, is_repair, now) {
            Arrival::Repeat => {}
            Arrival::Newest if codec.kind() == Kind::Video => self.add_to_frame(codec, packet, now),
            Arrival::Newest | Arrival::Late => {
                let mut writer = BatchWriter::new(codec);
                writer.push(packet);
                self.finish(writer, codec.kind());
            }
        }
    }

    pub fn read_rtcp(&mut self, packets: &Rtcp, now: Instant) {
        for report in packets.iter().filter_map(|packet| packet.as_any().downcast_ref::<SenderReport>()) {
            for reception in self.receptions.iter_mut().flatten().filter(|reception| reception.ssrc == report.ssrc) {
                reception.sync = Some((SyncPoint { ntp: report.ntp_time, timestamp: report.rtp_time }, now));
            }
        }
    }

    pub fn next_batch(&mut self) -> Option<Batch> {
        self.ready.pop_front()
    }

    /// The packets that were given up since the last call.
    pub fn take_lost(&mut self) -> u64 {
        std::mem::take(&mut self.lost)
    }

    pub fn request_keyframe(&mut self) {
        self.wants_keyframe = true;
    }

    /// The RTCP to send now, a datagram each, and whether it asks for a keyframe.
    pub fn feedback(&mut self, now: Instant) -> (Vec<Rtcp>, bool) {
        if self.frame.as_ref().is_some_and(|frame| now >= frame.since + MAX_HOLD) {
            self.close_frame();
        }
        let mut packets = Vec::<Box<dyn rtcp::Packet>>::new();
        let mut asks_keyframe = false;
        let [audio, video] = &mut self.receptions;
        // Opus conceals a loss faster than it could be repaired.
        audio.iter_mut().for_each(|audio| drop(audio.due_requests(now)));
        if let Some(video) = video {
            let nacks = nack_pairs_from_sequence_numbers(&video.due_requests(now));
            let media_ssrc = video.ssrc;
            for nacks in nacks.chunks(128) {
                packets.push(Box::new(TransportLayerNack { sender_ssrc: OWN_SSRC, media_ssrc, nacks: nacks.into() }));
            }
            self.wants_keyframe |= video.given_up > 0;
            asks_keyframe = self.wants_keyframe && is_due(&mut self.keyframe_due, KEYFRAME_INTERVAL, now);
            if asks_keyframe {
                self.wants_keyframe = false;
                packets.push(Box::new(PictureLossIndication { sender_ssrc: OWN_SSRC, media_ssrc }));
            }
        }
        self.lost += self.receptions.iter_mut().flatten().map(|track| std::mem::take(&mut track.given_up)).sum::<u64>();
        if let Some(media_ssrc) = self.receptions.iter().flatten().map(|reception| reception.ssrc).next_back() {
            if is_due(&mut self.arrivals_due, ARRIVALS_INTERVAL, now) {
                iter::from_fn(|| self.arrivals.report(OWN_SSRC, media_ssrc))
                    .for_each(|report| packets.push(Box::new(report)));
            }
            if is_due(&mut self.report_due, REPORT_INTERVAL, now) {
                let reports = self.receptions.iter_mut().flatten().map(|reception| reception.report(now)).collect();
                packets.push(Box::new(ReceiverReport { ssrc: OWN_SSRC, reports, ..Default::default() }));
            }
        }
        (packets.into_iter().map(|packet| vec![packet]).collect(), asks_keyframe)
    }

    fn add_to_frame(&mut self, codec: Codec, packet: Packet<'_>, now: Instant) {
        if self.tracks.video != Some(codec)
            || self.frame.as_ref().is_some_and(|frame| frame.timestamp != packet.timestamp)
        {
            self.close_frame();
            self.tracks.set(codec);
        }
        let open =
            || OpenFrame { writer: BatchWriter::new(codec), packets: 0, timestamp: packet.timestamp, since: now };
        let frame = self.frame.get_or_insert_with(open);
        frame.writer.push(packet);
        frame.packets += 1;
        if packet.marker || frame.packets == MAX_BATCH_PACKETS {
            self.close_frame();
        }
    }

    fn close_frame(&mut self) {
        if let Some(frame) = self.frame.take() {
            self.finish(frame.writer, Kind::Video);
        }
    }

    fn finish(&mut self, writer: BatchWriter, kind: Kind) {
        let sync = self.receptions[kind as usize].as_ref().and_then(|reception| reception.sync);
        let batch = writer.finish(self.tracks, sync.map(|(sync, _)| sync));
        self.wants_keyframe &= !(batch.has_keyframe && kind == Kind::Video);
        self.ready.push_back(batch);
    }
}

pub(super) fn is_due(due: &mut Instant, interval: Duration, now: Instant) -> bool {
    let is_due = now >= *due;
    if is_due {
        *due = now + interval;
    }
    is_due
}
