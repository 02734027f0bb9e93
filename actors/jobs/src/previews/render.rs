//! Makes a JPEG of a keyframe.

use std::time::Duration;

use bytes::Bytes;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    time::timeout,
};
use weir_core::ffmpeg::{Ffmpeg, Priority};
use weir_media::{Sample, matroska};

const TIMEOUT: Duration = Duration::from_secs(15);
const MAX_PICTURE_BYTES: u64 = 32 << 20;

/// With a size, the picture is fitted into that between black bars.
pub(super) async fn render(ffmpeg: &Ffmpeg, size: Option<(u32, u32)>, keyframe: &Sample) -> Result<Bytes, String> {
    let filter = size.map_or("format=yuvj420p".into(), |(width, height)| {
        format!(
            "scale={width}:{height}:force_original_aspect_ratio=decrease,format=yuvj444p,pad={width}:{height}:-1:-1"
        )
    });
    let turn = match keyframe.track().rotation {
        90 => "transpose=clock,",
        180 => "hflip,vflip,",
        270 => "transpose=cclock,",
        _ => "",
    };
    let filter = format!("{turn}{filter}");
    let arguments = ["-vf", &filter].into_iter().chain("-frames:v 1 -c:v mjpeg -q:v 4 -f image2pipe".split(' '));
    let (mut process, mut input, output) =
        ffmpeg.spawn(Priority::Background, arguments).map_err(|error| error.to_string())?;
    let init = matroska::init(std::slice::from_ref(keyframe.track()));
    let file = [&init, &matroska::frame_header(keyframe), &keyframe.frame.data[..]].concat();
    let run = async {
        let mut picture = Vec::new();
        let mut output = output.take(MAX_PICTURE_BYTES);
        let _ = tokio::join!(async move { input.write_all(&file).await }, output.read_to_end(&mut picture));
        drop(output);
        process.outcome().await?;
        if picture.is_empty() { Err("ffmpeg made no picture".into()) } else { Ok(picture.into()) }
    };
    timeout(TIMEOUT, run).await.map_err(|_| "ffmpeg has hung")?
}
