//! One run of ffmpeg: a source's frames go in, and every rendition's come out.

use std::time::Duration;

use bytes::{Buf, BytesMut};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    process::{ChildStdin, ChildStdout},
    time::{Instant, sleep_until},
};
use weir_media::{Codec, Demuxer, Kind, Micros, SECOND, Sample, TrackAssembler, Tracks, matroska, ts::TsDemuxer};

use weir_protocol::control::{Failure, Resolution};

use super::splices::{IS_MARKED, Splices};
use weir_config::Settings;
use weir_core::ffmpeg::{Ffmpeg, Priority, Process};

/// An encoder that is this far behind its source will not catch up.
const MAX_UNWRITTEN: usize = 128 << 20;
/// ffmpeg is hung if it makes nothing for this long of so much media.
const HANG_TIMEOUT: Duration = Duration::from_secs(15);
const ENOUGH_INPUT: Micros = 3 * SECOND;
pub(super) const START_TIME: Micros = 10 * SECOND;

#[derive(Debug, Clone, Copy)]
pub(super) struct Rung {
    pub resolution: Resolution,
    /// It is encoded only if its codec does not fit in MPEG-TS.
    pub is_original: bool,
}

pub(super) struct Transcoder {
    process: Process,
    input: Option<ChildStdin>,
    unwritten: BytesMut,
    is_closed: bool,
    output: Option<ChildStdout>,
    demuxer: TsDemuxer,
    assembler: TrackAssembler,
    /// ffmpeg's clock starts near zero, far from the wrap of its output's timestamps.
    shift: Micros,
    /// Since its last output: when the first frame went in, that frame's time, and the last one's.
    unanswered: Option<(Instant, Micros, Micros)>,
    /// Unset if its keyframes are the source's.
    splices: Option<Splices>,
}

pub(super) fn failure(reason: impl ToString) -> Failure {
    Failure::new("ENCODER_ERROR", reason)
}

fn is_copied(rung: &Rung, tracks: &Tracks) -> bool {
    rung.is_original && tracks.first(Kind::Video).is_some_and(|track| track.codec.has_units())
}

/// Every value in them is a number, or a word from the settings.
fn arguments(settings: &Settings, tracks: &Tracks, rungs: &[Rung], follows_source: bool) -> String {
    let video = tracks.first(Kind::Video);
    let interval = (settings.hls_target_duration.as_secs_f64() / 2.0).min(2.0);
    // Beside an untouched original, a rendition has a keyframe wherever that has one, and more where those are far apart.
    let own = format!("expr:isnan(prev_forced_t)+gt(floor(t/{interval}),floor(prev_forced_t/{interval}))+{IS_MARKED}");
    let (keyframes, marked) = if follows_source { ("source", "0") } else { (own.as_str(), IS_MARKED) };
    let mut text = String::new();
    for (index, rung) in rungs.iter().enumerate().filter(|_| video.is_some()) {
        let Resolution { width, height, fps, kbps } = rung.resolution;
        if is_copied(rung, tracks) {
            text += &format!("-map 0:v:0 -c:v:{index} copy ");
            continue;
        }
        // Frames are dropped and never made up. One that the source has as a keyframe is always kept.
        let pick = fps.map_or(String::new(), |fps| {
            format!("select='key+{marked}+gt(floor(t*{fps}+0.1),floor(prev_selected_t*{fps}+0.1))',")
        });
        let codec = &settings.encoder_codec.0;
        let size = format!("{}:{}", width.next_multiple_of(2), height.next_multiple_of(2));
        text +=
            &format!("-map 0:v:0 -filter:v:{index} {pick}scale={size},setsar=1,format=yuv420p -c:v:{index} {codec} ");
        text += &format!(
            "-preset:v:{index} {} -force_key_frames:v:{index} {keyframes} -forced-idr:v:{index} 1 ",
            settings.encoder_preset.0
        );
        // The source's own come first if they are regular, also where a frame is dropped or late.
        let longest_gop =
            if follows_source { (f64::from(fps.unwrap_or(30)) * interval * 1.05).ceil() as u32 } else { 100_000 };
        text += &format!("-g:v:{index} {longest_gop} -bf:v:{index} 0 -enc_time_base:v:{index} 1:1000 ");
        if codec == "libx264" {
            text += &format!(
                "-tune:v:{index} zerolatency -x264-params:v:{index} scenecut=0:force-cfr=0:fps={} ",
                fps.unwrap_or(30)
            );
        }
        text.extend(kbps.map(|kbps| format!("-maxrate:v:{index} {kbps}k -bufsize:v:{index} {}k ", 2 * kbps)));
    }
    for (index, track) in tracks.of_kind(Kind::Audio).enumerate() {
        let encode = format!("aac -b:a:{index} 128k -ac:a:{index} 2 -filter:a:{index} aresample=async=1");
        text += &format!("-map 0:a:{index} -c:a:{index} {} ", if track.codec == Codec::Aac { "copy" } else { &encode });
    }
    text + "-max_interleave_delta 500000"
}

