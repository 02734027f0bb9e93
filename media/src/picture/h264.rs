//! The least that is valid H.264 (Constrained Baseline): a macroblock is either stored raw, as
//! I_PCM, or skipped because it has not changed.

use super::scene::{COLUMNS, Canvas, Colour, ROWS};

const WIDTH_IN_MACROBLOCKS: usize = COLUMNS / 2;
const HEIGHT_IN_MACROBLOCKS: usize = ROWS / 2;
const FRAME_NUMBER_BITS: u32 = 8;

#[derive(Default)]
pub(super) struct Encoder {
    previous: Option<Canvas>,
    frame_number: usize,
    keyframes: usize,
}

impl Encoder {
    /// One access unit, in Annex B.
    pub fn encode(&mut self, canvas: Canvas, is_keyframe: bool) -> Vec<u8> {
        const DELIMITER: [u8; 6] = [0, 0, 0, 1, 0x09, 0xf0];
        let reference = self.previous.take().filter(|_| !is_keyframe);
        let mut unit = DELIMITER.to_vec();
        if reference.is_none() {
            self.frame_number = 0;
            self.keyframes += 1;
            sequence_parameters().finish(0x67, &mut unit);
            picture_parameters().finish(0x68, &mut unit);
        }
        self.slice(&canvas, reference.as_ref()).finish(if reference.is_none() { 0x65 } else { 0x41 }, &mut unit);
        self.frame_number += 1;
        self.previous = Some(canvas);
        unit
    }

    fn slice(&self, canvas: &Canvas, reference: Option<&Canvas>) -> Bits {
        let (slice_type, pcm_type) = if reference.is_some() { (5, 30) } else { (7, 25) };
        let mut bits = Bits::default();
        bits.golomb(0).golomb(slice_type).golomb(0).fixed(self.frame_number, FRAME_NUMBER_BITS);
        match reference {
            Some(_) => bits.fixed(0, 3),                         // default references and marking
            None => bits.golomb(self.keyframes % 2).fixed(0, 2), // neighbouring keyframes need different ids
        };
        bits.golomb(0).golomb(1); // default quantiser, no deblocking
        let mut skipped = 0;
        for index in 0..WIDTH_IN_MACROBLOCKS * HEIGHT_IN_MACROBLOCKS {
            let cells = macroblock(canvas, index);
            match reference {
                Some(reference) if macroblock(reference, index) == cells => {
                    skipped += 1;
                    continue;
                }
                Some(_) => _ = bits.golomb(std::mem::take(&mut skipped)),
                None => {}
            }
            bits.golomb(pcm_type).samples(cells);
        }
        if skipped > 0 {
            bits.golomb(skipped);
        }
        bits
    }
}

fn macroblock(canvas: &Canvas, index: usize) -> [[Colour; 2]; 2] {
    let x = index % WIDTH_IN_MACROBLOCKS * 2;
    let y = index / WIDTH_IN_MACROBLOCKS * 2;
    [y, y + 1].map(|y| [canvas.0[y][x], canvas.0[y][x + 1]])
}

fn sequence_parameters() -> Bits {
    let mut bits = Bits::default();
    bits.fixed(0x42_c0_1f, 24).golomb(0); // Constrained Baseline, level 3.1
    bits.golomb(FRAME_NUMBER_BITS as usize - 4).golomb(2); // shown in decoding order
    bits.golomb(1).fixed(0, 1); // one reference frame
    bits.golomb(WIDTH_IN_MACROBLOCKS - 1).golomb(HEIGHT_IN_MACROBLOCKS - 1);
    bits.fixed(0b1101, 4); // progressive, no cropping, usability information follows
    bits.fixed(0b11, 10).golomb(0).golomb(0).golomb(10).golomb(10).golomb(0).golomb(1); // no frame is held back
    bits
}

fn picture_parameters() -> Bits {
    let mut bits = Bits::default();
    bits.golomb(0).golomb(0).fixed(0, 2); // CAVLC
    bits.golomb(0).golomb(0).golomb(0).fixed(0, 3); // one slice group and reference, no weights
    bits.golomb(0).golomb(0).golomb(0).fixed(0b100, 3); // slices control deblocking
    bits
}

#[derive(Default)]
struct Bits {
    bytes: Vec<u8>,
    /// Unwritten bits of the last byte.
    free: u32,
}

impl Bits {
    fn fixed(&mut self, value: usize, width: u32) -> &mut Self {
        for shift in (0..width).rev() {
            if self.free == 0 {
                self.bytes.push(0);
                self.free = 8;
            }
            self.free -= 1;
            let last = self.bytes.len() - 1;
            self.bytes[last] |= ((value >> shift & 1) as u8) << self.free;
        }
        self
    }

    fn golomb(&mut self, value: usize) -> &mut Self {
        self.fixed(value + 1, 2 * (value + 1).ilog2() + 1)
    }

    fn samples(&mut self, cells: [[Colour; 2]; 2]) {
        self.free = 0;
        for (plane, side) in [(0, 8), (1, 4), (2, 4)] {
            for cell in cells.iter().flat_map(|row| std::iter::repeat_n(row, side)).flatten() {
                self.bytes.resize(self.bytes.len() + side, cell[plane]);
            }
        }
    }

    /// Appends the NAL unit, escaping whatever would look like a start code.
    fn finish(mut self, header: u8, out: &mut Vec<u8>) {
        self.fixed(1, 1);
        out.extend([0, 0, 0, 1, header]);
        for byte in self.bytes {
            if byte <= 3 && out.ends_with(&[0, 0]) {
                out.push(3);
            }
            out.push(byte);
        }
    }
}
