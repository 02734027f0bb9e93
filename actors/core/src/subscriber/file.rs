//! Video on demand. The reading is done off the actors' threads, a little at a time.

use std::{
    collections::VecDeque,
    fs::File,
    io,
    path::Path,
    sync::Arc,
    task::{Context, Poll, ready},
};

use futures_util::FutureExt;
use tokio::{
    sync::{Semaphore, SemaphorePermit},
    task::{JoinHandle, spawn_blocking},
};
use weir_media::{Bitrates, Codec, MediaError, Micros, Sample, Stamp, Tracks, file::Recording};
use weir_protocol::{Payload, Position, ownership::Ending, rules::Rule};

use super::{
    event::Event,
    file_input::read_playlist,
    open_files::{Location, OpenFile},
};
use crate::{
    budget::Charge,
    context::NodeContext,
    convert::{AudioConversion, Converted},
    feed::Item,
    grant::PlayGrant,
    library::{Library, Wanted},
    paths::{find_inside, folder_of, is_plain_name, segments_of},
    session::CloseReason,
};

const SUFFIXES: [&str; 6] = ["", ".mp4", ".webm", ".mkv", ".ts", ".m3u8"];
const BATCH_FRAMES: usize = 64;
const BATCH_BYTES: usize = 512 << 10;
/// What a reader takes beside its frames: its demuxer holds about a chunk of the file.
const READER_BYTES: usize = 256 << 10;

/// Each viewer of a file has its own ffmpeg, so only this many get converted audio at a time.
static CONVERSIONS: Semaphore = Semaphore::const_new(16);

type Batch = (Recording, Result<Vec<Sample>, MediaError>);

pub(super) struct FileReader {
    node: Arc<NodeContext>,
    /// As they come out.
    pub tracks: Tracks,
    own_tracks: Tracks,
    audio: Option<(Codec, AudioConversion, SemaphorePermit<'static>)>,
    has_read_all: bool,
    pub duration: Micros,
    pub bitrates: Bitrates,
    /// A frame that was read and put back.
    pub held: Option<Arc<Item>>,
    /// Unset while it is being read.
    recording: Option<Recording>,
    reading: Option<JoinHandle<Batch>>,
    seek_to: Option<Micros>,
    ready: VecDeque<Sample>,
    /// For the reader, and the frames that it has read ahead.
    charge: Charge,
    _file: Arc<OpenFile>,
}

impl FileReader {
    /// `None` if there is no such file.
    pub async fn open(
        node: &Arc<NodeContext>,
        library: &dyn Library,
        grant: &PlayGrant,
    ) -> Option<Result<Self, CloseReason>> {
        let location = match locate(node, library, grant).await {
            Ok(location) => location?,
            Err(error) if matches!(error.kind(), io::ErrorKind::InvalidInput | io::ErrorKind::InvalidData) => {
                return Some(Err(CloseReason::Unplayable(error.to_string().into())));
            }
            Err(error) if error.kind() == io::ErrorKind::NotFound => return None,
            // The file may well exist.
            Err(_) => return Some(Err(Ending::Unreachable.into())),
        };
        let open = async {
            let charge = Charge::new(node.budget(), READER_BYTES)?;
            let (file, recording) = node.open_files.open(location, node.budget()).await?;
            Ok(Self {
                node: node.clone(),
                tracks: recording.tracks.clone(),
                own_tracks: recording.tracks.clone(),
                audio: None,
                has_read_all: false,
                duration: recording.duration,
                bitrates: recording.bitrates.clone(),
                recording: Some(recording),
                held: None,
                reading: None,
                seek_to: None,
                ready: VecDeque::new(),
                charge,
                _file: file,
            })
        };
        Some(open.await)
    }

    pub fn convert_audio(&mut self, wanted: Option<Codec>) {
        self.audio = None;
        self.audio = wanted.and_then(|wanted| {
            let conversion = AudioConversion::new(&self.node, wanted);
            conversion.tracks_to_convert(&self.own_tracks).next()?;
            Some((wanted, conversion, CONVERSIONS.try_acquire().ok()?))
        });
        self.tracks = self
            .audio
            .as_ref()
            .map_or(self.own_tracks.clone(), |(_, conversion, _)| conversion.tracks(&self.own_tracks));
    }

    pub fn seek(&mut self, time: Micros) {
        self.held = None;
        self.ready.clear();
        self.seek_to = Some(time);
        self.has_read_all = false;
        self.audio =
            self.audio.take().map(|(wanted, _, permit)| (wanted, AudioConversion::new(&self.node, wanted), permit));
    }

