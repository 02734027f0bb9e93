//! Timed metadata as ID3v2.4 tags, which is how HLS players take it.

use bytes::Bytes;

use crate::{Codec, Sample};

/// What a metadata frame is as a tag: ID3 as it came, and JSON as the value of a `TXXX` frame described as `json`.
pub fn tag(sample: &Sample) -> Option<Bytes> {
    const UTF_8: u8 = 3;
    match sample.track().codec {
        Codec::Id3 => Some(sample.frame.data.clone()),
        Codec::Json => {
            let text = [&[UTF_8][..], b"json\0", &sample.frame.data].concat();
            let frame = [&b"TXXX"[..], &synchsafe(text.len()), &[0, 0], &text].concat();
            Some([&b"ID3\x04\0\0"[..], &synchsafe(frame.len()), &frame].concat().into())
        }
        _ => None,
    }
}

/// The length of the tag that `bytes` begin with.
pub(crate) fn length(bytes: &[u8]) -> Option<usize> {
    const HAS_FOOTER: u8 = 0x10;
    let [b'I', b'D', b'3', _, _, flags, size @ ..] = *bytes.first_chunk::<10>()? else { return None };
    let content = size.iter().fold(0, |size, byte| size << 7 | usize::from(byte & 0x7f));
    Some(content + if flags & HAS_FOOTER == 0 { 10 } else { 20 })
}

fn synchsafe(size: usize) -> [u8; 4] {
    [21, 14, 7, 0].map(|shift| (size >> shift) as u8 & 0x7f)
}
