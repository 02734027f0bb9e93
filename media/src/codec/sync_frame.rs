//! Finds the frames of audio whose headers say how long they are, in bytes that may be cut anywhere.

use std::collections::VecDeque;

use bytes::Bytes;

use super::{
    aac, ac3, latm, mpeg_audio,
    parsed::{Header, Parsed, Time},
};
use crate::{Codec, Micros, Track};

/// Enough to read any of the headers.
const HEADER_BYTES: usize = 8;
const MAX_FRAME_BYTES: usize = 64 << 10;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Syntax {
    Adts,
    Latm,
    Mpeg,
    Ac3,
}

impl Syntax {
    /// Muxers mislabel their audio, so any track may turn out to have any of them.
    const ALL: [Self; 4] = [Self::Adts, Self::Latm, Self::Mpeg, Self::Ac3];

    fn length(self, bytes: &[u8]) -> Option<usize> {
        match self {
            Self::Adts => aac::adts_length(bytes),
            Self::Latm => latm::length(bytes),
            Self::Mpeg => mpeg_audio::read_header(bytes).map(|header| header.length),
            Self::Ac3 => ac3::read_header(bytes).map(|header| header.length),
        }
    }
}

#[derive(Clone, Default)]
pub(crate) struct SyncFrames {
    buffer: Vec<u8>,
    /// Each is for the first frame to begin at or after its place in the buffer.
    times: VecDeque<(usize, Micros)>,
    /// Set while one frame follows on another.
    syntax: Option<Syntax>,
    latm: latm::Latm,
    track: Option<Track>,
    /// The last stated time, and the samples since.
    clock: Option<(Micros, i64)>,
    /// The newest frame waits for its substreams, once the track is known to have any.
    open: Option<Parsed>,
    has_substreams: bool,
}

impl SyncFrames {
    pub fn push(&mut self, time: Option<Micros>, bytes: &[u8], out: &mut Vec<Parsed>) {
        let mut buffer = std::mem::take(&mut self.buffer);
        if let Some(time) = time {
            self.times.pop_back_if(|(at, _)| *at == buffer.len());
            self.times.push_back((buffer.len(), time));
        }
        buffer.extend_from_slice(bytes);
        let mut at = 0;
        while buffer.len() - at >= HEADER_BYTES {
            let rest = &buffer[at..];
            let known = self.syntax.and_then(|syntax| Some((syntax, syntax.length(rest)?)));
            let found = || Syntax::ALL.into_iter().find_map(|syntax| Some((syntax, syntax.length(rest)?)));
            self.syntax = known.map(|(syntax, _)| syntax);
            let Some((syntax, length)) = known.or_else(found) else {
                at += 1;
                continue;
            };
            let Some((frame, after)) = rest.split_at_checked(length) else { break };
            // One header may be chance, unless another follows or the data ends with its frame.
            if known.is_none() && !after.is_empty() && syntax.length(after).is_none() {
                if after.len() < HEADER_BYTES {
                    break;
                }
                at += 1;
                continue;
            }
            self.syntax = Some(syntax);
            while let Some((_, time)) = self.times.pop_front_if(|(place, _)| *place <= at) {
                self.clock = Some((time, 0));
            }
            self.read_frame(syntax, frame, out);
            at += length;
        }
        self.times.iter_mut().for_each(|(place, _)| *place = place.saturating_sub(at));
        while self.times.get(1).is_some_and(|(place, _)| *place == 0) {
            self.times.pop_front();
        }
        buffer.drain(..at);
        self.buffer = buffer;
        if !self.has_substreams {
            self.flush(out);
        }
    }

    pub fn flush(&mut self, out: &mut Vec<Parsed>) {
        out.extend(self.open.take());
    }

    /// Data was lost.
    pub fn forget(&mut self, out: &mut Vec<Parsed>) {
        self.flush(out);
        self.buffer.clear();
        self.times.clear();
        self.syntax = None;
        self.clock = None;
    }

    fn read_frame(&mut self, syntax: Syntax, frame: &[u8], out: &mut Vec<Parsed>) {
        let header = match syntax {
            Syntax::Adts => {
                let Some((config, data)) = aac::read_adts(frame) else { return };
                config.iter().for_each(|config| self.set_aac_config(config));
                return self.add(Bytes::copy_from_slice(data), out);
            }
            Syntax::Latm => {
                for data in self.latm.read(frame).unwrap_or_default() {
                    self.set_aac_config(&self.latm.config.clone());
                    self.add(data.into(), out);
                }
                return;
            }
            Syntax::Mpeg => mpeg_audio::read_header(frame),
            Syntax::Ac3 => ac3::read_header(frame),
        };
        let Some(Header { codec, sample_rate, channels, init, is_substream, .. }) = header else { return };
        if is_substream {
            self.has_substreams = true;
            if let Some(open) = self.open.as_mut().filter(|open| open.data.len() < MAX_FRAME_BYTES) {
                open.data = [&open.data, frame].concat().into();
            }
            return;
        }
        self.track = Track::new(0, codec, init.into()).ok().map(|track| Track { sample_rate, channels, ..track });
        self.add(Bytes::copy_from_slice(frame), out);
    }

    fn set_aac_config(&mut self, config: &[u8]) {
        if self.track.as_ref().is_none_or(|track| track.codec != Codec::Aac || track.init != config) {
            self.track = Track::new(0, Codec::Aac, Bytes::copy_from_slice(config)).ok();
        }
    }

    fn add(&mut self, data: Bytes, out: &mut Vec<Parsed>) {
        self.flush(out);
        let (Some(track), Some((start, samples))) = (&self.track, &mut self.clock) else { return };
        let time = Time { dts: *start + track.duration_of(*samples), cts_offset: 0 };
        *samples += i64::from(track.samples_in(&data).unwrap_or(0));
        self.open = Some(Parsed { track: Some(track.clone()), time, is_key: true, data });
    }
}