    pub fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Result<Event, CloseReason>> {
        if let Some(item) = self.held.take() {
            return Poll::Ready(Ok(Event::Item(item)));
        }
        loop {
            let converted = match &mut self.audio {
                Some((_, conversion, _)) if self.has_read_all => ready!(conversion.poll_rest(cx)),
                Some((_, conversion, _)) => match conversion.poll(cx) {
                    Poll::Ready(converted) => Some(converted),
                    Poll::Pending if conversion.has_room() => None,
                    Poll::Pending => return Poll::Pending,
                },
                None => None,
            };
            let item = match converted {
                Some(Converted::Same(item)) => item,
                Some(Converted::New(_, _, sample)) => self.item(sample)?,
                None if self.has_read_all => return Poll::Ready(Ok(Event::EndOfFile)),
                None => {
                    let item = ready!(self.poll_sample(cx))?.map(|sample| self.item(sample)).transpose()?;
                    match (item, &mut self.audio) {
                        (Some(item), None) => return Poll::Ready(Ok(Event::Item(item))),
                        (Some(item), Some((_, conversion, _))) => conversion.push(item),
                        (None, _) => self.has_read_all = true,
                    }
                    continue;
                }
            };
            return Poll::Ready(Ok(Event::Item(item)));
        }
    }

    fn item(&self, sample: Sample) -> Result<Arc<Item>, CloseReason> {
        let stamp = Stamp { time: sample.frame.dts, ..Stamp::default() };
        let item = Item::new(Position::BEFORE_ALL, stamp, Payload::Frame(sample), &self.node.storage);
        item.map(Arc::new).map_err(|error| CloseReason::Unplayable(error.to_string().into()))
    }

    /// `None` at the end.
    fn poll_sample(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Sample>, CloseReason>> {
        let failed = |error: &dyn ToString| Poll::Ready(Err(CloseReason::Unplayable(error.to_string().into())));
        loop {
            if let Some(sample) = self.ready.pop_front() {
                return Poll::Ready(Ok(Some(sample)));
            }
            if let Some(recording) = self.recording.take() {
                let seek_to = self.seek_to.take();
                self.reading = Some(spawn_blocking(move || read_batch(recording, seek_to)));
            }
            let Some(reading) = &mut self.reading else { return Poll::Ready(Ok(None)) };
            let read = ready!(reading.poll_unpin(cx));
            self.reading = None;
            let Ok((recording, samples)) = read else { return failed(&"the file cannot be read") };
            self.recording = Some(recording);
            match samples {
                _ if self.seek_to.is_some() => {}
                Ok(samples) if samples.is_empty() => return Poll::Ready(Ok(None)),
                Ok(samples) => {
                    self.charge
                        .resize(READER_BYTES + samples.iter().map(|sample| sample.frame.data.len()).sum::<usize>())?;
                    self.ready = samples.into();
                }
                Err(error) => return failed(&error),
            }
        }
    }
}

/// This node's own folder comes first.
async fn locate(node: &NodeContext, library: &dyn Library, grant: &PlayGrant) -> io::Result<Option<Location>> {
    let root = node.settings.data_dir.clone();
    let stream = grant.stream().as_str();
    let mut wanted = Wanted { names: SUFFIXES.map(|suffix| format!("{stream}{suffix}")).into(), withheld: Vec::new() };
    if grant.is_audience && grant.recording().is_none() {
        // A rule's file is for its stream alone, and at its own time. Without the rules, any file may be one.
        let rules = node.rules.current();
        let rules = || rules.all().iter().map(|named| &named.rule);
        wanted.names.retain(|name| node.rules.is_synced() && !rules().any(|rule| plays(rule, name)));
        let may_list_it = |name: &&str| is_plain_name(name) && stream.starts_with(folder_of(name));
        let playlist = |name: &str| format!("{}.m3u8", name.strip_suffix(".m3u8").unwrap_or(name));
        wanted.withheld = rules().flat_map(Rule::file_names).filter(may_list_it).map(playlist).collect();
        wanted.withheld.sort();
        wanted.withheld.dedup();
    }
    let here = wanted.clone();
    let local = match grant.recording() {
        None => spawn_blocking(move || find_here(&root, &here)).await??,
        Some(_) => None,
    };
    match local {
        None => Ok(library.open(grant, &wanted).await?.map(Location::Remote)),
        local => Ok(local),
    }
}

/// This blocks.
fn find_here(root: &Path, wanted: &Wanted) -> io::Result<Option<Location>> {
    let find = |name| Some((name, find_inside(root, name)?));
    let Some((name, path)) = wanted.names.iter().map(String::as_str).find_map(find) else { return Ok(None) };
    for (playlist, path) in wanted.withheld.iter().map(String::as_str).filter_map(find) {
        if segments_of(playlist, &read_playlist(File::open(path)?)?).any(|segment| segment == name) {
            return Ok(None);
        }
    }
    Ok(path.metadata().ok().map(|metadata| Location::Local(path, metadata.len(), metadata.modified().ok())))
}

fn plays(rule: &Rule, file: &str) -> bool {
    rule.file_names().any(|name| file.strip_prefix(name).is_some_and(|suffix| SUFFIXES.contains(&suffix)))
}

fn read_batch(mut recording: Recording, seek_to: Option<Micros>) -> Batch {
    let mut read = || {
        seek_to.into_iter().try_for_each(|time| recording.seek(time))?;
        let mut samples = Vec::new();
        let mut bytes = 0;
        while samples.len() < BATCH_FRAMES
            && bytes < BATCH_BYTES
            && let Some(sample) = recording.next_sample()?
        {
            bytes += sample.frame.data.len();
            samples.push(sample);
        }
        Ok(samples)
    };
    let samples = read();
    (recording, samples)
}
