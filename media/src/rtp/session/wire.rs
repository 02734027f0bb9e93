//! The headers of RTP, and the reports of RTCP.

use bytes::{Buf, BufMut};

use crate::{Micros, SECOND, rescale};

pub(super) const VERSION: u8 = 0x80;
pub(super) const HEADER_BYTES: usize = 12;
const SENDER_REPORT: u8 = 200;
const RECEIVER_REPORT: u8 = 201;
const SOURCE_DESCRIPTION: u8 = 202;
const GOODBYE: u8 = 203;
/// From 1900 to 1970.
const NTP_EPOCH_SECONDS: u64 = 2_208_988_800;

#[derive(Clone, Copy)]
pub(super) struct Packet<'a> {
    pub payload_type: u8,
    pub marker: bool,
    pub sequence: u16,
    pub timestamp: u32,
    pub ssrc: u32,
    pub payload: &'a [u8],
}

impl<'a> Packet<'a> {
    pub fn read(mut rest: &'a [u8]) -> Option<Self> {
        let flags = rest.try_get_u8().ok().filter(|flags| flags & 0xc0 == VERSION)?;
        let kind = rest.try_get_u8().ok()?;
        let sequence = rest.try_get_u16().ok()?;
        let timestamp = rest.try_get_u32().ok()?;
        let ssrc = rest.try_get_u32().ok()?;
        rest = rest.get(4 * usize::from(flags & 0x0f)..)?;
        if flags & 0x10 != 0 {
            let words = rest.try_get_u32().ok()? & 0xffff;
            rest = rest.get(4 * words as usize..)?;
        }
        // Some cameras flag padding that is not there.
        let padding = rest.last().filter(|_| flags & 0x20 != 0).map_or(0, |count| usize::from(*count));
        let payload = &rest[..rest.len().checked_sub(padding).unwrap_or(rest.len())];
        Some(Self { payload_type: kind & 0x7f, marker: kind & 0x80 != 0, sequence, timestamp, ssrc, payload })
    }
}

/// RTCP is told from RTP by its type (RFC 5761), on whichever channel it comes.
pub(super) fn is_rtcp(packet: &[u8]) -> bool {
    matches!(packet, [_, 192..=223, ..])
}

/// One moment on both the sender's wall clock and a track's clock.
#[derive(Clone, Copy)]
pub(super) struct Report {
    pub wall: Micros,
    pub timestamp: u32,
}

impl Report {
    /// The first sender report of a compound packet, unless its sender has no wall clock.
    pub fn read(mut rest: &[u8]) -> Option<Self> {
        while let [_, kind, high, low, ..] = *rest {
            if kind == SENDER_REPORT {
                let mut fields = rest.get(8..20)?;
                let ntp = Some(fields.get_u64()).filter(|ntp| *ntp != 0)?;
                return Some(Self { wall: rescale((ntp >> 8) as i64, 1 << 24, SECOND), timestamp: fields.get_u32() });
            }
            rest = rest.get(4 + 4 * usize::from(u16::from_be_bytes([high, low]))..)?;
        }
        None
    }
}

/// `date` counts from 1970, and `sent` is the packets and their payloads' bytes so far.
pub(super) fn sender_report(ssrc: u32, date: Micros, timestamp: u32, sent: [u32; 2]) -> Vec<u8> {
    let mut report = vec![VERSION, SENDER_REPORT, 0, 6];
    report.put_u32(ssrc);
    report.put_u32((date.div_euclid(SECOND) as u64).wrapping_add(NTP_EPOCH_SECONDS) as u32);
    report.put_u32(((date.rem_euclid(SECOND) << 32) / SECOND) as u32);
    [timestamp, sent[0], sent[1]].into_iter().for_each(|field| report.put_u32(field));
    with_name(report, ssrc)
}

/// It says only that the receiver is there, which is all that cameras read in it.
pub fn receiver_report(ssrc: u32) -> Vec<u8> {
    with_name([[VERSION, RECEIVER_REPORT, 0, 1], ssrc.to_be_bytes()].concat(), ssrc)
}

pub(super) fn goodbye(ssrc: u32) -> Vec<u8> {
    [[VERSION | 1, GOODBYE, 0, 1], ssrc.to_be_bytes()].concat()
}

/// Receivers keep those tracks in step that have the same canonical name.
fn with_name(mut report: Vec<u8>, ssrc: u32) -> Vec<u8> {
    report.put_slice(&[VERSION | 1, SOURCE_DESCRIPTION, 0, 3]);
    report.put_u32(ssrc);
    report.put_slice(b"\x01\x04weir\0\0");
    report
}