impl Transcoder {
    pub fn start(
        settings: &Settings,
        ffmpeg: &Ffmpeg,
        tracks: &Tracks,
        rungs: &[Rung],
        has_original: bool,
        time: Micros,
    ) -> Result<Self, Failure> {
        let follows_source = has_original || rungs.iter().any(|rung| is_copied(rung, tracks));
        let arguments = arguments(settings, tracks, rungs, follows_source);
        let transcoder = Self::with_arguments(ffmpeg, Priority::Background, &arguments, tracks, time)?;
        Ok(Self { splices: (!follows_source).then(Splices::default), ..transcoder })
    }

    /// On ffmpeg's clock, `time` is [`START_TIME`].
    pub fn with_arguments(
        ffmpeg: &Ffmpeg,
        priority: Priority,
        arguments: &str,
        tracks: &Tracks,
        time: Micros,
    ) -> Result<Self, Failure> {
        // MPEG-TS keeps the frames' own times by default, and no option that says so has one name in all versions.
        let output = "-f mpegts -mpegts_copyts 1 -muxdelay 0 -pes_payload_size 0".split(' ');
        let spawned = ffmpeg.spawn(priority, arguments.split(' ').chain(output));
        let (process, input, output) = spawned.map_err(|error| failure(format!("cannot start ffmpeg: {error}")))?;
        Ok(Self {
            process,
            input: Some(input),
            unwritten: matroska::init(tracks.all())[..].into(),
            is_closed: false,
            output: Some(output),
            demuxer: TsDemuxer::default(),
            assembler: TrackAssembler::turned(tracks.first(Kind::Video).map_or(0, |video| video.rotation)),
            shift: START_TIME - time,
            unanswered: None,
            splices: None,
        })
    }

    pub fn hung() -> Failure {
        failure("ffmpeg has hung")
    }

    pub fn note_cue(&mut self, sample: &Sample) {
        self.splices.iter_mut().for_each(|splices| splices.note(sample, self.shift));
    }

    pub fn feed(&mut self, sample: &Sample) -> Result<(), Failure> {
        let mut shifted = sample.clone();
        let time = sample.frame.dts;
        shifted.frame.dts += self.shift;
        self.splices.iter_mut().for_each(|splices| splices.mark(&mut shifted));
        self.unwritten.extend_from_slice(&matroska::frame_header(&shifted));
        self.unwritten.extend_from_slice(&sample.frame.data);
        self.unanswered.get_or_insert((Instant::now(), time, time)).2 = time;
        if self.unwritten.len() > MAX_UNWRITTEN {
            Err(failure("ffmpeg cannot keep up with the source"))
        } else {
            Ok(())
        }
    }

    /// Nothing more is fed.
    pub fn close(&mut self) {
        self.is_closed = true;
    }

    /// `None` once ffmpeg has ended well. Safe to cancel.
    pub async fn next(&mut self) -> Result<Option<Sample>, Failure> {
        let mut made = Vec::new();
        loop {
            if let Some(mut sample) = self.assembler.pop() {
                sample.frame.dts -= self.shift;
                return Ok(Some(sample));
            }
            let Some(output) = &mut self.output else {
                return self.process.outcome().await.map(|()| None).map_err(failure);
            };
            self.input.take_if(|_| self.is_closed && self.unwritten.is_empty());
            let input = self.input.as_mut().filter(|_| !self.unwritten.is_empty());
            let overdue = self
                .unanswered
                .filter(|(_, first, last)| last - first >= ENOUGH_INPUT)
                .map(|(since, ..)| since + HANG_TIMEOUT);
            made.clear();
            made.reserve(32 << 10);
            tokio::select! {
                read = output.read_buf(&mut made) => {
                    self.unanswered = None;
                    self.demuxer.push(&made, &mut self.assembler).map_err(failure)?;
                    if !matches!(read, Ok(1..)) {
                        self.output = None;
                        self.demuxer.flush(true, &mut self.assembler).map_err(failure)?;
                        self.assembler.start();
                    }
                }
                Some(written) = async { Some(input?.write(&self.unwritten).await) } => match written {
                    Ok(written) => self.unwritten.advance(written),
                    // Its output's end will tell why.
                    Err(_) => self.input = None,
                },
                () = sleep_until(overdue.unwrap_or_else(Instant::now)), if overdue.is_some() => return Err(Self::hung()),
            }
        }
    }
}
