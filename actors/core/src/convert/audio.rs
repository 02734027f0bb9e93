//! From frames to frames whose audio is in another codec, through ffmpeg.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    process::{ChildStdin, ChildStdout},
    time::{Instant, sleep_until},
};
use weir_media::{
    Codec, Demuxer, Frame, Kind, MILLISECOND, Micros, SECOND, Sample, Stamp, Track, TrackAssembler, Tracks,
    codec::{aac, opus},
    matroska,
    ts::TsDemuxer,
};
use weir_protocol::Payload;

use super::io::{ConvertError, ConverterIo, Step};
use crate::{
    feed::Item,
    ffmpeg::{Priority, Process},
};

/// What ffmpeg holds while it waits for more. Other frames go ahead of the audio by no more than this.
const PIPELINE: Micros = 250 * MILLISECOND;
const MAX_WAITING: usize = 256;
/// An ffmpeg that is this long in answering is replaced.
const FFMPEG_TIMEOUT: Duration = Duration::from_secs(15);
const RESTART_AFTER: Duration = Duration::from_secs(2);

struct Transcoder {
    /// What it was started for.
    track: Track,
    /// Its own clock starts near zero, far from the wrap of its output's timestamps.
    shift: Micros,
    input: Option<ChildStdin>,
    unwritten: Vec<u8>,
    output: ChildStdout,
    demuxer: TsDemuxer,
    assembler: TrackAssembler,
    /// How much audio has gone in, and has come out.
    fed: Micros,
    produced: Micros,
    _process: Process,
}

struct Conversion {
    codec: Codec,
    transcoder: Option<Transcoder>,
    start_at: Instant,
    /// Items that wait for the audio that came before them, with how much that was.
    waiting: VecDeque<(Arc<Item>, Micros)>,
    /// How many of them are left from before the source was caught up with. The output opens after those.
    backlog: Option<usize>,
    /// The last item to be passed on, and its tracks with the audio replaced.
    passed: Option<(Arc<Item>, Tracks)>,
    last_time: Micros,
}

pub(super) async fn convert(io: &mut ConverterIo, codec: Codec) -> Result<(), ConvertError> {
    let mut state = Conversion {
        codec,
        transcoder: None,
        start_at: Instant::now(),
        waiting: VecDeque::new(),
        backlog: None,
        passed: None,
        last_time: -1,
    };
    let mut is_over = false;
    let mut progressed = Instant::now();
    loop {
        state.release(io)?;
        if state.waiting.is_empty() && !is_over {
            progressed = Instant::now();
        }
        if state.backlog.take_if(|left| *left == 0).is_some() {
            io.open();
        }
        let Some(transcoder) = &mut state.transcoder else {
            match io.next().await? {
                _ if is_over => return Ok(()),
                Step::Item(item) => state.take(item, io),
                Step::Gap => {}
                Step::CaughtUp => io.open(),
                Step::End => return Ok(()),
            }
            continue;
        };
        transcoder.input.take_if(|_| is_over && transcoder.unwritten.is_empty());
        let has_room = state.waiting.len() < MAX_WAITING && !is_over;
        let is_alive = tokio::select! {
            is_alive = transcoder.exchange() => {
                progressed = Instant::now();
                is_alive
            }
            step = io.next(), if has_room => {
                match step? {
                    Step::Item(item) => state.take(item, io),
                    Step::Gap => {}
                    Step::CaughtUp => state.backlog = Some(state.waiting.len()),
                    Step::End => is_over = true,
                }
                true
            }
            () = sleep_until(progressed + FFMPEG_TIMEOUT), if !state.waiting.is_empty() || is_over => false,
        };
        state.collect(io)?;
        if !is_alive {
            state.transcoder = None;
            state.start_at = Instant::now() + RESTART_AFTER;
            if !is_over {
                io.node.metrics.conversion_failures.inc();
                crate::throttled!(warn, "ffmpeg stopped converting a stream's audio, and is started again");
            }
        }
    }
}

