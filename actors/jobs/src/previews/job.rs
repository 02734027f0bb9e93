//! The job that stores previews of a stream.

use async_trait::async_trait;
use weir_core::http::encode;
use weir_protocol::{StreamId, control::Profile, jobs::Need, rules::Policy};

use super::series::{Previewer, Series};
use crate::{
    frames::Frames,
    scheduler::{Job, JobEnv, JobKind},
    store::previews_folder,
};

pub struct Preview(pub JobEnv);

#[async_trait(?Send)]
impl JobKind for Preview {
    fn name(&self) -> &'static str {
        "previews"
    }

    fn specs(&self, _: &StreamId, policy: &Policy) -> Vec<String> {
        policy.previews.iter().filter(|previews| !previews.is_empty()).cloned().collect()
    }

    fn need(&self, _: &str) -> Need {
        Need::Ffmpeg
    }

    async fn run(&self, job: &Job) -> Result<(), String> {
        let JobEnv { node, media, grant, store, .. } = &self.0;
        let (ffmpeg, previews) =
            node.ffmpeg.as_ref().zip(Profile::parse("", "", &job.spec).previews).ok_or("this node has no ffmpeg")?;
        let opened = Frames::open(media, grant.play(job.stream.clone())).await;
        let Some(mut frames) = opened.map_err(|reason| reason.to_string())? else { return Ok(()) };
        let folder = previews_folder(&job.stream);
        let run = format!("{:011x}", weir_core::clock::unix_millis());
        let mut series = Series::new(&format!("{folder}/{run}"), previews);
        series.stream = folder.contains('.').then(|| job.stream.clone());
        let resolution = series.resolution();
        let path = format!("img-preview/{}/{run}/{resolution}/index.json", encode(job.stream.as_str()));
        let announce = || {
            job.set_target(format!("/{path}"));
            self.0.outbox.announce(
                &job.stream,
                "previews-available",
                &[("x-resolution", &resolution), ("x-index-file", &path)],
            );
        };
        let (mut previewer, keyframes) = Previewer::new(previews);
        let read = async move {
            loop {
                let input = tokio::select! {
                    biased;
                    _ = job.stopped() => None,
                    input = frames.next() => input.map_err(|reason| reason.to_string())?,
                };
                let Some(input) = input else { return Ok(()) };
                previewer.take(&input.sample);
            }
        };
        tokio::join!(read, series.keep(ffmpeg, store, keyframes, announce)).0
    }
}
