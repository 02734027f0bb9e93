//! What converts one run of audio: the node's own codecs where they will do, and else an ffmpeg.

use std::{
    pin::Pin,
    task::{Context, Poll},
};

use bytes::Bytes;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    process::{ChildStdin, ChildStdout},
};
use weir_media::{
    Codec, Demuxer, Sample, Track, TrackAssembler, codec::aac_to_opus::AacToOpus, matroska, ts::TsDemuxer,
};

use crate::ffmpeg::{Ffmpeg, Priority, Process};

/// Audio is placed to the sample at first, and after that moved only if it is 20 ms off.
const COMMON_ARGUMENTS: &str = "-b:a 128k -ac 2 -af aresample=48000:async=1:min_comp=0.00001:min_hard_comp=0.02:first_pts=0 \
    -flags:a +bitexact -f mpegts -muxdelay 0 -pes_payload_size 0";
const AAC_SAMPLES: i64 = 1024;
const OPUS_SAMPLES: i64 = 960;

/// Whether converting `track` to `codec` takes an ffmpeg.
pub(super) fn needs_ffmpeg(track: &Track, codec: Codec) -> bool {
    codec != Codec::Opus || !AacToOpus::takes(track)
}

/// How many samples before time 0 the first frame begins.
pub(super) fn delay(codec: Codec) -> i64 {
    if codec == Codec::Opus { AacToOpus::DELAY } else { AAC_SAMPLES }
}

/// Its output is at 48 kHz and has no holes, from time 0 of its input on.
pub(super) enum Engine {
    Own {
        converter: Box<AacToOpus>,
        is_finished: bool,
    },
    Ffmpeg(Box<Pipes>),
    /// It has failed, or made all that it could.
    Over,
}

pub(super) struct Pipes {
    unwritten: Vec<u8>,
    input: Option<ChildStdin>,
    /// Unset once ffmpeg has ended.
    output: Option<(ChildStdout, Process)>,
    demuxer: TsDemuxer,
    assembler: TrackAssembler,
}

impl Engine {
    pub fn start(ffmpeg: Option<&Ffmpeg>, track: &Track, codec: Codec) -> Self {
        if !needs_ffmpeg(track, codec) {
            let own = |converter: AacToOpus| Self::Own { converter: converter.into(), is_finished: false };
            return AacToOpus::new(track).map_or(Self::Over, own);
        }
        let encoder =
            if codec == Codec::Opus { "-c:a libopus -compression_level 5" } else { "-c:a aac -aac_coder fast" };
        let arguments = encoder.split(' ').chain(COMMON_ARGUMENTS.split(' '));
        match ffmpeg.map(|ffmpeg| ffmpeg.spawn(Priority::Live, arguments)) {
            Some(Ok((process, input, output))) => Self::Ffmpeg(Box::new(Pipes {
                unwritten: matroska::precise_init(std::slice::from_ref(track)),
                input: Some(input),
                output: Some((output, process)),
                demuxer: TsDemuxer::default(),
                assembler: TrackAssembler::default(),
            })),
            Some(Err(error)) => {
                crate::throttled!(warn, %error, "cannot start ffmpeg");
                Self::Over
            }
            None => Self::Over,
        }
    }

    pub fn feed(&mut self, sample: &Sample) {
        match self {
            Self::Own { converter, .. } => converter.push(sample.frame.dts, &sample.frame.data),
            Self::Ffmpeg(pipes) => {
                pipes.unwritten.extend(matroska::precise_frame_header(sample));
                pipes.unwritten.extend(&sample.frame.data);
            }
            Self::Over => {}
        }
    }

    /// Moves a little along. Returns whether anything moved.
    pub fn exchange(&mut self, cx: &mut Context<'_>, is_closed: bool) -> bool {
        match self {
            Self::Own { converter, is_finished } if is_closed && !*is_finished => {
                converter.finish();
                *is_finished = true;
                true
            }
            Self::Ffmpeg(pipes) => pipes.exchange(cx, is_closed),
            _ => false,
        }
    }

    /// The next frame's data, and its number of samples.
    pub fn pop(&mut self) -> Option<(Bytes, i64)> {
        match self {
            Self::Own { converter, is_finished } => match converter.pop() {
                Ok(Some(packet)) => return Some((packet, OPUS_SAMPLES)),
                Ok(None) if !*is_finished => {}
                _ => *self = Self::Over,
            },
            Self::Ffmpeg(pipes) => {
                let made = pipes.assembler.pop()?;
                let samples = made.track().samples_in(&made.frame.data).unwrap_or(0);
                return Some((made.frame.data, samples.into()));
            }
            Self::Over => {}
        }
        None
    }

    pub fn is_over(&self) -> bool {
        match self {
            Self::Own { .. } => false,
            Self::Ffmpeg(pipes) => pipes.output.is_none(),
            Self::Over => true,
        }
    }
}

impl Pipes {
    fn exchange(&mut self, cx: &mut Context<'_>, is_closed: bool) -> bool {
        let mut has_moved = false;
        if let Some(input) = self.input.as_mut().filter(|_| !self.unwritten.is_empty())
            && let Poll::Ready(written) = Pin::new(input).poll_write(cx, &self.unwritten)
        {
            // The end of the output tells of a failure.
            self.unwritten.drain(..written.unwrap_or(self.unwritten.len()));
            has_moved = true;
        }
        self.input.take_if(|_| is_closed && self.unwritten.is_empty());
        let mut buffer = [0; 4096];
        let mut made = ReadBuf::new(&mut buffer);
        if let Some((output, _)) = &mut self.output
            && let Poll::Ready(read) = Pin::new(output).poll_read(cx, &mut made)
        {
            let made = made.filled();
            if read.is_err() || made.is_empty() || self.demuxer.push(made, &mut self.assembler).is_err() {
                self.output = None;
            }
            has_moved = true;
        }
        has_moved
    }
}