impl Conversion {
    /// The audio track to convert: the first, unless any has the wanted codec already.
    fn wanted<'a>(&self, tracks: &'a Tracks) -> Option<&'a Track> {
        tracks.first(Kind::Audio).filter(|_| tracks.all().iter().all(|track| track.codec != self.codec))
    }

    fn take(&mut self, item: Arc<Item>, io: &ConverterIo) {
        let Some(sample) = item.sample() else { return };
        let wanted = self.wanted(&sample.tracks);
        self.transcoder.take_if(|transcoder| wanted != Some(&transcoder.track));
        if wanted == Some(sample.track()) {
            if self.transcoder.is_none() && Instant::now() >= self.start_at {
                self.waiting.iter_mut().for_each(|(_, needed)| *needed = 0);
                self.transcoder = Transcoder::start(sample, self.codec, io);
                self.start_at = Instant::now() + RESTART_AFTER / 8;
            }
            self.transcoder.iter_mut().for_each(|transcoder| transcoder.feed(sample));
        }
        self.waiting.push_back((item, self.transcoder.as_ref().map_or(0, |transcoder| transcoder.fed)));
    }

    fn release(&mut self, io: &ConverterIo) -> Result<(), ConvertError> {
        let produced = self.transcoder.as_ref().map_or(Micros::MAX, |transcoder| transcoder.produced + PIPELINE);
        while let Some((item, _)) = self.waiting.pop_front_if(|(_, needed)| *needed <= produced) {
            self.backlog = self.backlog.map(|left| left.saturating_sub(1));
            let Some((sample, replaced)) =
                item.sample().and_then(|sample| Some((sample, self.wanted(&sample.tracks)?.id)))
            else {
                self.passed = None;
                io.output.forward(item)?;
                continue;
            };
            let known =
                self.passed.take().filter(|(last, _)| last.sample().is_some_and(|last| last.tracks == sample.tracks));
            let tracks = known.map_or_else(|| self.replace(&sample.tracks, replaced), |(_, tracks)| tracks);
            if sample.frame.track != replaced {
                let sample = Sample { tracks: tracks.clone(), frame: sample.frame.clone() };
                io.write(item.origin, item.position, item.stamp, Payload::Frame(sample))?;
            }
            self.passed = Some((item, tracks));
        }
        Ok(())
    }

    fn replace(&self, tracks: &Tracks, id: u8) -> Tracks {
        let init = if self.codec == Codec::Aac { aac::USUAL_CONFIG.into() } else { opus::head(2) };
        let others = tracks.all().iter().filter(|track| track.id != id).cloned();
        Tracks::new(others.chain(Track::new(id, self.codec, init.into())).collect(), tracks.notes().into())
    }

    fn collect(&mut self, io: &ConverterIo) -> Result<(), ConvertError> {
        while let Some(transcoder) = &mut self.transcoder
            && let Some(made) = transcoder.assembler.pop()
        {
            let duration = made.track().duration_of(made.track().samples_in(&made.frame.data).unwrap_or(0).into());
            let frame =
                Frame { track: transcoder.track.id, dts: made.frame.dts - transcoder.shift, duration, ..made.frame };
            transcoder.produced += duration;
            self.release(io)?;
            let fits = |(_, tracks): &&(Arc<Item>, Tracks)| {
                tracks.get(frame.track).is_some_and(|track| track.codec == self.codec)
            };
            if let Some((near, tracks)) = self.passed.as_ref().filter(fits).filter(|_| frame.dts > self.last_time) {
                self.last_time = frame.dts;
                let stamp = Stamp { time: (near.stamp.time + frame.dts - near.span().0).max(0), ..near.stamp };
                io.write(near.origin, near.position, stamp, Payload::Frame(Sample { tracks: tracks.clone(), frame }))?;
            }
        }
        Ok(())
    }
}

impl Transcoder {
    fn start(first: &Sample, codec: Codec, io: &ConverterIo) -> Option<Self> {
        let encoder =
            if codec == Codec::Aac { "-c:a aac -aac_coder fast" } else { "-c:a libopus -compression_level 5" };
        let rest = "-b:a 128k -ac 2 -ar 48000 -af aresample=async=1:min_hard_comp=0.02 -f mpegts -mpegts_copyts 1 -muxdelay 0 -pes_payload_size 0";
        let spawned = io.node.ffmpeg.as_ref()?.spawn(Priority::Live, encoder.split(' ').chain(rest.split(' ')));
        let (process, input, output) =
            spawned.inspect_err(|error| crate::throttled!(warn, %error, "cannot start ffmpeg")).ok()?;
        Some(Self {
            unwritten: matroska::init(std::slice::from_ref(first.track())),
            track: first.track().clone(),
            shift: SECOND - first.frame.dts,
            input: Some(input),
            output,
            demuxer: TsDemuxer::default(),
            assembler: TrackAssembler::default(),
            fed: 0,
            produced: 0,
            _process: process,
        })
    }

    fn feed(&mut self, sample: &Sample) {
        let mut shifted = sample.clone();
        shifted.frame.dts += self.shift;
        self.unwritten.extend(matroska::frame_header(&shifted));
        self.unwritten.extend(&sample.frame.data);
        self.fed += sample.frame.duration;
    }

    /// Writes or reads a little. Returns false once ffmpeg has ended. Safe to cancel.
    async fn exchange(&mut self) -> bool {
        let mut made = [0; 8192];
        let input = self.input.as_mut().filter(|_| !self.unwritten.is_empty());
        tokio::select! {
            read = self.output.read(&mut made) => read.is_ok_and(|read| read > 0 && self.demuxer.push(&made[..read], &mut self.assembler).is_ok()),
            Some(written) = async { Some(input?.write(&self.unwritten).await) } => written.map(|written| drop(self.unwritten.drain(..written))).is_ok(),
        }
    }
}
