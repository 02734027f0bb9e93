//! From a media playlist's segments to their frames.

use tokio::task::yield_now;
use weir_core::budget::Charge;
use weir_media::{Container, Demuxer, MediaError, Sample, SegmentDemuxer, TrackAssembler, checksum};
use weir_protocol::hls::remote::{Cipher, HlsError, Key, KeySource, Method, Resource, Run, Segment, runs};

use super::{
    Failure,
    http::{Fetched, Fetcher, Wanted},
};

/// Others on the thread get a turn after this much of a segment.
const CHUNK_BYTES: usize = 64 << 10;
/// What a frame takes beside its data, until it is played. A few bytes of MP4 can make thousands.
const FRAME_OVERHEAD: usize = 4 * size_of::<Sample>();

/// Frames, and their share of the memory budget.
pub(super) struct Frames {
    pub runs: Vec<Run>,
    pub charge: Charge,
    bytes: usize,
}

/// What segments must have in common to be read by one demuxer.
#[derive(PartialEq)]
struct Format {
    container: Container,
    /// The checksum of its init section, whose URL may change with each load of the playlist.
    init: Option<u32>,
    has_encrypted_samples: bool,
}

struct Reading {
    format: Format,
    demuxer: SegmentDemuxer,
    assembler: TrackAssembler,
    next_sequence: u64,
}

#[derive(Default)]
pub(super) struct SegmentReader {
    reading: Option<Reading>,
    /// For what the demuxer holds between segments.
    held: Option<Charge>,
    init: Option<(Resource, Fetched)>,
    key: Option<(KeySource, Vec<u8>)>,
}

impl SegmentReader {
    pub async fn read(&mut self, fetcher: &mut Fetcher, segment: &Segment) -> Result<Frames, Failure> {
        if let Some(init) = &segment.init
            && self.init.as_ref().is_none_or(|(known, _)| *known != init.resource || segment.is_discontinuous)
        {
            let (_, fetched) = self.fetch(fetcher, &init.resource, init.key.as_ref()).await?;
            self.init = Some((init.resource.clone(), fetched));
        }
        let (container, Fetched { body, charge: _fetched, .. }) =
            self.fetch(fetcher, &segment.media, segment.key.as_ref()).await?;
        let cipher = match segment.key.as_ref().filter(|key| key.method == Method::Samples) {
            Some(_) if container == Container::Mp4 => {
                return Err(Failure::Lasting("SAMPLE-AES is read in MPEG-TS and packed audio, and not in MP4".into()));
            }
            Some(key) => Some(self.cipher(fetcher, key).await?),
            None => None,
        };
        let init = self.init.as_ref().filter(|_| segment.init.is_some()).map(|(_, init)| checksum(&init.body));
        let format = Format { container, init, has_encrypted_samples: cipher.is_some() };
        let goes_on = |reading: &mut Reading| {
            reading.format == format && reading.next_sequence == segment.sequence && !segment.is_discontinuous
        };
        let going_on = self.reading.take_if(goes_on);
        let mut frames = self.finish(fetcher)?;
        let init = self.init.as_ref().map(|(_, init)| &init.body[..]);
        let init =
            init.filter(|init| going_on.is_none() && format.init.is_some() && Container::of(init) == Some(container));
        let mut reading = going_on.unwrap_or_else(|| Reading {
            format,
            demuxer: SegmentDemuxer::new(container, cipher.is_some()),
            assembler: TrackAssembler::default(),
            next_sequence: 0,
        });
        let Reading { demuxer, assembler, .. } = &mut reading;
        let held = self.held.get_or_insert_with(|| Charge::empty(&fetcher.budget));
        let mut samples = Vec::new();
        for file in [init.unwrap_or_default(), &body] {
            for chunk in demuxer.begin(file).chunks(CHUNK_BYTES) {
                demuxer.push(chunk, assembler)?;
                held.resize(demuxer.held() + assembler.held())?;
                frames.take(assembler, cipher.as_ref(), &mut samples)?;
                yield_now().await;
            }
        }
        // The next segment may have another key, so no frame may wait for that.
        demuxer.end(cipher.is_some(), assembler)?;
        frames.take(assembler, cipher.as_ref(), &mut samples)?;
        assembler.why_empty().map_or(Ok(()), |why| Err(Failure::Lasting(why)))?;
        frames.runs.extend(runs(samples, segment.is_discontinuous));
        self.reading = Some(Reading { next_sequence: segment.sequence + 1, ..reading });
        Ok(frames)
    }

    /// The last frames of the segments so far, on which no other follows.
    pub fn finish(&mut self, fetcher: &Fetcher) -> Result<Frames, Failure> {
        let mut frames = Frames { runs: Vec::new(), charge: Charge::empty(&fetcher.budget), bytes: 0 };
        if let Some(Reading { mut demuxer, mut assembler, .. }) = self.reading.take() {
            let mut samples = Vec::new();
            // What is broken in a last frame is of no consequence any more.
            let _ = demuxer.end(true, &mut assembler);
            frames.take(&mut assembler, None, &mut samples)?;
            frames.runs = runs(samples, false);
        }
        Ok(frames)
    }

    async fn fetch(
        &mut self,
        fetcher: &mut Fetcher,
        resource: &Resource,
        key: Option<&Key>,
    ) -> Result<(Container, Fetched), Failure> {
        let mut fetched = fetcher.get_part(resource, Wanted::Segment).await?;
        let key = key.filter(|key| key.method == Method::Segments);
        if let Some(key) = key {
            let mut cipher = self.cipher(fetcher, key).await?;
            for chunk in fetched.body.chunks_mut(CHUNK_BYTES) {
                cipher.decrypt(chunk);
                yield_now().await;
            }
            Cipher::unpad(&mut fetched.body);
        }
        match Container::of(&fetched.body) {
            Some(container) => Ok((container, fetched)),
            None if key.is_some() => {
                // A server may put a new key under the old URL.
                self.key = None;
                Err(Failure::Refused(HlsError::WrongKey.to_string()))
            }
            None => Err(Failure::Refused("a segment is neither MPEG-TS, MP4 nor packed audio".into())),
        }
    }

    async fn cipher(&mut self, fetcher: &mut Fetcher, key: &Key) -> Result<Cipher, Failure> {
        let file = match (self.key.take().filter(|(known, _)| *known == key.source), &key.source) {
            (Some((_, file)), _) => file,
            (None, KeySource::Given(file)) => file.clone(),
            (None, KeySource::Url(url)) => {
                fetcher.get(url, Wanted::Key).await.map_err(|failure| failure.of("a key"))?.body
            }
        };
        let cipher = key.cipher(&file)?;
        self.key = Some((key.source.clone(), file));
        Ok(cipher)
    }
}

impl Frames {
    fn take(
        &mut self,
        assembler: &mut TrackAssembler,
        cipher: Option<&Cipher>,
        samples: &mut Vec<Sample>,
    ) -> Result<(), Failure> {
        while let Some(mut sample) = assembler.pop() {
            self.bytes += sample.frame.data.len() + FRAME_OVERHEAD;
            if let Some(cipher) = cipher {
                cipher.decrypt_sample(&mut sample);
            }
            samples.push(sample);
        }
        Ok(self.charge.resize(self.bytes)?)
    }
}

impl From<MediaError> for Failure {
    fn from(error: MediaError) -> Self {
        Self::Refused(format!("a segment cannot be read: {error}"))
    }
}
