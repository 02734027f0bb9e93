//! Gathers a video track's packets into pictures. The bitstream says where one begins, whatever markers and times say.

use std::mem;

use super::{clocks::Unit, wire::Packet};
use crate::{
    Codec, MAX_UNIT_BYTES, Micros,
    codec::{
        nal::{Role, role},
        slice,
    },
    rtp::joiner::Joiner,
};

/// A marker saves waiting for the next picture. It is believed after a keyframe and this many pictures had it right.
const PROVEN_PICTURES: usize = 8;

pub(super) struct Pictures {
    codec: Codec,
    joiner: Joiner,
    /// The timestamp and the arrival of the open picture.
    time: (u32, Micros),
    /// Set from a loss until the next picture that has its start.
    is_damaged: bool,
    follows_marker: bool,
    has_false_markers: bool,
    /// Counted from the first keyframe on.
    pictures: usize,
    idr_pictures: usize,
}

impl Pictures {
    pub fn new(codec: Codec, has_numbers: bool) -> Self {
        let mut joiner = Joiner::new(codec);
        joiner.has_numbers = has_numbers && codec == Codec::H265;
        Self {
            codec,
            joiner,
            time: (0, 0),
            is_damaged: true,
            follows_marker: false,
            has_false_markers: false,
            pictures: 0,
            idr_pictures: 0,
        }
    }

    pub fn held(&self) -> usize {
        self.joiner.held()
    }

    pub fn lose(&mut self) {
        self.joiner.clear();
        self.is_damaged = true;
        self.follows_marker = false;
    }

    pub fn push(&mut self, packet: Packet<'_>, arrival: Micros, out: &mut Vec<Unit>) {
        let is_later = packet.timestamp != self.time.0;
        if !self.codec.has_units() {
            if is_later {
                self.close(out);
            }
            if self.held() == 0 {
                if self.is_damaged && !begins_frame(self.codec, packet.payload) {
                    return;
                }
                self.time = (packet.timestamp, arrival);
            }
        } else if let Some(head) = self.joiner.peek(packet.payload) {
            self.joiner.end_unit();
            let is_first = slice::is_first(self.codec, &head);
            let goes_on = !is_first && matches!(role(self.codec, &head), Role::Keyframe | Role::Picture);
            self.has_false_markers |= goes_on && self.follows_marker;
            if is_first || is_later && !goes_on {
                self.close(out);
            }
            // Parameter sets may have any time.
            if self.joiner.first_slice().is_none() {
                self.time = (packet.timestamp, arrival);
            }
        }
        if self.joiner.push(packet.payload).is_none() || self.held() > MAX_UNIT_BYTES {
            return self.lose();
        }
        self.follows_marker = packet.marker && !self.joiner.is_inside_unit();
        let is_believed = !self.codec.has_units() || !self.has_false_markers && self.pictures >= PROVEN_PICTURES;
        if self.follows_marker && is_believed {
            self.close(out);
        }
    }

    /// The sender has stopped. Its last picture counts if it is marked as whole.
    pub fn finish(&mut self, out: &mut Vec<Unit>) {
        if self.follows_marker {
            self.close(out);
        }
    }

    fn close(&mut self, out: &mut Vec<Unit>) {
        let mut is_key = false;
        if self.codec.has_units() {
            let Some(first) = self.joiner.first_slice() else { return };
            if self.is_damaged && !slice::is_first(self.codec, first) {
                return self.joiner.clear();
            }
            self.idr_pictures += usize::from(role(self.codec, first) == Role::Keyframe);
            // Some cameras send no IDR picture after their first, and say in no other way where a decoder can start.
            is_key = self.idr_pictures < 2 && slice::is_intra(self.codec, first);
            self.pictures += usize::from(self.idr_pictures > 0 || is_key || self.pictures > 0);
        } else if self.held() == 0 {
            return;
        }
        let (timestamp, arrival) = self.time;
        let follows_loss = mem::take(&mut self.is_damaged);
        out.push(Unit { timestamp, arrival, data: self.joiner.take().into(), is_key, follows_loss });
    }
}

fn begins_frame(codec: Codec, payload: &[u8]) -> bool {
    payload.first().is_some_and(|descriptor| match codec {
        Codec::Vp8 => descriptor & 0x17 == 0x10,
        Codec::Vp9 => descriptor & 0x08 != 0,
        _ => descriptor & 0x80 == 0,
    })
}
