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
use weir_media::rtp::{Batch, BatchWriter, Codec, Kind, Layers, MAX_BATCH_PACKETS, Packet, SyncPoint, Tracks};

use super::{
    Rtcp, is_due,
    reception::{Arrival, Reception},
    sdp::{Agreement, Format, Simulcast},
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
/// A layer that has sent nothing for this long, while another has, is off.
const LAYER_PAUSE: Duration = Duration::from_secs(2);
/// Larger packets would not fit a viewer's path.
const MAX_PAYLOAD: usize = 1500;

struct OpenFrame {
    writer: BatchWriter,
    packets: usize,
    timestamp: u32,
    since: Instant,
}

/// The audio, or one layer of the video.
#[derive(Default)]
struct Track {
    reception: Option<Reception>,
    frame: Option<OpenFrame>,
    /// When its last picture came. Unset until its first keyframe, and again once it has paused.
    active_at: Option<Instant>,
    wants_keyframe: bool,
}

pub struct Ingest {
    formats: Vec<Format>,
    transport_cc: Option<u8>,
    simulcast: Option<Simulcast>,
    /// The layer of each SSRC. A sender names it only until it has had a report. SRTP bounds their number.
    layers: Vec<(u32, usize)>,
    codecs: Tracks,
    /// The audio, and then each layer.
    tracks: [Track; 1 + Layers::MAX],
    arrivals: Arrivals,
    ready: VecDeque<Batch>,
    lost: u64,
    keyframe_due: Instant,
    arrivals_due: Instant,
    report_due: Instant,
}

impl Ingest {
    /// How often [`Ingest::feedback`] should be called.
    pub const TICK: Duration = Duration::from_millis(10);

    pub fn new(agreement: &Agreement, now: Instant) -> Self {
        let mut codecs = Tracks::default();
        agreement.formats.iter().rev().for_each(|format| codecs.set(format.codec));
        Self {
            formats: agreement.formats.clone(),
            transport_cc: agreement.transport_cc,
            simulcast: agreement.simulcast.clone(),
            layers: Vec::new(),
            codecs,
            tracks: Default::default(),
            arrivals: Arrivals::default(),
            ready: VecDeque::new(),
            lost: 0,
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
        let Some(index) =
            (if codec.kind() == Kind::Video { self.layer_of(header).map(|layer| 1 + layer) } else { Some(0) })
        else {
            return;
        };
        let is_repair = payload_type != header.payload_type;
        let (sequence, payload) = match (is_repair, payload.split_first_chunk()) {
            (false, _) => (header.sequence_number, &payload[..]),
            (true, Some((original, rest))) => (u16::from_be_bytes(*original), rest),
            (true, None) => return,
        };
        let reception = &mut self.tracks[index].reception;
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
            Arrival::Newest if codec.kind() == Kind::Video => self.add_to_frame(index, codec, packet, now),
            Arrival::Newest | Arrival::Late => {
                let mut writer = BatchWriter::new(codec);
                writer.push(packet);
                self.finish(index, writer, now);
            }
        }
    }

    pub fn read_rtcp(&mut self, packets: &Rtcp, now: Instant) {
        for report in packets.iter().filter_map(|packet| packet.as_any().downcast_ref::<SenderReport>()) {
            for reception in self.receptions().filter(|reception| reception.ssrc == report.ssrc) {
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

    /// Of every layer at once, so that their keyframes stay in line for HLS.
    pub fn request_keyframe(&mut self) {
        self.tracks[1..].iter_mut().for_each(|track| track.wants_keyframe = track.reception.is_some());
    }

    /// The RTCP to send now, a datagram each, and whether it asks for a keyframe.
    pub fn feedback(&mut self, now: Instant) -> (Vec<Rtcp>, bool) {
        let mut packets = Vec::<Box<dyn rtcp::Packet>>::new();
        for index in 0..self.tracks.len() {
            if self.tracks[index].frame.as_ref().is_some_and(|frame| now >= frame.since + MAX_HOLD) {
                self.close_frame(index, now);
            }
            let Some(reception) = &mut self.tracks[index].reception else { continue };
            let media_ssrc = reception.ssrc;
            let nacks = nack_pairs_from_sequence_numbers(&reception.due_requests(now));
            let given_up = std::mem::take(&mut reception.given_up);
            self.lost += given_up;
            // Opus conceals a loss faster than it could be repaired.
            for nacks in nacks.chunks(128).filter(|_| index > 0) {
                packets.push(Box::new(TransportLayerNack { sender_ssrc: OWN_SSRC, media_ssrc, nacks: nacks.into() }));
            }
            if given_up > 0 && index > 0 {
                self.request_keyframe();
            }
        }
        let is_wanted = self.tracks.iter().any(|track| track.wants_keyframe);
        let asks_keyframe = is_wanted && is_due(&mut self.keyframe_due, KEYFRAME_INTERVAL, now);
        for track in self.tracks.iter_mut().filter(|_| asks_keyframe) {
            if let (true, Some(reception)) = (std::mem::take(&mut track.wants_keyframe), &track.reception) {
                packets.push(Box::new(PictureLossIndication { sender_ssrc: OWN_SSRC, media_ssrc: reception.ssrc }));
            }
        }
        let last_source = self.receptions().map(|reception| reception.ssrc).last();
        if let Some(media_ssrc) = last_source {
            if is_due(&mut self.arrivals_due, ARRIVALS_INTERVAL, now) {
                iter::from_fn(|| self.arrivals.report(OWN_SSRC, media_ssrc))
                    .for_each(|report| packets.push(Box::new(report)));
            }
            if is_due(&mut self.report_due, REPORT_INTERVAL, now) {
                let reports = self.receptions().map(|reception| reception.report(now)).collect();
                packets.push(Box::new(ReceiverReport { ssrc: OWN_SSRC, reports, ..Default::default() }));
            }
        }
        (packets.into_iter().map(|packet| vec![packet]).collect(), asks_keyframe)
    }

    fn receptions(&mut self) -> impl Iterator<Item = &mut Reception> {
        self.tracks.iter_mut().filter_map(|track| track.reception.as_mut())
    }

    /// `None` if the packet names a layer that was not agreed, or none.
    fn layer_of(&mut self, header: &rtp::Header) -> Option<usize> {
        let Some(simulcast) = &self.simulcast else { return Some(0) };
        if let Some((_, layer)) = self.layers.iter().find(|(ssrc, _)| *ssrc == header.ssrc) {
            return Some(*layer);
        }
        let rid =
            [Some(simulcast.rid_id), simulcast.repaired_rid_id].into_iter().find_map(|id| header.get_extension(id?))?;
        let layer = simulcast.rids.iter().position(|known| *known == rid)?;
        self.layers.push((header.ssrc, layer));
        Some(layer)
    }

    fn add_to_frame(&mut self, index: usize, codec: Codec, packet: Packet<'_>, now: Instant) {
        if self.codecs.video != Some(codec)
            || self.tracks[index].frame.as_ref().is_some_and(|frame| frame.timestamp != packet.timestamp)
        {
            self.close_frame(index, now);
            self.codecs.set(codec);
        }
        let open =
            || OpenFrame { writer: BatchWriter::new(codec), packets: 0, timestamp: packet.timestamp, since: now };
        let frame = self.tracks[index].frame.get_or_insert_with(open);
        frame.writer.push(packet);
        frame.packets += 1;
        if packet.marker || frame.packets == MAX_BATCH_PACKETS {
            self.close_frame(index, now);
        }
    }

    fn close_frame(&mut self, index: usize, now: Instant) {
        if let Some(frame) = self.tracks[index].frame.take() {
            self.finish(index, frame.writer, now);
        }
    }

    fn finish(&mut self, index: usize, writer: BatchWriter, now: Instant) {
        let is_layer = index > 0 && self.simulcast.is_some();
        if is_layer && !self.note_activity(index, &writer, now) {
            return;
        }
        let layers = (0..Layers::MAX).filter(|layer| self.tracks[1 + layer].active_at.is_some()).collect();
        let track = &mut self.tracks[index];
        let sync = track.reception.as_ref().and_then(|reception| reception.sync).map(|(sync, _)| sync);
        track.wants_keyframe &= !writer.has_keyframe();
        self.ready.push_back(writer.finish_layer(self.codecs, sync, index.saturating_sub(1), layers));
    }

    /// A browser pauses its upper layers when its own link or CPU is short. Returns whether this one is on.
    fn note_activity(&mut self, index: usize, writer: &BatchWriter, now: Instant) -> bool {
        let is_active = self.tracks[index].active_at.is_some();
        if writer.has_media() && (is_active || writer.has_keyframe()) {
            // Against its own frame before this one, so that a pause of all, as of a still screen, drops none.
            let before = self.tracks[index].active_at.replace(now);
            let has_paused = |time: &mut Instant| Some(*time + LAYER_PAUSE) < before;
            self.tracks.iter_mut().for_each(|track| _ = track.active_at.take_if(has_paused));
        }
        // The others' segments are cut where a layer joins, so they need a keyframe too.
        if writer.has_media() && !is_active {
            self.request_keyframe();
        }
        self.tracks[index].active_at.is_some()
    }
}
