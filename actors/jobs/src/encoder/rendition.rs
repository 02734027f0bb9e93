//! Cuts one rendition's frames into segments.

use futures_util::FutureExt;
use tokio::sync::mpsc;
use weir_media::{
    Kind, Sample, Stamp, Stamper, Tracks,
    ts::{Segment, Segmenter},
};
use weir_protocol::control::Resolution;

use super::{
    archive,
    context::{JobContext, Writers},
};

/// Segments that wait to be pushed.
const QUEUE: usize = 16;

pub(super) struct Rendition {
    /// The tracks that frames come with, and those of them that are this rendition's.
    tracks: (Tracks, Tracks),
    stamper: Stamper,
    segmenter: Segmenter,
    segments: mpsc::Sender<(Segment, Stamp)>,
}

impl Rendition {
    pub fn start(context: &JobContext, resolution: Resolution, writers: &mut Writers) -> Self {
        let (segments, made) = mpsc::channel(QUEUE);
        writers.push(archive::keep(context.clone(), resolution, made).boxed_local());
        let stamper = Stamper::new(context.encoder.settings.hls_target_micros(), 0, None);
        Self { tracks: Default::default(), stamper, segmenter: Segmenter::default(), segments }
    }

    /// `video` names its track, if frames of other renditions come too.
    pub async fn take(&mut self, mut sample: Sample, video: Option<u8>) {
        if self.tracks.0 != sample.tracks {
            let is_own =
                |track: &&weir_media::Track| track.kind() != Kind::Video || video.is_none_or(|video| video == track.id);
            self.tracks = (
                sample.tracks.clone(),
                Tracks::new(sample.tracks.all().iter().filter(is_own).cloned().collect(), Vec::new()),
            );
        }
        if self.tracks.1.get(sample.frame.track).is_some() {
            sample.tracks = self.tracks.1.clone();
            self.stamper.sample(sample).into_iter().for_each(|(sample, stamp)| self.segmenter.push(&sample, stamp));
            self.send_segments(false).await;
        }
    }

    pub async fn finish(mut self) {
        self.send_segments(true).await;
    }

    async fn send_segments(&mut self, is_over: bool) {
        while let Some(segment) = self.segmenter.pop(is_over) {
            // The receiver lasts as long as the job.
            let _ = self.segments.send(segment).await;
        }
    }
}
