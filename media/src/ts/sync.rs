//! Finds the packets in bytes that are cut anywhere.

use std::{convert::Infallible, mem};

use super::{PACKET_SIZE, SYNC_BYTE};

/// From one packet to the next: bare, with a camcorder's time code before each, or with DVB's parity bytes after.
const STRIDES: [usize; 3] = [PACKET_SIZE, 192, 204];

#[derive(Clone, Default)]
pub(super) struct PacketFinder {
    rest: Vec<u8>,
    /// Unset while the packets are not found.
    stride: Option<usize>,
    to_skip: usize,
    /// The bytes since the last packet.
    pub junk: usize,
}

impl PacketFinder {
    /// One sync byte may be chance, so finding the packets takes three in a row. If `is_eager`, fewer will do where the
    /// input ends.
    pub fn push<E>(
        &mut self,
        bytes: &[u8],
        is_eager: bool,
        mut take: impl FnMut(&[u8; PACKET_SIZE]) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut joined = mem::take(&mut self.rest);
        if !joined.is_empty() {
            joined.extend_from_slice(bytes);
        }
        let mut rest = if joined.is_empty() { bytes } else { &joined };
        loop {
            let skipped = self.to_skip.min(rest.len());
            rest = &rest[skipped..];
            self.to_skip -= skipped;
            let Some(packet) = rest.first_chunk::<PACKET_SIZE>() else { break };
            let repeats = |stride: &usize| {
                [1, 2].iter().all(|count| rest.get(count * stride).is_none_or(|byte| *byte == SYNC_BYTE))
            };
            let stride =
                if packet[0] == SYNC_BYTE { self.stride.or_else(|| STRIDES.into_iter().find(repeats)) } else { None };
            if self.stride.is_none() && !is_eager && stride.is_some_and(|stride| rest.len() <= 2 * stride) {
                break;
            }
            self.stride = stride;
            self.to_skip = stride.unwrap_or(1);
            self.junk = if stride.is_some() { 0 } else { self.junk.saturating_add(1) };
            if stride.is_some() {
                take(packet)?;
            }
        }
        self.rest = rest.to_vec();
        Ok(())
    }
}

/// The bare packets in a piece of a file.
pub(crate) fn packets_in(bytes: &[u8]) -> Vec<u8> {
    let mut packets = Vec::with_capacity(bytes.len());
    let Ok(()) = PacketFinder::default().push(bytes, false, |packet| {
        packets.extend_from_slice(packet);
        Ok::<_, Infallible>(())
    });
    packets
}
