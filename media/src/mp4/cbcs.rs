//! Common encryption (ISO/IEC 23001-7) in its scheme `cbcs`, of the CMAF that this crate has written.
//!
//! Each sample starts from the same IV, so a segment's encrypted parts in a row are the encrypted segment.

use aes::{
    Aes128,
    cipher::{BlockEncryptMut, InnerIvInit, KeyInit},
};
use bytes::{Buf, BufMut};

use super::{
    boxes::{boxed, children, find, words},
    write::{handler, init_with, sample_entry},
};
use crate::{
    Kind, MediaError, Track,
    codec::{nal, slice_data::SliceHeaders},
};

const BLOCK: usize = 16;
/// Of video, one block in this many is encrypted.
const PATTERN: usize = 10;
/// `saiz` has one byte for the size of what a sample says of its subsamples.
const TOO_MANY_SLICES: MediaError = MediaError::Broken("cbcs encrypts no picture of more than 42 slices");

pub struct Cbcs<'a> {
    pub key_id: [u8; 16],
    pub key: [u8; 16],
    pub iv: [u8; 16],
    pub track: &'a Track,
}

impl Cbcs<'_> {
    /// Why a track cannot be encrypted, if it cannot.
    pub fn why_unsupported(track: &Track) -> Option<&'static str> {
        (track.kind() == Kind::Video && !track.codec.has_units()).then_some("cbcs encrypts only H.264 and H.265 video")
    }

    /// `systems` are whole `pssh` boxes.
    pub fn init(&self, systems: &[u8]) -> Vec<u8> {
        let is_video = self.track.kind() == Kind::Video;
        let pattern = if is_video { 1 << 4 | (PATTERN as u8 - 1) } else { 0 };
        let defaults = boxed(b"tenc", &[&[1, 0, 0, 0, 0, pattern, 1, 0], &self.key_id, &[BLOCK as u8], &self.iv]);
        let clear = sample_entry(self.track);
        let scheme = boxed(b"schm", &[&[0; 4], b"cbcs", &words(&[0x1_0000])]);
        let protection = boxed(b"sinf", &[&boxed(b"frma", &[&clear[4..8]]), &scheme, &boxed(b"schi", &[&defaults])]);
        let entry = boxed(if is_video { b"encv" } else { b"enca" }, &[&clear[8..], &protection]);
        let init = init_with(std::slice::from_ref(self.track), |track| [handler(track), entry.clone()]);
        let extend = |(name, content)| boxed(&name, &[content, if name == *b"moov" { systems } else { &[] }]);
        children(&init).flat_map(extend).collect()
    }

    /// A part, or a segment.
    pub fn encrypt(&self, clear: &[u8]) -> Result<Vec<u8>, MediaError> {
        if let Some(why) = Self::why_unsupported(self.track) {
            return Err(MediaError::Broken(why));
        }
        let mut headers = (self.track.kind() == Kind::Video).then(|| SliceHeaders::of(self.track));
        let mut out = Vec::with_capacity(clear.len() + clear.len() / 64);
        let mut boxes = children(clear);
        while let Some((name, content)) = boxes.next() {
            if name == *b"moof" {
                let (_, samples) = boxes.next().ok_or(MediaError::Truncated)?;
                self.put_fragment(&mut out, content, samples, headers.as_mut())?;
            } else {
                out.extend(boxed(&name, &[content]));
            }
        }
        Ok(out)
    }

    fn put_fragment(
        &self,
        out: &mut Vec<u8>,
        fragment: &[u8],
        samples: &[u8],
        mut headers: Option<&mut SliceHeaders>,
    ) -> Result<(), MediaError> {
        const USES_SUBSAMPLES: u32 = 2;
        let copy = |path: &[&[u8; 4]]| find(fragment, path).map(|content| boxed(path[path.len() - 1], &[content]));
        let number = copy(&[b"mfhd"])?;
        let before_run = [copy(&[b"traf", b"tfhd"])?, copy(&[b"traf", b"tfdt"])?].concat();
        let (run_head, entries) =
            find(fragment, &[b"traf", b"trun"])?.split_at_checked(12).ok_or(MediaError::Truncated)?;
        let count = (entries.len() / 16) as u32;

        let mut data = boxed(b"mdat", &[samples]);
        let mut rest = &mut data[8..];
        let cipher = Aes128::new(&self.key.into());
        let (mut subsamples, mut sizes) = (Vec::new(), Vec::new());
        for entry in entries.chunks_exact(16) {
            let sample = rest.split_off_mut(..(&entry[4..]).get_u32() as usize).ok_or(MediaError::Truncated)?;
            let Some(headers) = &mut headers else {
                self.encrypt_blocks(&cipher, sample, 1);
                continue;
            };
            let ranges = ranges_of(sample, headers);
            sizes.push(u8::try_from(2 + 6 * ranges.len()).map_err(|_| TOO_MANY_SLICES)?);
            subsamples.put_u16(ranges.len() as u16);
            let mut at = 0;
            for (clear, protected) in ranges {
                subsamples.put_u16(clear);
                subsamples.put_u32(protected as u32);
                at += usize::from(clear) + protected;
                self.encrypt_blocks(&cipher, &mut sample[at - protected..at], PATTERN);
            }
        }

        let flags = if headers.is_some() { USES_SUBSAMPLES } else { 0 };
        let encryption = boxed(b"senc", &[&words(&[flags, count]), &subsamples]);
        // Both offsets count from the start of the `moof`.
        let write = |data_at: usize, subsamples_at: usize| {
            let run = boxed(b"trun", &[&run_head[..8], &words(&[data_at as u32]), entries]);
            let located = [
                boxed(b"saiz", &[&[0; 5], &words(&[count]), &sizes]),
                boxed(b"saio", &[&words(&[0, 1, subsamples_at as u32])]),
            ];
            let located = if sizes.is_empty() { Vec::new() } else { located.concat() };
            boxed(b"moof", &[&number, &boxed(b"traf", &[&before_run, &run, &located, &encryption])])
        };
        let length = write(0, 0).len();
        out.extend(write(length + 8, length - subsamples.len()));
        out.extend(data);
        Ok(())
    }

    /// What is left after the last whole block stays clear.
    fn encrypt_blocks(&self, cipher: &Aes128, data: &mut [u8], step: usize) {
        let mut chain = cbc::Encryptor::inner_iv_init(cipher, &self.iv.into());
        data.as_chunks_mut::<BLOCK>()
            .0
            .iter_mut()
            .step_by(step)
            .for_each(|block| chain.encrypt_block_mut(block.into()));
    }
}

