use bytes::Bytes;

use super::{Entry, Movie, fragment::MAX_FRAGMENT_ENTRIES, header};
use crate::{Demuxer, MAX_UNIT_BYTES, MediaError, TrackAssembler};

const NOT_IN_FRAGMENTS: MediaError =
    MediaError::NotA("fragmented MP4; write it with -movflags frag_keyframe+empty_moov");

/// Reads fragmented MP4 as it arrives.
#[derive(Default)]
pub struct Mp4Demuxer {
    buffer: Vec<u8>,
    /// Where the buffer begins in the stream.
    at: u64,
    movie: Option<Movie>,
    /// The frames of the `mdat` to come.
    entries: Vec<Entry>,
    /// By how many the listed frames are ahead of the bytes that came. A few bytes can list thousands.
    excess: usize,
}

impl Mp4Demuxer {
    fn read_box(
        &mut self,
        name: [u8; 4],
        whole: &[u8],
        header: usize,
        assembler: &mut TrackAssembler,
    ) -> Result<(), MediaError> {
        match (&name, &mut self.movie) {
            // A publisher may begin anew, and count its positions from there.
            (b"ftyp", _) => self.at = 0,
            (b"moov", _) => {
                self.entries.clear();
                let mut room = MAX_FRAGMENT_ENTRIES;
                self.movie = Some(Movie::read(&whole[header..], assembler, &mut self.entries, &mut room)?);
                self.excess += self.entries.len().max(MAX_FRAGMENT_ENTRIES - room);
            }
            (b"moof", Some(movie)) => {
                self.entries.clear();
                movie.read_fragment(&whole[header..], self.at, &mut self.entries)?;
                self.excess += self.entries.len();
            }
            (b"mdat", Some(movie)) => {
                if self.entries.iter().map(|entry| u64::from(entry.size)).sum::<u64>() > whole.len() as u64 {
                    return Err(NOT_IN_FRAGMENTS);
                }
                self.entries.sort_by_key(|entry| entry.dts);
                for entry in std::mem::take(&mut self.entries) {
                    let from = entry.at.checked_sub(self.at).and_then(|from| usize::try_from(from).ok());
                    let data = from.and_then(|from| whole.get(from..)?.get(..entry.size as usize));
                    let data = data.ok_or(MediaError::Broken("a frame lies outside its fragment"))?;
                    movie.add(&entry, Bytes::copy_from_slice(data), assembler)?;
                }
            }
            (b"moof" | b"mdat", None) => return Err(NOT_IN_FRAGMENTS),
            _ => {}
        }
        self.excess = self.excess.saturating_sub(whole.len());
        if self.excess > 2 * MAX_FRAGMENT_ENTRIES {
            return Err(MediaError::Broken("the MP4 lists far more frames than it has data for"));
        }
        self.at += whole.len() as u64;
        Ok(())
    }
}

impl Demuxer for Mp4Demuxer {
    fn push(&mut self, bytes: &[u8], assembler: &mut TrackAssembler) -> Result<(), MediaError> {
        let mut buffer = std::mem::take(&mut self.buffer);
        buffer.extend_from_slice(bytes);
        let mut rest = &buffer[..];
        loop {
            let (name, header, size) = match header(rest) {
                Err(MediaError::Truncated) => break,
                Ok((.., 0)) => return Err(NOT_IN_FRAGMENTS),
                Ok((name, ..)) if self.at == 0 && !matches!(&name, b"ftyp" | b"styp" | b"moov") => {
                    return Err(MediaError::NotA("MP4 from its beginning"));
                }
                Ok((.., size)) if size > MAX_UNIT_BYTES as u64 => return Err(MediaError::TooLarge),
                header => header?,
            };
            let Some(whole) = rest.split_off(..size as usize) else { break };
            self.read_box(name, whole, header, assembler)?;
        }
        self.buffer = if rest.len() == buffer.len() { buffer } else { rest.to_vec() };
        Ok(())
    }

    fn held(&self) -> usize {
        self.buffer.len() + self.entries.capacity() * size_of::<Entry>()
    }
}
