//! Takes a picture of a stream every few seconds, and stores it.

use serde_json::json;
use tokio::sync::mpsc;
use weir_core::ffmpeg::Ffmpeg;
use weir_media::{Kind, Micros, SECOND, Sample};
use weir_protocol::{StreamId, control::Previews};

use super::render::render;
use crate::store::Store;

const QUEUE: usize = 8;

/// Each picture is the last keyframe, so nothing else needs decoding.
pub(crate) struct Previewer {
    interval: Micros,
    keyframe: Option<Sample>,
    due: Option<Micros>,
    pictures: mpsc::Sender<Sample>,
}

impl Previewer {
    /// Also returns the end that the chosen keyframes come out of.
    pub fn new(previews: Previews) -> (Self, mpsc::Receiver<Sample>) {
        let (pictures, taken) = mpsc::channel(QUEUE);
        (Self { interval: Micros::from(previews.seconds) * SECOND, keyframe: None, due: None, pictures }, taken)
    }

    pub fn take(&mut self, sample: &Sample) {
        if sample.tracks.first(Kind::Video).is_none_or(|video| video.id != sample.frame.track) {
            return;
        }
        if sample.frame.is_key {
            self.keyframe = Some(sample.clone());
        }
        let due = self.due.get_or_insert(sample.frame.dts);
        if let Some(keyframe) = self.keyframe.as_ref().filter(|_| sample.frame.dts >= *due) {
            *due = (*due + self.interval).max(sample.frame.dts);
            // A machine that is this far behind leaves pictures out.
            let _ = self.pictures.try_send(keyframe.clone());
        }
    }
}

/// Numbered pictures, and their index.
pub(crate) struct Series {
    parent: String,
    previews: Previews,
    pub start: u64,
    pub count: u64,
    /// Set if the folder is named by a digest. The index then says whose it is, for as long as it has pictures.
    pub stream: Option<StreamId>,
}

impl Series {
    pub fn new(parent: &str, previews: Previews) -> Self {
        Self { parent: parent.into(), previews, start: 0, count: 0, stream: None }
    }

    pub fn resolution(&self) -> String {
        format!("{}x{}-{}", self.previews.width, self.previews.height, self.previews.seconds)
    }

    pub fn index_file(&self) -> String {
        format!("{}/index.json", self.folder())
    }

    /// `announce` is called once the first picture can be fetched.
    pub async fn keep(
        mut self,
        ffmpeg: &Ffmpeg,
        store: &Store,
        mut keyframes: mpsc::Receiver<Sample>,
        announce: impl FnOnce(),
    ) {
        let folder = self.folder();
        let mut announce = Some(announce);
        while let Some(keyframe) = keyframes.recv().await {
            let picture = match render(ffmpeg, Some((self.previews.width, self.previews.height)), &keyframe).await {
                Ok(picture) => picture,
                // One broken keyframe is no reason to end a stream.
                Err(error) => {
                    weir_core::throttled!(warn, folder, ?error, "cannot make a preview");
                    continue;
                }
            };
            if !store.put(format!("{folder}/{}.jpg", self.start.saturating_add(self.count)), picture).await {
                continue;
            }
            self.count = self.count.saturating_add(1);
            let mut index = json!({"index_start": self.start, "count": self.count, "pattern": "%d.jpg"});
            if let Some(stream) = &self.stream {
                index["stream"] = json!(stream);
            }
            if store.put(self.index_file(), index.to_string().into()).await
                && let Some(announce) = announce.take()
            {
                store.note_index_change();
                store.flush(&folder).await;
                announce();
            }
        }
        store.flush(&folder).await;
    }

    fn folder(&self) -> String {
        format!("{}/{}", self.parent, self.resolution())
    }
}
