//! One file in memory that holds a second copy of widely watched items, so that `sendfile` can
//! hand its pages to each socket instead of copying them. Linux only.

pub(crate) use platform::{FileRange, MemoryFile};

use crate::budget::Charge;

/// For fewer or smaller reads, copying to each socket costs less than a second copy in the memory file.
pub(crate) fn is_worth_sendfile(bytes: usize, readers: usize) -> bool {
    bytes >= 8 << 10 && readers >= 16
}

#[cfg(target_os = "linux")]
mod platform {
    use std::{
        fs::File,
        io,
        os::{fd::AsFd, unix::fs::FileExt},
        sync::{
            Arc,
            atomic::{AtomicU64, Ordering::Relaxed},
        },
    };

    use rustix::{
        fs::{FallocateFlags, MemfdFlags, fallocate, memfd_create, sendfile},
        net::sockopt::set_tcp_cork,
        process::{Resource, getrlimit},
    };

    use super::Charge;

    /// Sockets refer to the pages until the peer has acknowledged them. So no offset is used twice,
    /// and items share no page, not even a huge one: freeing part of a page zeroes it in place.
    const ALIGNMENT: u64 = 2 << 20;

    /// The kernel moves this much at a time. Unless the socket is corked, each round may end in a short packet.
    const SPLICE_BYTES: usize = 64 << 10;

    pub struct MemoryFile {
        file: File,
        end: AtomicU64,
    }

    pub struct FileRange {
        owner: Arc<MemoryFile>,
        offset: u64,
        len: usize,
        _charge: Charge,
    }

    impl MemoryFile {
        pub fn open() -> Option<Arc<Self>> {
            // The file is sparse and its offsets only grow, so any limit on file size would kill the process.
            if getrlimit(Resource::Fsize).current.is_some() {
                return None;
            }
            let file = memfd_create("weir-sendfile", MemfdFlags::CLOEXEC).ok()?.into();
            Some(Arc::new(Self { file, end: AtomicU64::new(0) }))
        }

        pub fn store(self: &Arc<Self>, [head, data]: [&[u8]; 2], charge: Charge) -> io::Result<FileRange> {
            let len = head.len() + data.len();
            let offset = self.end.fetch_add((len as u64).next_multiple_of(ALIGNMENT), Relaxed);
            let range = FileRange { owner: self.clone(), offset, len, _charge: charge };
            self.file.write_all_at(head, offset)?;
            self.file.write_all_at(data, offset + head.len() as u64)?;
            Ok(range)
        }
    }

    impl FileRange {
        pub fn send(&self, socket: impl AsFd, from: usize) -> io::Result<usize> {
            let socket = socket.as_fd();
            let left = self.len - from;
            let cork = |is_corked| if left > SPLICE_BYTES { set_tcp_cork(socket, is_corked) } else { Ok(()) };
            cork(true)?;
            let sent = sendfile(socket, &self.owner.file, Some(&mut (self.offset + from as u64)), left);
            Ok(cork(false).and(sent)?)
        }
    }

    impl Drop for FileRange {
        fn drop(&mut self) {
            let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
            if let Err(error) =
                fallocate(&self.owner.file, flags, self.offset, (self.len as u64).next_multiple_of(ALIGNMENT))
            {
                crate::throttled!(error, %error, "cannot free a part of the memory file");
            }
        }
    }
}

#[cfg(not(target_os = "linux"))]
mod platform {
    use std::{io, os::fd::AsFd, sync::Arc};

    use super::Charge;

    pub enum MemoryFile {}
    pub enum FileRange {}

    impl MemoryFile {
        pub fn open() -> Option<Arc<Self>> {
            None
        }

        pub fn store(self: &Arc<Self>, _: [&[u8]; 2], _: Charge) -> io::Result<FileRange> {
            match **self {}
        }
    }

    impl FileRange {
        pub fn send(&self, _: impl AsFd, _: usize) -> io::Result<usize> {
            match *self {}
        }
    }
}
