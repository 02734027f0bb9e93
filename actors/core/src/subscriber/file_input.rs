//! A stored file, or the segments of a playlist, as one run of bytes. All of this blocks.

use std::{
    fs::{self, File},
    io::{self, Read, Seek, SeekFrom},
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    sync::Arc,
};

use bytes::Bytes;

use crate::{library::RemoteFile, paths::find_inside};

const MAX_PLAYLIST_BYTES: u64 = 16 << 20;

/// A clone shares the file, and has a position of its own.
#[derive(Clone)]
pub(super) struct FileInput {
    parts: Parts,
    length: u64,
    at: u64,
}

#[derive(Clone)]
enum Parts {
    Whole(Arc<File>),
    /// Each with where it ends.
    Segments(Arc<[(u64, PathBuf)]>),
    /// With the bytes that were read last, and where they begin.
    Remote(Arc<dyn RemoteFile>, u64, Bytes),
}

impl FileInput {
    pub fn open(path: &Path) -> io::Result<Self> {
        let file = File::open(path)?;
        let (Some(folder), true) = (path.parent(), path.extension().is_some_and(|suffix| suffix == "m3u8")) else {
            return Ok(Self { length: file.metadata()?.len(), parts: Parts::Whole(file.into()), at: 0 });
        };
        let playlist = read_playlist(file)?;
        let mut segments = Vec::new();
        let mut length = 0;
        for segment in
            playlist.lines().filter(|line| !line.starts_with('#')).filter_map(|name| find_inside(folder, name))
        {
            length += fs::metadata(&segment)?.len();
            segments.push((length, segment));
        }
        Ok(Self { parts: Parts::Segments(segments.into()), length, at: 0 })
    }

    pub fn remote(file: Arc<dyn RemoteFile>) -> Self {
        Self { length: file.length(), parts: Parts::Remote(file, 0, Bytes::new()), at: 0 }
    }

    pub fn shared_bytes(&self) -> usize {
        let Parts::Segments(segments) = &self.parts else { return 0 };
        segments.iter().map(|segment| size_of_val(segment) + segment.1.capacity()).sum()
    }
}

pub(super) fn read_playlist(file: File) -> io::Result<String> {
    let mut text = Vec::new();
    file.take(MAX_PLAYLIST_BYTES).read_to_end(&mut text)?;
    Ok(String::from_utf8_lossy(&text).into())
}

impl Read for FileInput {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = match &mut self.parts {
            Parts::Remote(..) if self.at >= self.length => 0,
            Parts::Remote(file, start, held) => {
                if !(*start..*start + held.len() as u64).contains(&self.at) {
                    (*start, *held) = file.read_around(self.at)?;
                }
                held.get((self.at - *start) as usize..).unwrap_or_default().read(buffer)?
            }
            Parts::Whole(file) => file.read_at(buffer, self.at)?,
            Parts::Segments(segments) => {
                let index = segments.partition_point(|(end, _)| *end <= self.at);
                let Some((_, path)) = segments.get(index) else { return Ok(0) };
                let start = index.checked_sub(1).map_or(0, |before| segments[before].0);
                File::open(path)?.read_at(buffer, self.at - start)?
            }
        };
        self.at += read as u64;
        Ok(read)
    }
}

impl Seek for FileInput {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.at = match to {
            SeekFrom::Start(at) => at,
            SeekFrom::End(step) => self.length.saturating_add_signed(step),
            SeekFrom::Current(step) => self.at.saturating_add_signed(step),
        };
        Ok(self.at)
    }
}
