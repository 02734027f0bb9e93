//! A stream's batches in, one viewer's packets out.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use rtc::rtcp::{
    payload_feedbacks::{full_intra_request::FullIntraRequest, picture_loss_indication::PictureLossIndication},
    sender_report::SenderReport,
    source_description::{SdesType, SourceDescription, SourceDescriptionChunk, SourceDescriptionItem},
    transport_feedbacks::transport_layer_nack::TransportLayerNack,
};
use weir_media::rtp::{Batch, Kind, Packet, Tracks};

use super::{
    Rtcp, Secure, extend,
    ingest::is_due,
    sdp::{Agreement, Format},
};

pub(super) const CNAME: &str = "weir";
const REPORT_INTERVAL: Duration = Duration::from_secs(1);
/// Batches that can be sent again: about two seconds of video.
const HISTORY: usize = 96;
/// A viewer earns one resend for each packet that it is sent, so it can at most double its share.
const MAX_RESEND_CREDIT: u32 = 256;
/// Far from the wrap, which SRTP cannot see if the first packets are lost.
const FIRST_SEQUENCE: u64 = 1000;

pub(super) fn ssrc_of(kind: Kind) -> u32 {
    0x7765_6900 + kind as u32
}

/// How the source's numbers map to this viewer's.
#[derive(Clone, Copy)]
struct Splice {
    sequence_offset: u16,
    timestamp_offset: u32,
    /// Numbers below it went to other packets. Using one twice would break the encryption.
    floor: u64,
}

struct Track {
    format: Format,
    /// Unset while waiting for a keyframe.
    splice: Option<Splice>,
    /// Kept through a skip, since the source's clock goes on.
    timestamp_offset: Option<u32>,
    highest: u64,
    last: Option<(Instant, u32)>,
    history: VecDeque<Batch>,
    resend_credit: u32,
    packets: u32,
    octets: u32,
    report_due: Instant,
}

pub struct Egress {
    tracks: Vec<Track>,
}

impl Egress {
    pub fn new(agreement: &Agreement, now: Instant) -> Self {
        let track = |format: &Format| Track {
            format: *format,
            splice: None,
            timestamp_offset: None,
            highest: FIRST_SEQUENCE - 1,
            last: None,
            history: VecDeque::new(),
            resend_credit: 0,
            packets: 0,
            octets: 0,
            report_due: now,
        };
        Self { tracks: agreement.formats.iter().map(track).collect() }
    }

    /// Whether this connection can go on with a source that has these tracks.
    pub fn can_carry(&self, source: Tracks) -> bool {
        let pairs =
            || self.tracks.iter().filter_map(|track| Some((track.format.codec, source.of(track.format.codec.kind())?)));
        pairs().next().is_some() && pairs().all(|(agreed, source)| agreed.accepts(source))
    }

    pub fn awaits_keyframe(&self) -> bool {
        self.tracks.iter().any(|track| track.format.codec.kind() == Kind::Video && track.splice.is_none())
    }

    /// Goes on at the next keyframe, without a gap in the viewer's numbers.
    pub fn restart(&mut self, is_new_source: bool) {
        for track in &mut self.tracks {
            track.splice = None;
            track.history.clear();
            track.timestamp_offset.take_if(|_| is_new_source);
        }
    }

    /// Returns the bytes of media sent.
    pub fn send(&mut self, batch: &Batch, secure: &mut Secure, now: Instant) -> usize {
        let track = self.tracks.iter_mut().find(|track| track.format.codec.kind() == batch.kind);
        track.map_or(0, |track| track.send(batch, secure, now))
    }

    /// Returns the packets that were sent again, and whether the viewer wants a keyframe.
    pub fn read_rtcp(&mut self, packets: &Rtcp, secure: &mut Secure) -> (u64, bool) {
        let mut resent = 0;
        let mut wants_keyframe = false;
        for packet in packets.iter().map(|packet| packet.as_any()) {
            wants_keyframe |= packet.is::<PictureLossIndication>() || packet.is::<FullIntraRequest>();
            let Some(request) = packet.downcast_ref::<TransportLayerNack>() else { continue };
            for track in self.tracks.iter_mut().filter(|track| ssrc_of(track.format.codec.kind()) == request.media_ssrc)
            {
                let wanted = request.nacks.iter().flat_map(|pair| pair.packet_list());
                resent += wanted
                    .take(track.resend_credit as usize)
                    .filter(|sequence| track.resend(*sequence, secure))
                    .count() as u64;
            }
        }
        (resent, wants_keyframe)
    }
}

impl Track {
    fn send(&mut self, batch: &Batch, secure: &mut Secure, now: Instant) -> usize {
        let Some(first) = batch.packets().next() else { return 0 };
        if self.splice.is_none() && batch.has_keyframe {
            self.splice = Some(self.splice_at(first, now));
        }
        let Some(splice) = self.splice else { return 0 };
        // Encryption and the RTP header add less than this.
        secure.reserve(batch.bytes().len() * 9 / 8 + 64);
        let mut bytes = 0;
        for packet in batch.packets() {
            let Some((number, timestamp)) = self.emit(splice, packet, secure) else { continue };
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
            self.history.push_front(batch.clone());
        }
        if let Some(sync) = batch.sync.filter(|_| is_due(&mut self.report_due, REPORT_INTERVAL, now)) {
            let sync = sync.at(first.timestamp, batch.kind);
            secure.send_rtcp(&self.report(sync.ntp, sync.timestamp.wrapping_add(splice.timestamp_offset)));
        }
        bytes
    }

    fn splice_at(&mut self, first: Packet<'_>, now: Instant) -> Splice {
        let rate = f64::from(self.format.codec.kind().clock_rate());
        let resumed =
            |(then, timestamp): (Instant, u32)| timestamp.wrapping_add(((now - then).as_secs_f64() * rate) as u32 + 1);
        let timestamp_offset = *self
            .timestamp_offset
            .get_or_insert(self.last.map_or(0, |last| resumed(last).wrapping_sub(first.timestamp)));
        let floor = self.highest + 1;
        self.report_due = now;
        Splice { sequence_offset: (floor as u16).wrapping_sub(first.sequence), timestamp_offset, floor }
    }

    /// Returns the packet's number and timestamp, as the viewer gets them.
    fn emit(&self, splice: Splice, packet: Packet<'_>, secure: &mut Secure) -> Option<(u64, u32)> {
        let sequence = packet.sequence.wrapping_add(splice.sequence_offset);
        let timestamp = packet.timestamp.wrapping_add(splice.timestamp_offset);
        let number = Some(extend(sequence, self.highest)).filter(|number| *number >= splice.floor)?;
        secure.send_rtp(
            self.format.payload_type,
            ssrc_of(self.format.codec.kind()),
            Packet { sequence, timestamp, ..packet },
        );
        Some((number, timestamp))
    }

    /// A packet that never reached this node is forwarded when the publisher has sent it again.
    fn resend(&mut self, sequence: u16, secure: &mut Secure) -> bool {
        let Some(splice) = self.splice else { return false };
        self.resend_credit = self.resend_credit.saturating_sub(1);
        let original = sequence.wrapping_sub(splice.sequence_offset);
        let packet = self.history.iter().flat_map(Batch::packets).find(|packet| packet.sequence == original);
        packet.and_then(|packet| self.emit(splice, packet, secure)).is_some()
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
