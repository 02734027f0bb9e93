//! A looping test picture as H.264 in MPEG-TS, made without an encoder library.

mod h264;
mod scene;

use self::{h264::Encoder, scene::Canvas};
use crate::{
    Codec, CodedFrame, Micros, SECOND, Sample, TrackAssembler,
    ts::{self, Segment},
};

pub const FRAMES_PER_SECOND: u64 = 25;

/// Endless segments of one second, each starting with a keyframe.
#[derive(Default)]
pub struct TestPicture {
    frame: u64,
    encoder: Encoder,
    assembler: TrackAssembler,
}

impl TestPicture {
    /// The frames of the next second.
    pub fn samples(&mut self) -> Vec<Sample> {
        let mut encode = |index| {
            let data = self.encoder.encode(Canvas::at(self.frame), index == 0).into();
            let time = self.frame as Micros * SECOND / FRAMES_PER_SECOND as Micros;
            self.frame += 1;
            self.assembler.declare(0, Codec::H264, &[]).ok()?;
            self.assembler.add(CodedFrame { track: 0, dts: time, cts_offset: 0, is_key: false, data }).ok()?;
            self.assembler.pop()
        };
        (0..FRAMES_PER_SECOND).filter_map(&mut encode).collect()
    }
}

impl Iterator for TestPicture {
    type Item = Segment;

    fn next(&mut self) -> Option<Segment> {
        let number = self.frame / FRAMES_PER_SECOND;
        let samples = self.samples();
        Some(Segment { duration: 1.0, data: ts::mux(self.assembler.tracks(), &samples, number, 0).into() })
    }
}
