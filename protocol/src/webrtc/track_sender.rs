//! One track of one viewer. It has one SSRC and unbroken numbers, whichever source or layer its packets are from.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use rtc::rtcp::{
    sender_report::SenderReport,
    source_description::{SdesType, SourceDescription, SourceDescriptionChunk, SourceDescriptionItem},
    transport_feedbacks::transport_layer_nack::TransportLayerNack,
};
use weir_media::rtp::{Batch, Codec, Kind, Packet, vp8_data};

use super::{
    Outgoing, Rtcp, Secure,
    bandwidth::Estimator,
    extend, is_due,
    sdp::{Agreement, CNAME, Format, REPAIR_SSRC, ssrc_of},
};

const REPORT_INTERVAL: Duration = Duration::from_secs(1);
/// Batches that can be sent again: about two seconds of video.
const HISTORY: usize = 96;
/// A viewer earns one resend for each packet that it is sent, so it can at most double its share.
const MAX_RESEND_CREDIT: u32 = 256;
/// Far from the wrap, which SRTP cannot see if the first packets are lost.
const FIRST_SEQUENCE: u64 = 1000;

/// How the source's numbers map to this viewer's.
#[derive(Clone, Copy)]
struct Splice {
    sequence_offset: u16,
    /// Numbers below it went to other packets. Using one twice would break the encryption.
    floor: u64,
}

/// What a viewer that reports arrivals has agreed to. A packet that is sent again needs a new number for that, and so
/// an SSRC of its own.
pub(super) struct Feedback {
    pub estimator: Estimator,
    extension: u8,
    repair_type: u8,
    repair_sequence: u16,
}

pub(super) struct TrackSender {
    pub format: Format,
    pub feedback: Option<Box<Feedback>>,
    orientation: Option<u8>,
    /// Unset while waiting for a keyframe.
    splice: Option<Splice>,
    /// Unset until the next packet, whose timestamp then follows the last by the time that has passed.
    timestamp_offset: Option<u32>,
    highest: u64,
    last: Option<(Instant, u32)>,
    /// With the offset that each was sent with.
    history: VecDeque<(Batch, u32)>,
    resend_credit: u32,
    packets: u32,
    octets: u32,
    report_due: Instant,
}

impl TrackSender {
    pub fn new(format: Format, agreement: &Agreement, now: Instant) -> Self {
        let feedback = agreement.transport_cc.zip(format.rtx).map(|(extension, repair_type)| {
            Box::new(Feedback {
                estimator: Estimator::new(now),
                extension,
                repair_type,
                repair_sequence: FIRST_SEQUENCE as u16,
            })
        });
        Self {
            format,
            feedback,
            orientation: agreement.orientation,
            splice: None,
            timestamp_offset: None,
            highest: FIRST_SEQUENCE - 1,
            last: None,
            history: VecDeque::new(),
            resend_credit: 0,
            packets: 0,
            octets: 0,
            report_due: now,
        }
    }

    /// Goes on at the next keyframe, without a gap in the viewer's numbers.
    pub fn restart(&mut self) {
        self.splice = None;
        self.history.clear();
    }

    /// The next batch is on another clock.
    pub fn retime(&mut self) {
        self.timestamp_offset = None;
    }

    /// Returns the bytes of media sent. `is_live` tells that the batch's timestamps may be tied to its source's clock.
    pub fn send(&mut self, batch: &Batch, is_live: bool, secure: &mut Secure, now: Instant) -> usize {
        let Some(first) = batch.packets().next() else { return 0 };
        if self.splice.is_none() && batch.has_keyframe {
            let floor = self.highest + 1;
            self.splice = Some(Splice { sequence_offset: (floor as u16).wrapping_sub(first.sequence), floor });
            self.report_due = now;
        }
        let Some(splice) = self.splice else { return 0 };
        let offset = self.timestamp_offset(first.timestamp, now);
        // Encryption and the RTP header add less than this.
        secure.reserve(batch.bytes().len() * 9 / 8 + 64);
        let mut bytes = 0;
        for packet in batch.packets() {
            let sequence = packet.sequence.wrapping_add(splice.sequence_offset);
            let timestamp = packet.timestamp.wrapping_add(offset);
            let Some(number) = Some(extend(sequence, self.highest)).filter(|number| *number >= splice.floor) else {
                continue;
            };
            self.emit(batch, Packet { sequence, timestamp, ..packet }, false, secure, now);
            if number > self.highest {
                self.highest = number;
                self.last = Some((now, timestamp));
            }
            self.resend_credit = MAX_RESEND_CREDIT.min(self.resend_credit + 1);
            self.packets = self.packets.wrapping_add(1);
            bytes += packet.payload.len();
        }
        self.octets = self.octets.wrapping_add(bytes as u32);
        if batch.kind == Kind::Video {
            self.history.truncate(HISTORY - 1);
            self.history.push_front((batch.clone(), offset));
        }
        if let Some(sync) = batch.sync.filter(|_| is_live && is_due(&mut self.report_due, REPORT_INTERVAL, now)) {
            let sync = sync.at(first.timestamp, batch.kind);
            secure.send_rtcp(&self.report(sync.ntp, sync.timestamp.wrapping_add(offset)));
        }
        bytes
    }

