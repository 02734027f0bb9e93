//! One file in memory that holds a second copy of widely watched items, so that `sendfile` can
//! hand its pages to each socket instead of copying them. Linux only.

pub use platform::{Spool, Spooled};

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
        process::{Resource, getrlimit},
    };

    /// Sockets refer to the pages until the peer has acknowledged them. So no offset is used twice,
    /// and items share no page, not even a huge one: freeing part of a page zeroes it in place.
    const ALIGNMENT: u64 = 2 << 20;

    pub struct Spool {
        file: File,
        end: AtomicU64,
    }

    pub struct Spooled {
        spool: Arc<Spool>,
        offset: u64,
        len: usize,
    }

    impl Spool {
        pub fn open() -> Option<Arc<Self>> {
            // The file is sparse and its offsets only grow, so any limit on file size would kill the process.
            if getrlimit(Resource::Fsize).current.is_some() {
                return None;
            }
            let file = memfd_create("weir-spool", MemfdFlags::CLOEXEC).ok()?.into();
            Some(Arc::new(Self { file, end: AtomicU64::new(0) }))
        }

        pub fn store(self: &Arc<Self>, [head, data]: [&[u8]; 2]) -> io::Result<Spooled> {
            let len = head.len() + data.len();
            let offset = self.end.fetch_add((len as u64).next_multiple_of(ALIGNMENT), Relaxed);
            let spooled = Spooled { spool: self.clone(), offset, len };
            self.file.write_all_at(head, offset)?;
            self.file.write_all_at(data, offset + head.len() as u64)?;
            Ok(spooled)
        }
    }

    impl Spooled {
        pub fn send(&self, socket: impl AsFd, from: usize) -> io::Result<usize> {
            Ok(sendfile(socket, &self.spool.file, Some(&mut (self.offset + from as u64)), self.len - from)?)
        }
    }

    impl Drop for Spooled {
        fn drop(&mut self) {
            let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
            if let Err(error) =
                fallocate(&self.spool.file, flags, self.offset, (self.len as u64).next_multiple_of(ALIGNMENT))
            {
                crate::throttled!(error, %error, "cannot free spool memory");
            }
        }
    }
}

#[cfg(not(target_os = "linux"))]
mod platform {
    use std::{io, os::fd::AsFd, sync::Arc};

    pub enum Spool {}
    pub enum Spooled {}

    impl Spool {
        pub fn open() -> Option<Arc<Self>> {
            None
        }

        pub fn store(self: &Arc<Self>, _: [&[u8]; 2]) -> io::Result<Spooled> {
            match **self {}
        }
    }

    impl Spooled {
        pub fn send(&self, _: impl AsFd, _: usize) -> io::Result<usize> {
            match *self {}
        }
    }
}
