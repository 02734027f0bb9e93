//! From a sender's packets to frames. It relies on no marker, no SSRC and no single timestamp.

use bytes::Bytes;

use super::{
    clocks::{Clocks, Unit},
    format::{Encoding, Format},
    pictures::Pictures,
    playout::Playout,
    sequence::Sequence,
    sound::Sound,
    wire::{self, Packet, Report},
};
use crate::{
    CodedFrame, Demuxer, Kind, MediaError, Micros, SECOND, Sample, TrackAssembler,
    flv::{AUDIO_TRACK, VIDEO_TRACK},
    ts::TsDemuxer,
};

/// How long sound is dropped at the start while video has had no packet, and while it has had no keyframe.
const PACKET_WAIT: Micros = 5 * SECOND;
const KEYFRAME_WAIT: Micros = 25 * SECOND;
/// After this many packets of other types and none of its own, a track is reported as left out.
const MAX_FOREIGN_PACKETS: usize = 100;

/// It takes one video and one audio track, or one transport stream.
#[derive(Default)]
pub struct Receiver {
    inputs: Vec<Input>,
    assembler: TrackAssembler,
    clocks: Clocks,
    playout: Playout,
    /// Spare room for what a packet completes.
    units: Vec<Unit>,
    /// When the first packet came, and the last.
    arrivals: Option<(Micros, Micros)>,
}

struct Input {
    kind: Kind,
    payload_type: u8,
    sequence: Sequence,
    content: Content,
    has_packets: bool,
    foreign_packets: usize,
}

enum Content {
    Pictures(Pictures),
    Sound(Sound),
    Program(Box<TsDemuxer>),
}

impl Receiver {
    /// Returns the track's number, or `None` if it is left out. Only datagrams `may_reorder`.
    pub fn add(&mut self, format: &Format, may_reorder: bool) -> Option<usize> {
        let kind = format.encoding.kind();
        let is_program = format.encoding == Encoding::TransportStream;
        if self.inputs.iter().any(|input| input.kind == kind || is_program) || self.has_program() {
            self.leave_out(kind, "only one track of a kind is taken");
            return None;
        }
        let content = match &format.encoding {
            Encoding::TransportStream => Ok(Content::Program(Box::default())),
            Encoding::Video { codec, sets, has_numbers } => {
                // Sets that cannot be read are passed over, since the pictures bring their own.
                let _ = self.assembler.declare(VIDEO_TRACK, *codec, sets);
                Ok(Content::Pictures(Pictures::new(*codec, *has_numbers)))
            }
            _ => Sound::declare(format, &mut self.assembler).map(Content::Sound),
        };
        let content = content.inspect_err(|error| self.leave_out(kind, &error.to_string())).ok()?;
        let mut sequence = Sequence::default();
        sequence.may_reorder = may_reorder;
        self.clocks.declare(kind, format.clock_rate);
        let payload_type = format.payload_type;
        self.inputs.push(Input { kind, payload_type, sequence, content, has_packets: false, foreign_packets: 0 });
        Some(self.inputs.len() - 1)
    }

    /// Notes a track in a codec that cannot be read.
    pub fn reject(&mut self, codec: &str) {
        self.assembler.reject(codec);
    }

    pub fn leave_out(&mut self, kind: Kind, why: &str) {
        self.assembler.note(format!("a track ({}) is left out: {why}", kind.name()));
    }

    /// Why nothing can be played, if every track is left out.
    pub fn why_empty(&self) -> Option<String> {
        self.assembler.why_empty().filter(|_| !self.has_program() || self.arrivals.is_some())
    }

    /// The timestamp at which a track is said to start, as in `RTP-Info`.
    pub fn set_origin(&mut self, track: usize, timestamp: u32) {
        if let Some(input) = self.inputs.get(track) {
            self.clocks.set_origin(input.kind, timestamp);
        }
    }

    /// The bytes that wait for the rest of their frame, or for their time.
    pub fn held(&self) -> usize {
        let of_input = |input: &Input| match &input.content {
            Content::Pictures(pictures) => input.sequence.held + pictures.held(),
            Content::Sound(_) => input.sequence.held,
            Content::Program(demuxer) => input.sequence.held + demuxer.held(),
        };
        self.inputs.iter().map(of_input).sum::<usize>()
            + self.assembler.held()
            + self.clocks.held()
            + self.playout.held()
    }

    /// Takes a packet of RTP or RTCP that came on a track's channel. One that cannot be read is passed over.
    pub fn push(&mut self, track: Option<usize>, bytes: &[u8], arrival: Micros) -> Result<(), MediaError> {
        let track = track.filter(|track| *track < self.inputs.len());
        if wire::is_rtcp(bytes) {
            if let (Some(track), Some(report)) = (track, Report::read(bytes)) {
                self.clocks.report(self.inputs[track].kind, report);
            }
            return Ok(());
        }
        let Some(packet) = Packet::read(bytes) else { return Ok(()) };
        let track = self.track_of(track, packet.payload_type);
        // Some senders count all their packets as one, whatever their track or type.
        let others = self.inputs.iter_mut().enumerate().filter(|(index, _)| Some(*index) != track);
        for (_, other) in others.filter(|(_, other)| track.is_none() || !other.sequence.may_reorder) {
            other.sequence.pass_over(packet.sequence);
        }
        let Some(track) = track else { return Ok(()) };
        self.arrivals.get_or_insert((arrival, arrival)).1 = arrival;
        self.take(track, |sequence, take| sequence.push(packet, bytes, arrival, take))
    }

