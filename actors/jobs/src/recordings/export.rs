//! A recording as one MP4. Only its index is kept, and any range of the rest is made from the segments when it is read.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use weir_media::mp4::Chunk;
use weir_protocol::{Instance, recordings::Head};

use crate::store::FileCharge;

/// Files that are decoded together, and what they become.
pub(super) struct Piece {
    pub head: Arc<Head>,
    pub holder: Option<Instance>,
    pub files: Range<u64>,
    pub chunk: Chunk,
}

pub(super) struct Export {
    /// Two exports with the same one have the same bytes.
    pub tag: String,
    pub header: Vec<Bytes>,
    pub header_bytes: u64,
    pub pieces: Vec<Piece>,
    pub _charge: FileCharge,
}

impl Export {
    pub fn length(&self) -> u64 {
        self.header_bytes + self.pieces.last().map_or(0, |last| last.chunk.end)
    }

    /// The size of the largest block that has to be read.
    pub fn largest_piece(&self) -> usize {
        let ends = || self.pieces.iter().map(|piece| piece.chunk.end);
        ends().zip([0].into_iter().chain(ends())).map(|(end, start)| end - start).max().unwrap_or(0) as usize
    }

    /// The block that holds a byte.
    pub fn block_at(&self, at: u64) -> usize {
        let ends = self.header.iter().scan(0, |end, piece| {
            *end += piece.len() as u64;
            Some(*end)
        });
        ends.take_while(|end| *end <= at).count()
            + self.pieces.partition_point(|piece| self.header_bytes + piece.chunk.end <= at)
    }
}
