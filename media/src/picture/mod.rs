//! A looping test picture as H.264 in MPEG-TS, made without an encoder library.

mod h264;
mod scene;

use self::{h264::Encoder, scene::Canvas};
use crate::ts::{Segment, TICKS_PER_SECOND, VideoMuxer};

const FRAMES_PER_SECOND: u64 = 25;

/// Endless segments of one second, each starting with a keyframe.
#[derive(Default)]
pub struct TestPicture {
    frame: u64,
    encoder: Encoder,
    muxer: VideoMuxer,
}

impl Iterator for TestPicture {
    type Item = Segment;

    fn next(&mut self) -> Option<Segment> {
        let mut data = Vec::new();
        for index in 0..FRAMES_PER_SECOND {
            let coded = self.encoder.encode(Canvas::at(self.frame), index == 0);
            self.muxer.write(&mut data, &coded, self.frame * TICKS_PER_SECOND / FRAMES_PER_SECOND, index == 0);
            self.frame += 1;
        }
        Some(Segment { duration: 1.0, data: data.into() })
    }
}
