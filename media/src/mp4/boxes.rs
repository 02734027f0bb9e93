use std::iter;

use bytes::{Buf, BufMut};

use crate::MediaError;

pub(crate) type Name = [u8; 4];

/// A box's name, the length of its header, and its whole length, which is 0 for "to the end".
pub(crate) fn header(mut bytes: &[u8]) -> Result<(Name, usize, u64), MediaError> {
    let size = bytes.try_get_u32()?;
    let name = bytes.try_get_u32()?.to_be_bytes();
    let (header, size) = if size == 1 { (16, bytes.try_get_u64()?) } else { (8, size.into()) };
    if size != 0 && size < header as u64 || !name.iter().all(|byte| *byte >= b' ') {
        return Err(MediaError::NotA("MP4"));
    }
    Ok((name, header, size))
}

pub(super) fn children(mut rest: &[u8]) -> impl Iterator<Item = (Name, &[u8])> {
    iter::from_fn(move || {
        let (name, header, size) = header(rest).ok()?;
        Some((name, rest.split_off(..usize::try_from(size).ok()?)?.get(header..)?))
    })
}

pub(super) fn all<'a>(parent: &'a [u8], wanted: &Name) -> impl Iterator<Item = &'a [u8]> {
    children(parent).filter(move |(name, _)| name == wanted).map(|(_, content)| content)
}

pub(super) fn find<'a>(parent: &'a [u8], path: &[&Name]) -> Result<&'a [u8], MediaError> {
    let found = path.iter().try_fold(parent, |parent, name| all(parent, name).next());
    found.ok_or(MediaError::Broken("an MP4 box is missing"))
}

/// Reads a field that is 32 bits wide in version 0 of its box, and 64 in version 1.
pub(super) fn wide(rest: &mut &[u8], version_and_flags: u32) -> Result<i64, MediaError> {
    Ok(if version_and_flags >> 24 == 0 { rest.try_get_u32()?.into() } else { rest.try_get_i64()? })
}

pub(super) fn boxed(name: &Name, parts: &[&[u8]]) -> Vec<u8> {
    let size = 8 + parts.iter().map(|part| part.len()).sum::<usize>();
    let mut out = Vec::with_capacity(size);
    out.put_u32(size as u32);
    out.put_slice(name);
    parts.iter().for_each(|part| out.put_slice(part));
    out
}

pub(super) fn words(values: &[u32]) -> Vec<u8> {
    values.iter().flat_map(|value| value.to_be_bytes()).collect()
}