    /// Returns how many were sent. One that never reached this node is forwarded when the publisher has sent it again.
    pub fn resend(&mut self, request: &TransportLayerNack, secure: &mut Secure, now: Instant) -> u64 {
        let Some(splice) = self.splice.filter(|_| request.media_ssrc == ssrc_of(self.format.codec.kind())) else {
            return 0;
        };
        let mut count = 0;
        for sequence in request.nacks.iter().flat_map(|pair| pair.packet_list()).take(self.resend_credit as usize) {
            self.resend_credit -= 1;
            let is_wanted = |packet: &Packet<'_>| packet.sequence == sequence.wrapping_sub(splice.sequence_offset);
            let found = self.history.iter().find(|(batch, _)| batch.packets().any(|packet| is_wanted(&packet)));
            let Some((batch, offset)) = found.filter(|_| extend(sequence, self.highest) >= splice.floor).cloned()
            else {
                continue;
            };
            for packet in batch.packets().filter(is_wanted).take(1) {
                let timestamp = packet.timestamp.wrapping_add(offset);
                self.emit(&batch, Packet { sequence, timestamp, ..packet }, true, secure, now);
                count += 1;
            }
        }
        count
    }

    /// Sends a packet that only takes up room on the link.
    pub fn pad(&mut self, secure: &mut Secure, now: Instant) {
        let Some((feedback, (_, timestamp))) = self.feedback.as_mut().zip(self.last) else { return };
        let (outgoing, sequence) = feedback.next_repair();
        let packet = Packet { sequence, timestamp, marker: false, payload: &[] };
        feedback.send(Outgoing { padding: u8::MAX, ..outgoing }, packet, secure, now);
    }

    fn timestamp_offset(&mut self, first: u32, now: Instant) -> u32 {
        let rate = f64::from(self.format.codec.kind().clock_rate());
        let resumed = |(then, timestamp): (Instant, u32)| {
            timestamp.wrapping_add((((now - then).as_secs_f64() * rate) as u32).max(1))
        };
        *self.timestamp_offset.get_or_insert_with(|| self.last.map_or(0, |last| resumed(last).wrapping_sub(first)))
    }

    fn emit(&mut self, batch: &Batch, mut packet: Packet<'_>, is_repair: bool, secure: &mut Secure, now: Instant) {
        let [high, low] = packet.sequence.to_be_bytes();
        let mut prefix = [high, low, 0];
        let mut end = 2;
        // Each layer of VP8 counts its own pictures. Without those numbers, a receiver goes by the packets'.
        if self.format.codec == Codec::Vp8
            && batch.layers.is_layered()
            && let Some(data) = vp8_data(packet.payload)
        {
            prefix[2] = packet.payload[0] & 0x7f;
            packet.payload = data;
            end = 3;
        }
        // A receiver reads it from a picture's last packet, and takes one without it for upright.
        let is_turned = batch.rotation != 0 && packet.marker;
        let orientation = self.orientation.filter(|_| is_turned).map(|id| (id, (batch.rotation / 90) as u8));
        let own = Outgoing {
            orientation,
            payload_type: self.format.payload_type,
            ssrc: ssrc_of(batch.kind),
            prefix: &prefix[2..end],
            ..Outgoing::default()
        };
        match &mut self.feedback {
            Some(feedback) if is_repair => {
                let (outgoing, sequence) = feedback.next_repair();
                feedback.send(
                    Outgoing { prefix: &prefix[..end], orientation, ..outgoing },
                    Packet { sequence, ..packet },
                    secure,
                    now,
                );
            }
            Some(feedback) => feedback.send(own, packet, secure, now),
            None => _ = secure.send_rtp(own, packet),
        }
    }

    /// The publisher's own clock is passed on, so that the tracks line up as they were captured.
    fn report(&self, ntp_time: u64, rtp_time: u32) -> Rtcp {
        let ssrc = ssrc_of(self.format.codec.kind());
        let name = SourceDescriptionItem { sdes_type: SdesType::SdesCname, text: CNAME.into() };
        vec![
            Box::new(SenderReport {
                ssrc,
                ntp_time,
                rtp_time,
                packet_count: self.packets,
                octet_count: self.octets,
                ..Default::default()
            }),
            Box::new(SourceDescription { chunks: vec![SourceDescriptionChunk { source: ssrc, items: vec![name] }] }),
        ]
    }
}

impl Feedback {
    fn next_repair(&mut self) -> (Outgoing<'static>, u16) {
        self.repair_sequence = self.repair_sequence.wrapping_add(1);
        (Outgoing { payload_type: self.repair_type, ssrc: REPAIR_SSRC, ..Outgoing::default() }, self.repair_sequence)
    }

    fn send(&mut self, outgoing: Outgoing<'_>, packet: Packet<'_>, secure: &mut Secure, now: Instant) {
        let transport_number = Some((self.extension, self.estimator.next_number()));
        self.estimator.note_sent(secure.send_rtp(Outgoing { transport_number, ..outgoing }, packet), now);
    }
}