    /// The sender has stopped, so nothing waits for more.
    pub fn finish(&mut self) {
        for track in 0..self.inputs.len() {
            // What is broken in the last frames is of no consequence any more.
            let _ = self.take(track, |sequence, mut take| sequence.release(Micros::MAX, &mut take));
            match &mut self.inputs[track].content {
                Content::Pictures(pictures) => pictures.finish(&mut self.units),
                Content::Program(demuxer) => _ = demuxer.flush(true, &mut self.assembler),
                Content::Sound(_) => {}
            }
            let _ = self.place(track);
        }
        self.assembler.start();
        self.playout.finish();
    }

    pub fn pop(&mut self) -> Option<Sample> {
        if self.has_program() {
            return self.assembler.pop();
        }
        while let Some(sample) = self.assembler.pop() {
            // Viewers would take a stream that begins with sound alone for one without a picture.
            if sample.track().kind() == Kind::Video || !self.awaits_picture() {
                self.playout.push(sample);
            }
        }
        self.playout.pop()
    }

    fn has_program(&self) -> bool {
        self.inputs.iter().any(|input| matches!(input.content, Content::Program(_)))
    }

    fn awaits_picture(&mut self) -> bool {
        let video = self.inputs.iter().find(|input| input.kind == Kind::Video);
        let Some(video) = video.filter(|_| !self.playout.has_had_video()) else { return false };
        let (longest, why) = match video.has_packets {
            true => (KEYFRAME_WAIT, "no keyframe with its headers has come"),
            false => (PACKET_WAIT, "none of its packets has come"),
        };
        let is_late = self.arrivals.is_some_and(|(first, last)| last - first >= longest);
        if is_late {
            self.assembler.give_up(VIDEO_TRACK, why);
        }
        !is_late
    }

    /// Cameras send on other channels than they have agreed to, so the payload type decides.
    fn track_of(&mut self, by_channel: Option<usize>, payload_type: u8) -> Option<usize> {
        let has_type = |track: &usize| self.inputs[*track].payload_type == payload_type;
        let track = by_channel.filter(has_type).or_else(|| (0..self.inputs.len()).find(has_type));
        let input = &mut self.inputs[track.or(by_channel)?];
        input.has_packets |= track.is_some();
        input.foreign_packets += usize::from(!input.has_packets);
        if input.foreign_packets == MAX_FOREIGN_PACKETS && !input.has_packets {
            let id = if input.kind == Kind::Video { VIDEO_TRACK } else { AUDIO_TRACK };
            self.assembler.give_up(id, "its packets have another payload type than its description names");
        }
        track
    }

    /// Reads the packets that `order` has a track's sequence give out.
    fn take(
        &mut self,
        track: usize,
        order: impl FnOnce(&mut Sequence, &mut dyn FnMut(Packet<'_>, bool)),
    ) -> Result<(), MediaError> {
        let Self { inputs, assembler, units, arrivals, .. } = self;
        let Input { sequence, content, .. } = &mut inputs[track];
        let arrival = arrivals.map_or(0, |(_, last)| last);
        let mut outcome = Ok(());
        order(sequence, &mut |packet, follows_loss| match content {
            Content::Pictures(pictures) => {
                if follows_loss {
                    pictures.lose();
                }
                if !packet.payload.is_empty() {
                    pictures.push(packet, arrival, units);
                }
            }
            Content::Sound(_) => {
                let data = Bytes::copy_from_slice(packet.payload);
                units.push(Unit { timestamp: packet.timestamp, arrival, data, is_key: true, follows_loss });
            }
            Content::Program(demuxer) if outcome.is_ok() => outcome = demuxer.push(packet.payload, assembler),
            Content::Program(_) => {}
        });
        outcome.and(self.place(track))
    }

    fn place(&mut self, track: usize) -> Result<(), MediaError> {
        let Self { inputs, assembler, clocks, playout, units, .. } = self;
        let Input { kind, content, .. } = &mut inputs[track];
        let mut outcome = Ok(());
        let mut add = |time, unit: Unit| {
            let added = if let Content::Sound(sound) = content {
                if unit.follows_loss {
                    playout.break_sound();
                }
                sound.unpack(time, unit, assembler)
            } else {
                if unit.follows_loss {
                    assembler.resync(VIDEO_TRACK);
                }
                let Unit { is_key, data, .. } = unit;
                assembler.add_message(CodedFrame { track: VIDEO_TRACK, dts: time, cts_offset: 0, is_key, data })
            };
            if outcome.is_ok() {
                outcome = added;
            }
        };
        units.drain(..).for_each(|unit| clocks.place(*kind, unit, &mut add));
        outcome
    }
}
