//! From datagrams to frames.

use std::{
    collections::BTreeMap,
    net::SocketAddr,
    time::{Duration, Instant},
};

use weir_media::{Demuxer, MediaError, TrackAssembler, ts::TsDemuxer};

use super::{RTP_HEADER_BYTES, RTP_VERSION};

/// Two senders' packets would mix, so a second one is heard only when the first has been silent for this long.
const SENDER_SILENCE: Duration = Duration::from_millis(500);
/// How long an RTP packet that others have overtaken is waited for.
const REORDER_WAIT: Duration = Duration::from_millis(100);
const MAX_EARLY_BYTES: usize = 1 << 20;
/// A sequence number that is further back than this belongs to a sender that has started anew.
const MAX_MISORDER: i16 = 1000;

pub struct Receiver {
    demuxer: TsDemuxer,
    /// Its address, and when it was last heard.
    sender: Option<(SocketAddr, Instant)>,
    has_had_bare: bool,
    /// That of the last datagram, if that looked like RTP.
    last_ssrc: Option<u32>,
    /// The SSRC, and the sequence number that is due, counted on past its wrap.
    next: Option<(u32, i64)>,
    /// Packets that wait for an earlier one, with the times of their arrival.
    early: BTreeMap<i64, (Instant, Vec<u8>)>,
    early_bytes: usize,
}

struct RtpPacket<'a> {
    ssrc: u32,
    sequence: u16,
    payload: &'a [u8],
}

impl Receiver {
    pub fn new(program: Option<u16>) -> Self {
        let mut demuxer = TsDemuxer::default();
        demuxer.choose_program(program);
        demuxer.expect_loss();
        Self {
            demuxer,
            sender: None,
            has_had_bare: false,
            last_ssrc: None,
            next: None,
            early: BTreeMap::new(),
            early_bytes: 0,
        }
    }

    /// The bytes of media that it keeps.
    pub fn held(&self) -> usize {
        self.early_bytes + self.early.len() * size_of::<(i64, Instant, Vec<u8>)>() + self.demuxer.held()
    }

    /// After a loss, video goes on at its next keyframe.
    pub fn receive(
        &mut self,
        datagram: &[u8],
        from: SocketAddr,
        now: Instant,
        assembler: &mut TrackAssembler,
    ) -> Result<(), MediaError> {
        if !self.has_had_bare && is_rtcp(datagram) {
            return Ok(());
        }
        match self.sender {
            Some((sender, heard)) if sender != from && now < heard + SENDER_SILENCE => return Ok(()),
            Some((sender, _)) if sender != from => {
                self.has_had_bare = false;
                self.start_anew(assembler);
            }
            _ => {}
        }
        self.sender = Some((from, now));
        let packet = RtpPacket::parse(datagram);
        let before = std::mem::replace(&mut self.last_ssrc, packet.as_ref().map(|packet| packet.ssrc));
        // ffmpeg cuts bare MPEG-TS anywhere, so one such datagram may look like RTP by chance.
        let is_credible = |packet: &RtpPacket<'_>| {
            !self.has_had_bare || [before, self.next.map(|(ssrc, _)| ssrc)].contains(&Some(packet.ssrc))
        };
        let Some(RtpPacket { ssrc, sequence, payload }) = packet.filter(is_credible) else {
            self.has_had_bare = true;
            return self.demuxer.push(datagram, assembler);
        };
        let step = |next: i64| sequence.wrapping_sub(next as u16) as i16;
        if self.next.is_some_and(|(known, next)| known != ssrc || step(next) < -MAX_MISORDER) {
            self.start_anew(assembler);
        }
        let (_, next) = *self.next.get_or_insert((ssrc, sequence.into()));
        let number = next + i64::from(step(next));
        if number >= next && !self.early.contains_key(&number) {
            self.early_bytes += payload.len();
            self.early.insert(number, (now, payload.into()));
        }
        self.release(now, assembler)
    }

    fn release(&mut self, now: Instant, assembler: &mut TrackAssembler) -> Result<(), MediaError> {
        while let (Some((ssrc, next)), Some(first)) = (self.next, self.early.first_entry()) {
            let is_due = *first.key() == next;
            if !is_due && now < first.get().0 + REORDER_WAIT && self.early_bytes <= MAX_EARLY_BYTES {
                break;
            }
            let (number, (_, payload)) = first.remove_entry();
            self.early_bytes -= payload.len();
            self.next = Some((ssrc, number + 1));
            if !is_due {
                self.demuxer.lose(assembler);
            }
            self.demuxer.push(&payload, assembler)?;
        }
        Ok(())
    }

    fn start_anew(&mut self, assembler: &mut TrackAssembler) {
        self.next = None;
        self.early.clear();
        self.early_bytes = 0;
        self.demuxer.lose(assembler);
    }
}

/// A sender's reports may come to the same port.
fn is_rtcp(datagram: &[u8]) -> bool {
    matches!(*datagram, [0x80..=0xbf, 200..=204, high, low, ..]
        if datagram.len() < weir_media::ts::PACKET_SIZE && 4 * usize::from(u16::from_be_bytes([high, low])) < datagram.len())
}

impl<'a> RtpPacket<'a> {
    /// `None` unless whole packets of MPEG-TS follow the header.
    fn parse(datagram: &'a [u8]) -> Option<Self> {
        const PADDED: u8 = 0x20;
        const EXTENDED: u8 = 0x10;
        let (header, rest) = datagram.split_first_chunk::<RTP_HEADER_BYTES>()?;
        let [flags, _, high, low, _, _, _, _, ssrc @ ..] = *header;
        let mut payload = rest.get(4 * usize::from(flags & 0xf)..).filter(|_| flags >> 6 == RTP_VERSION)?;
        if flags & EXTENDED != 0 {
            let [_, _, high, low] = *payload.first_chunk()?;
            payload = payload.get(4 + 4 * usize::from(u16::from_be_bytes([high, low]))..)?;
        }
        if flags & PADDED != 0 {
            payload = &payload[..payload.len().checked_sub((*payload.last()?).into())?];
        }
        let holds_packets = |size| payload.len() % size == 0 && payload.iter().step_by(size).all(|byte| *byte == 0x47);
        (!payload.is_empty() && [188, 204].into_iter().any(holds_packets)).then(|| Self {
            ssrc: u32::from_be_bytes(ssrc),
            sequence: u16::from_be_bytes([high, low]),
            payload,
        })
    }
}
