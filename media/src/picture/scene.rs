//! What the picture shows: water going over a weir, the name, and a clock that loops each minute.

use super::FRAMES_PER_SECOND;

/// The picture is drawn in cells of 8 by 8 pixels.
pub(super) const COLUMNS: usize = 80;
pub(super) const ROWS: usize = 44;

/// Y, Cb and Cr in the limited range of BT.601.
pub(super) type Colour = [u8; 3];

const SKY: Colour = [36, 140, 121];
const WATER: Colour = [115, 177, 79];
const FOAM: Colour = [205, 141, 113];
const STONE: Colour = [104, 133, 124];
const TEXT: Colour = [235, 128, 128];
const AMBER: Colour = [185, 54, 162];

/// Three cells wide and five high, one octal digit a row.
const DIGITS: [u16; 10] = [0o75557, 0o26227, 0o71747, 0o71717, 0o55711, 0o74717, 0o74757, 0o71111, 0o75757, 0o75717];
const NAME: [&str; 5] = ["#...#.###.#.###", "#...#.#.#...#..", "#.#.#.###.#.#..", "#.#.#.#...#.#..", ".#.#..###.#.#.."];

pub(super) struct Canvas(pub Vec<[Colour; COLUMNS]>);

impl Canvas {
    pub fn at(frame: u64) -> Self {
        let frame = (frame % (60 * FRAMES_PER_SECOND)) as usize;
        let mut canvas = Self(vec![[SKY; COLUMNS]; ROWS]);
        canvas.river(frame);
        canvas.stamp(5, 5, 15, TEXT, |x, y| NAME[y].as_bytes()[x] == b'#');
        let seconds = frame / FRAMES_PER_SECOND as usize;
        for (left, digit) in [(61, seconds / 10), (69, seconds % 10)] {
            canvas.stamp(left, 5, 3, AMBER, |x, y| DIGITS[digit] >> (14 - 3 * y - x) & 1 == 1);
        }
        canvas
    }

    fn river(&mut self, frame: usize) {
        const CREST: usize = 38;
        for x in 0..COLUMNS {
            let surface = 23 + x.saturating_sub(CREST).pow(2).div_ceil(6).min(13);
            let bed = if (CREST - 5..CREST).contains(&x) { 27 } else { ROWS - 2 };
            for y in surface..ROWS {
                // The period divides the minute, so the loop has no seam.
                let is_foam = y < surface + 4 && (x + 7 * y + 20 - frame / 3 % 20) % 20 < 3;
                self.0[y][x] = if y >= bed {
                    STONE
                } else if is_foam {
                    FOAM
                } else {
                    WATER
                };
            }
        }
    }

    /// Draws a shape five dots high, with dots of two by two cells.
    fn stamp(&mut self, left: usize, top: usize, width: usize, colour: Colour, is_set: impl Fn(usize, usize) -> bool) {
        for (x, y) in (0..2 * width).flat_map(|x| (0..10).map(move |y| (x, y))).filter(|(x, y)| is_set(x / 2, y / 2)) {
            self.0[top + y][left + x] = colour;
        }
    }
}
