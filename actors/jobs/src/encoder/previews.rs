//! The previews of a channel's publish.

use futures_util::FutureExt;
use serde_json::Value;
use weir_protocol::control::{Message, Output, OutputKind, Previews};

use super::context::{JobContext, Writers};
use crate::previews::{Previewer, Series};

pub(super) fn start(context: &JobContext, previews: Previews, writers: &mut Writers) -> Previewer {
    let (previewer, keyframes) = Previewer::new(previews);
    let context = context.clone();
    let keep = async move {
        let JobContext { encoder, job, .. } = &context;
        let mut series = Series::new(&format!("img-preview/{}", job.stream), previews);
        // A job that was moved goes on with the earlier encoder's index, if it can see that.
        if let Some(from) = job.resumption {
            let earlier = encoder.store.get(series.index_file(), &mut |_| Ok(())).await.ok().flatten();
            let earlier = earlier.and_then(|index| serde_json::from_slice::<Value>(&index).ok()).unwrap_or_default();
            series.start = earlier["index_start"].as_u64().unwrap_or((from.seconds / previews.seconds + 2).into());
            series.count = earlier["count"].as_u64().unwrap_or(0);
        }
        let output = Output {
            kind: OutputKind::Previews,
            resolution: series.resolution(),
            index_file: series.index_file(),
            start_time: None,
        };
        let announce = || context.report(Message::Available(job.stream.clone(), output));
        match &encoder.ffmpeg {
            Some(ffmpeg) => series.keep(ffmpeg, &encoder.store, keyframes, announce).await,
            None => tracing::warn!(stream = %job.stream, "no previews are made, since this node has no ffmpeg"),
        }
    };
    writers.push(keep.boxed_local());
    previewer
}
