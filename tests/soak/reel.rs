//! Real media in which every picture carries its number, so that it can be told apart on any face.

use memchr::memmem;
use weir_testkit::{ffmpeg::*, *};

/// An item's number is its publisher's turn times this, plus its place in the turn.
pub const TURN: u64 = 10_000;
pub const SECONDS: u64 = 40;
const MARK: &[u8] = b"<picture ";
const DIGITS: usize = 12;

pub struct Reel {
    /// With lengths before the NAL units, and AAC.
    sized: Frames,
    /// With start codes, and Opus.
    annex_b: Frames,
    /// Each picture's last NAL unit.
    slices: Vec<Vec<u8>>,
}

/// Where the length of a picture's last NAL unit stands.
fn last_unit(picture: &[u8]) -> usize {
    let next = |at: &usize| Some(at + 4 + u32::from_be_bytes(*picture[*at..].first_chunk()?) as usize);
    std::iter::successors(Some(0), next).take_while(|at| *at < picture.len()).last().unwrap()
}

impl Reel {
    pub fn make() -> Self {
        let first = clip("mkv", &format!("{SOURCES} -t {SECONDS} {USUAL} -bf 0"));
        let second = clip("mkv", &format!("-i {} -c:v copy -c:a libopus", first.display()));
        let sized = Frames::read(&first, false);
        let annex_b = Frames::read(&second, true);
        let slices = sized.of(0).map(|picture| picture.data[last_unit(&picture.data) + 4..].into()).collect();
        Self { sized, annex_b, slices }
    }

    /// Decoders pass over what follows the end of a slice.
    pub fn turn(&self, turn: u64, seconds: u64, is_annex_b: bool) -> Frames {
        let mut frames = if is_annex_b { &self.annex_b } else { &self.sized }.clone();
        frames.frames.retain(|frame| frame.millis < 1000 * (1 + seconds as i64));
        let pictures = frames.frames.iter_mut().filter(|frame| frame.track == 0 && frame.kind != 2);
        for (number, Frame { data, .. }) in (turn * TURN..).zip(pictures) {
            let unit = (!is_annex_b).then(|| last_unit(data));
            data.extend([MARK, format!("{number:0DIGITS$}>").as_bytes()].concat());
            if let Some(at) = unit {
                let length = (data.len() - at - 4) as u32;
                data[at..at + 4].copy_from_slice(&length.to_be_bytes());
            }
        }
        frames
    }

    /// The numbers of the pictures in any container that keeps their bytes together.
    pub fn numbers_in(&self, bytes: &[u8]) -> Result<Vec<u64>, String> {
        let whole =
            memmem::find_iter(bytes, MARK).filter_map(|at| Some((at, bytes.get(at + MARK.len()..)?.get(..DIGITS)?)));
        let check = |(at, digits): (usize, &[u8])| {
            let number: u64 = String::from_utf8_lossy(digits).parse().map_err(|_| "a picture's number changed")?;
            let slice = self.slices.get((number % TURN) as usize).filter(|slice| bytes[..at].ends_with(slice));
            slice.map(|_| number).ok_or(format!("picture {number} changed"))
        };
        whole.map(check).collect()
    }
}

/// The payloads of the packets that carry video.
pub fn video_of_ts(bytes: &[u8]) -> Vec<u8> {
    let mut video = Vec::new();
    let mut video_id = None;
    for packet in bytes.as_chunks::<188>().0 {
        let id = u16::from_be_bytes([packet[1] & 0x1f, packet[2]]);
        let payload = &packet[if packet[3] & 0x20 == 0 { 4 } else { 5 + usize::from(packet[4]) }..];
        if packet[1] & 0x40 != 0 && payload.starts_with(&[0, 0, 1, 0xe0]) {
            video_id = Some(id);
        }
        if video_id == Some(id) {
            video.extend(payload);
        }
    }
    video
}
