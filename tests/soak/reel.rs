//! Real media in which every picture and every frame of sound carries its number, so that it can be told apart on any face.

use std::collections::BTreeMap;

use memchr::memmem;
use weir_testkit::{ffmpeg::*, *};

/// An item's number is its publisher's turn times this, plus its place in the turn.
pub const TURN: u64 = 10_000;
pub const SECONDS: u64 = 40;
pub const PICTURES_PER_SECOND: u64 = 25;
/// Opus has as many, and AAC a few less.
pub const SOUNDS_PER_SECOND: u64 = 50;
const DIGITS: usize = 12;
const PICTURE: &str = "<picture ";
const AAC: &str = "<aac ";
const OPUS: &str = "<opus ";

pub struct Reel {
    /// With lengths before the NAL units, and AAC.
    sized: Frames,
    /// With start codes, and Opus.
    annex_b: Frames,
    /// By its mark, what stands beside each place's number.
    contents: [(&'static str, Vec<Vec<u8>>); 3],
}

/// In the order in which they came. Sound that a node has converted has none.
#[derive(Default)]
pub struct Numbers {
    pub pictures: Vec<u64>,
    pub sounds: Vec<u64>,
    pub damaged: Vec<String>,
}

/// Where the length of a picture's last NAL unit stands.
fn last_unit(picture: &[u8]) -> usize {
    let next = |at: &usize| Some(at + 4 + u32::from_be_bytes(*picture[*at..].first_chunk()?) as usize);
    std::iter::successors(Some(0), next).take_while(|at| *at < picture.len()).last().unwrap()
}

fn mark(kind: &str, number: u64) -> Vec<u8> {
    format!("{kind}{number:0DIGITS$}>").into()
}

impl Reel {
    pub fn make() -> Self {
        let first = clip("mkv", &format!("{SOURCES} -t {SECONDS} {USUAL} -bf 0"));
        let second = clip("mkv", &format!("-i {} -c:v copy -c:a libopus", first.display()));
        let sized = Frames::read(&first, false);
        let annex_b = Frames::read(&second, true);
        let contents = [
            (PICTURE, sized.of(0).map(|picture| picture.data[last_unit(&picture.data) + 4..].into()).collect()),
            (AAC, sized.of(1).map(|sound| sound.data.clone()).collect()),
            (OPUS, annex_b.of(1).map(|sound| sound.data[1..].into()).collect()),
        ];
        Self { sized, annex_b, contents }
    }

    /// Decoders pass over the marks: what follows a slice, a data element of AAC, and the padding of Opus.
    pub fn turn(&self, turn: u64, seconds: u64, is_annex_b: bool) -> Frames {
        let mut frames = if is_annex_b { &self.annex_b } else { &self.sized }.clone();
        frames.frames.retain(|frame| frame.millis < 1000 * (1 + seconds as i64));
        let mut numbers = [turn * TURN.., turn * TURN..];
        for Frame { track, data, .. } in frames.frames.iter_mut().filter(|frame| frame.kind != 2) {
            let number = numbers[usize::from(*track)].next().unwrap();
            match (*track, is_annex_b) {
                (0, true) => data.extend(mark(PICTURE, number)),
                (0, false) => {
                    let at = last_unit(data);
                    data.extend(mark(PICTURE, number));
                    let length = (data.len() - at - 4) as u32;
                    data[at..at + 4].copy_from_slice(&length.to_be_bytes());
                }
                (_, true) => {
                    assert_eq!(data[0] & 3, 0, "the packet has several frames");
                    let mark = mark(OPUS, number);
                    *data = [&[data[0] | 3, 0x41, mark.len() as u8], &data[1..], &mark].concat();
                }
                (_, false) => {
                    let mark = mark(AAC, number);
                    *data = [&[0x81, mark.len() as u8], &mark[..], data].concat();
                }
            }
        }
        frames
    }

    /// Takes MPEG-TS, or any container that keeps a frame's bytes together. It may be cut off anywhere.
    pub fn numbers_in(&self, bytes: &[u8]) -> Numbers {
        let is_ts = bytes.iter().step_by(188).take(3).eq(&[0x47; 3]);
        let mut numbers = Numbers::default();
        for bytes in if is_ts { streams_of_ts(bytes) } else { vec![bytes.into()] } {
            for (kind, contents) in &self.contents {
                for at in memmem::find_iter(&bytes, kind) {
                    let Some((digits, after)) = bytes[at + kind.len()..].split_at_checked(DIGITS + 1) else { continue };
                    let digits = String::from_utf8_lossy(&digits[..DIGITS]);
                    let is_whole = |number: &u64| {
                        contents.get((number % TURN) as usize).is_some_and(|content| match *kind {
                            AAC => after.starts_with(content) || content.starts_with(after),
                            _ => bytes[..at].ends_with(content),
                        })
                    };
                    match digits.parse().ok().filter(is_whole) {
                        Some(number) if *kind == PICTURE => numbers.pictures.push(number),
                        Some(number) => numbers.sounds.push(number),
                        None => numbers.damaged.push(format!("{kind}{digits}>")),
                    }
                }
            }
        }
        numbers
    }
}

/// The video's payloads and the sound's, whichever packet ids they have at the time.
fn streams_of_ts(bytes: &[u8]) -> Vec<Vec<u8>> {
    let mut kinds = BTreeMap::new();
    let mut streams = vec![Vec::new(); 2];
    for packet in bytes.as_chunks::<188>().0 {
        let id = u16::from_be_bytes([packet[1] & 0x1f, packet[2]]);
        let payload = &packet[if packet[3] & 0x20 == 0 { 4 } else { 5 + usize::from(packet[4]) }..];
        if let (0x40, [0, 0, 1, stream, ..]) = (packet[1] & 0x40, payload) {
            kinds.insert(id, usize::from(*stream != 0xe0));
        }
        if let Some(kind) = kinds.get(&id) {
            streams[*kind].extend(payload);
        }
    }
    streams
}