/// A picture's subsamples: so many clear bytes, and then so many that are protected.
fn ranges_of(sample: &[u8], headers: &mut SliceHeaders) -> Vec<(u16, usize)> {
    let mut ranges = Vec::new();
    let mut push = |mut clear: usize, protected| {
        while clear > u16::MAX.into() {
            ranges.push((u16::MAX, 0));
            clear -= usize::from(u16::MAX);
        }
        ranges.push((clear as u16, protected));
    };
    let (mut at, mut covered) = (0, 0);
    for unit in nal::units(sample) {
        at += 4 + unit.len();
        let protected = unit.len() - headers.length(unit);
        if protected >= BLOCK {
            push(at - protected - covered, protected);
            covered = at;
        }
    }
    if covered < sample.len() || covered == 0 {
        push(sample.len() - covered, 0);
    }
    ranges
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Sample, mp4::segment, picture::TestPicture};

    #[test]
    fn damaged_pictures_are_encrypted_all_the_same_and_keep_their_sizes() {
        let pictures = TestPicture::default().samples();
        let cbcs = Cbcs { key_id: [1; 16], key: [2; 16], iv: [3; 16], track: pictures[0].track() };
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..300 {
            let mut slice = vec![0x65; random.usize(200..400)];
            random.fill(&mut slice[1..]);
            slice[1..].iter_mut().take(random.usize(..20)).for_each(|byte| *byte &= random.u8(..) | 0x80);
            let mut sample: Sample = pictures[0].clone();
            sample.frame.data = [&(slice.len() as u32).to_be_bytes(), &slice[..]].concat().into();
            let clear = segment(cbcs.track, &[sample], 0);
            let encrypted = cbcs.encrypt(&clear).unwrap();
            let [before, after] = [&clear, &encrypted].map(|file| find(file, &[b"mdat"]).unwrap());
            assert!(before.len() == after.len() && before[..5] == after[..5] && before != after);
        }
    }
}
