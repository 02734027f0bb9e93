//! What a protocol over UDP has to send.

use std::iter;

/// Datagrams for one peer, end to end in one buffer, so that several can go out in one system call.
#[derive(Debug, Default)]
pub struct Datagrams {
    data: Vec<u8>,
    sizes: Vec<usize>,
}

impl Datagrams {
    pub fn len(&self) -> usize {
        self.sizes.len()
    }

    pub(crate) fn reserve(&mut self, bytes: usize) {
        self.data.reserve(bytes);
    }

    pub fn clear(&mut self) {
        self.data.clear();
        self.sizes.clear();
    }

    pub fn is_empty(&self) -> bool {
        self.sizes.is_empty()
    }

    /// Each run is bytes to cut into datagrams of the given size, of which only the last may be shorter.
    pub fn runs(&self, most: usize) -> impl Iterator<Item = (&[u8], usize)> {
        const MAX_RUN_BYTES: usize = 60_000;
        let mut data = &self.data[..];
        let mut sizes = &self.sizes[..];
        iter::from_fn(move || {
            let (size, most) = sizes.first().map(|size| (*size, most.min(MAX_RUN_BYTES / size).max(1)))?;
            let equal = sizes.iter().take(most).take_while(|other| **other == size).count();
            let count = equal + usize::from(equal < most && sizes.get(equal).is_some_and(|next| *next < size));
            let run = data.split_off(..sizes.split_off(..count)?.iter().sum())?;
            Some((run, size))
        })
    }

    pub fn push(&mut self, datagram: &[u8]) {
        self.data.extend_from_slice(datagram);
        self.sizes.push(datagram.len());
    }

    /// Adds one datagram, and returns its place.
    pub fn push_parts(&mut self, [head, rest]: [&[u8]; 2]) -> &mut [u8] {
        let start = self.data.len();
        self.data.extend_from_slice(head);
        self.data.extend_from_slice(rest);
        self.sizes.push(head.len() + rest.len());
        &mut self.data[start..]
    }
}
