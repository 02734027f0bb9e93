//! Takes a picture of a stream every few seconds.

use std::time::Duration;

use futures_util::FutureExt;
use serde_json::{Value, json};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    sync::mpsc,
    time::timeout,
};
use weir_media::{Kind, Micros, SECOND, Sample, matroska};
use weir_protocol::control::{Message, Output, OutputKind, Previews};

use weir_core::ffmpeg::Priority;

use super::context::{JobContext, Writers};

const RENDER_TIMEOUT: Duration = Duration::from_secs(15);
const MAX_PICTURE_BYTES: u64 = 32 << 20;
const QUEUE: usize = 8;

/// Each picture is the last keyframe, so nothing else needs decoding.
pub(super) struct Previewer {
    interval: Micros,
    keyframe: Option<Sample>,
    due: Option<Micros>,
    pictures: mpsc::Sender<Sample>,
}

impl Previewer {
    pub fn start(context: &JobContext, previews: Previews, writers: &mut Writers) -> Self {
        let (pictures, taken) = mpsc::channel(QUEUE);
        writers.push(keep(context.clone(), previews, taken).boxed_local());
        Self { interval: Micros::from(previews.seconds) * SECOND, keyframe: None, due: None, pictures }
    }

    pub fn take(&mut self, sample: &Sample) {
        if sample.track().kind() != Kind::Video {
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

async fn keep(context: JobContext, previews: Previews, mut pictures: mpsc::Receiver<Sample>) {
    let store = &context.encoder.store;
    let resolution = format!("{}x{}-{}", previews.width, previews.height, previews.seconds);
    let folder = format!("img-preview/{}/{resolution}", context.job.stream);
    let index_file = format!("{folder}/index.json");
    let mut is_announced = false;
    // A job that was moved goes on with the earlier encoder's index, if it can see that.
    let earlier = if context.job.resumption.is_some() {
        store.get(index_file.clone(), &mut |_| Ok(())).await.ok().flatten()
    } else {
        None
    };
    let earlier = earlier.and_then(|index| serde_json::from_slice::<Value>(&index).ok()).unwrap_or_default();
    let start = earlier["index_start"]
        .as_u64()
        .unwrap_or(context.job.resumption.map_or(0, |from| from.seconds / previews.seconds + 2).into());
    let mut count = earlier["count"].as_u64().unwrap_or(0);
    while let Some(keyframe) = pictures.recv().await {
        // One broken keyframe is no reason to end a stream.
        let Ok(Some(picture)) = timeout(RENDER_TIMEOUT, render(&context, previews, keyframe)).await else {
            continue;
        };
        if !store.put(format!("{folder}/{}.jpg", start.saturating_add(count)), picture.into()).await {
            continue;
        }
        count = count.saturating_add(1);
        let index = json!({"index_start": start, "count": count, "pattern": "%d.jpg"}).to_string();
        if store.put(index_file.clone(), index.into()).await && !std::mem::replace(&mut is_announced, true) {
            store.flush(&folder).await;
            let output = Output {
                kind: OutputKind::Previews,
                resolution: resolution.clone(),
                index_file: index_file.clone(),
                start_time: None,
            };
            context.report(Message::Available(context.job.stream.clone(), output));
        }
    }
    store.flush(&folder).await;
}

async fn render(context: &JobContext, Previews { width, height, .. }: Previews, keyframe: Sample) -> Option<Vec<u8>> {
    let fit = format!(
        "scale={width}:{height}:force_original_aspect_ratio=decrease,format=yuvj444p,pad={width}:{height}:-1:-1"
    );
    let arguments = ["-vf", &fit].into_iter().chain("-frames:v 1 -c:v mjpeg -q:v 4 -f image2pipe".split(' '));
    let (mut process, mut input, output) = context.encoder.ffmpeg.spawn(Priority::Background, arguments).ok()?;
    let file = [
        &matroska::init(std::slice::from_ref(keyframe.track())),
        &matroska::frame_header(&keyframe),
        &keyframe.frame.data[..],
    ]
    .concat();
    let mut picture = Vec::new();
    let mut output = output.take(MAX_PICTURE_BYTES);
    let _ = tokio::join!(async move { input.write_all(&file).await }, output.read_to_end(&mut picture));
    drop(output);
    let outcome = process.outcome().await.inspect_err(
        |error| weir_core::throttled!(warn, stream = %context.job.stream, ?error, "cannot make a preview"),
    );
    Some(picture).filter(|picture| outcome.is_ok() && !picture.is_empty())
}
