//! Puts one track's packets in order, and tells where some were lost.

use std::collections::BTreeMap;

use super::wire::Packet;
use crate::{MILLISECOND, Micros};

/// A greater step of the numbers is a sender that counts anew (RFC 3550, appendix A.1).
const MAX_DROPOUT: i16 = 3000;
const MAX_MISORDER: i16 = 100;
/// How long, and behind how much, a datagram that was overtaken is waited for.
const REORDER_TIME: Micros = 200 * MILLISECOND;
const MAX_WAITING_BYTES: usize = 1 << 20;

#[derive(Default)]
pub(super) struct Sequence {
    /// Set for UDP.
    pub may_reorder: bool,
    /// The sender, and the number that is due from it, counted on past the wrap.
    next: Option<(u32, i64)>,
    waiting: BTreeMap<i64, (Micros, Vec<u8>)>,
    pub held: usize,
}

impl Sequence {
    /// The number is another payload's, in a count that it shares with this track.
    pub fn pass_over(&mut self, number: u16) {
        if let Some((_, next)) = self.next.as_mut().filter(|(_, next)| *next as u16 == number) {
            *next += 1;
        }
    }

    /// `packet` is read from `bytes`. `take` gets each packet that is due, and whether a loss lies before it.
    pub fn push(&mut self, packet: Packet<'_>, bytes: &[u8], arrival: Micros, mut take: impl FnMut(Packet<'_>, bool)) {
        let known = self.next.filter(|(ssrc, _)| *ssrc == packet.ssrc);
        let ahead = known.map(|(_, next)| (next, packet.sequence.wrapping_sub(next as u16) as i16));
        match (ahead, self.may_reorder) {
            (Some((next, ahead @ 1..MAX_DROPOUT)), true) => {
                self.held += bytes.len();
                let twin = self.waiting.insert(next + i64::from(ahead), (arrival, bytes.into()));
                self.held -= twin.map_or(0, |(_, bytes)| bytes.len());
            }
            (Some((_, ahead)), true) if (-MAX_MISORDER..0).contains(&ahead) => {}
            (Some((next, ahead @ 0..MAX_DROPOUT)), _) => {
                self.next = Some((packet.ssrc, next + i64::from(ahead) + 1));
                take(packet, ahead > 0);
            }
            _ => {
                self.release(Micros::MAX, &mut take);
                self.next = Some((packet.ssrc, i64::from(packet.sequence) + 1));
                take(packet, false);
            }
        }
        self.release(arrival - REORDER_TIME, &mut take);
    }

    /// Gives out the packets that are due, and gives up on those that one from before `deadline` waits for.
    pub fn release(&mut self, deadline: Micros, take: &mut impl FnMut(Packet<'_>, bool)) {
        while let (Some(first), Some((_, next))) = (self.waiting.first_entry(), &mut self.next) {
            let follows_loss = *first.key() > *next;
            if follows_loss && first.get().0 >= deadline && self.held < MAX_WAITING_BYTES {
                return;
            }
            let (number, (_, bytes)) = first.remove_entry();
            *next = (number + 1).max(*next);
            self.held -= bytes.len();
            if let Some(packet) = Packet::read(&bytes) {
                take(packet, follows_loss);
            }
        }
    }
}
