//! Encodes a stream as every browser plays it over WebRTC: H.264 without B-frames, and Opus.

use std::time::Duration;

use tokio::time::{Instant, sleep_until};
use weir_config::Settings;
use weir_core::ffmpeg::Priority;
use weir_media::{Codec, Kind, Micros, SECOND, Sample, Sounds, Tracks, matroska};
use weir_protocol::control::{Failure, Resolution};

use super::{
    context::JobContext,
    outlet::Outlet,
    source::Source,
    transcode::{START_TIME, Transcoder, failure},
};

const MAX_PIXELS: f64 = 1920.0 * 1080.0;
/// 720p gets about 3 Mbit/s at most.
const PIXELS_PER_KBPS: u32 = 300;
/// Past this, it is better to begin again at the live edge.
const MAX_LAG: Micros = 5 * SECOND;
/// Of the frames since the last keyframe.
const MAX_BACKLOG: usize = 8192;
/// Enough to tell the frame rate. The rest of a burst is played in real time, which bridges the wait for the next.
const BURST_BACKLOG: usize = 24;
/// Tracks are interleaved loosely, so a frame may be this late without being a sign of a late burst.
const SLACK: Duration = Duration::from_millis(700);

/// Returns `Ok` when the stream ends, or gets another source or other tracks.
pub(super) async fn run(context: &JobContext, source: &mut Source, outlet: &Outlet) -> Result<(), Failure> {
    let backlog = read_backlog(source).await?;
    let (Some(first), Some(last)) = (backlog.first(), backlog.last()) else { return Ok(()) };
    let tracks = first.tracks.clone();
    let carried = tracks.choose(Sounds::All, matroska::why_unsupported);
    let (start, live_edge) = (first.frame.dts, last.frame.dts);
    let arguments = arguments(&context.encoder.settings, &carried, &backlog, START_TIME + live_edge - start);
    let mut transcoder =
        Transcoder::with_arguments(context.encoder.ffmpeg()?, Priority::Live, &arguments, &carried, start)?;
    let feed = |transcoder: &mut Transcoder, sample: &Sample| match carried
        .get(sample.frame.track)
        .map(|track| track.kind())
    {
        Some(Kind::Audio) if sample.frame.dts < live_edge => Ok(()),
        Some(Kind::Audio | Kind::Video) => transcoder.feed(sample),
        _ => Ok(()),
    };
    backlog.into_iter().try_for_each(|sample| feed(&mut transcoder, &sample))?;
    let mut fed = live_edge;
    let mut anchor = (Instant::now(), live_edge);
    let mut due = anchor.0;
    loop {
        let next_due = async {
            if due > Instant::now() {
                sleep_until(due).await;
            }
            source.next().await
        };
        tokio::select! {
            biased;
            made = transcoder.next() => {
                let sample = made?.ok_or_else(|| failure("ffmpeg ended before its source"))?;
                if fed - sample.frame.dts > MAX_LAG {
                    return Err(failure("ffmpeg cannot keep up with the source"));
                }
                outlet.send(sample);
            }
            input = next_due => {
                let Some(input) = input?.filter(|input| !input.is_first && tracks.has_same_media(&input.sample.tracks)) else {
                    return Ok(());
                };
                fed = input.sample.frame.dts;
                feed(&mut transcoder, &input.sample)?;
                if input.comes_in_bursts {
                    let now = Instant::now();
                    due = anchor.0 + Duration::from_micros((fed - anchor.1).max(0).unsigned_abs());
                    if due + SLACK < now || due > now + 2 * SLACK {
                        anchor = (now, fed);
                        due = now;
                    }
                }
            }
        }
    }
}

/// From the newest keyframe to the live edge. Empty if the stream has ended.
async fn read_backlog(source: &mut Source) -> Result<Vec<Sample>, Failure> {
    let mut backlog = Vec::new();
    while let Some(input) = source.next().await? {
        if input.is_first {
            backlog.clear();
        }
        if input.sample.is_entry() || !backlog.is_empty() {
            backlog.push(input.sample);
            if input.is_caught_up || backlog.len() >= if input.comes_in_bursts { BURST_BACKLOG } else { MAX_BACKLOG } {
                return Ok(backlog);
            }
        }
    }
    Ok(Vec::new())
}

/// Pictures before `live_edge` are only decoded. Every value is a number, or a word from the settings.
fn arguments(settings: &Settings, tracks: &Tracks, backlog: &[Sample], live_edge: Micros) -> String {
    let (width, height) =
        tracks.first(Kind::Video).map_or((2.0, 2.0), |video| (video.width.into(), video.height.into()));
    let scale = (MAX_PIXELS / (width * height)).sqrt().min(1.0);
    let [width, height] = [width, height].map(|side: f64| ((side * scale) as u32).next_multiple_of(2));
    let kbps = (width * height / PIXELS_PER_KBPS).max(500);
    let fps = Resolution::measure(backlog).and_then(|picture| picture.fps).unwrap_or(30);
    let from = live_edge as f64 / SECOND as f64;
    let (codec, preset) = (&settings.encoder_codec.0, &settings.encoder_preset.0);
    let mut text = format!(
        "-map 0:v:0 -vf select='gte(t,{from})',scale={width}:{height},format=yuv420p -c:v {codec} -preset {preset} \
         -g {} -bf 0 -enc_time_base:v 1:1000 -maxrate:v {kbps}k -bufsize:v {kbps}k ",
        2 * fps
    );
    if codec == "libx264" {
        text += &format!("-tune zerolatency -x264-params scenecut=0:force-cfr=0:fps={fps} ");
    }
    for (index, audio) in tracks.of_kind(Kind::Audio).enumerate() {
        let encode = format!(
            "libopus -compression_level:a:{index} 5 -b:a:{index} 128k -ac:a:{index} 2 -filter:a:{index} aresample=48000:async=1"
        );
        let is_fit = audio.codec == Codec::Opus && audio.channels <= 2;
        text += &format!("-map 0:a:{index} -c:a:{index} {} ", if is_fit { "copy" } else { &encode });
    }
    text + "-max_interleave_delta 50000"
}
