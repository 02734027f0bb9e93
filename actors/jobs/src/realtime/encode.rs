//! Encodes a stream as every browser plays it over WebRTC: H.264 without B-frames, and Opus.

use std::time::Duration;

use tokio::time::{Instant, sleep_until};
use weir_config::Settings;
use weir_core::{Publisher, ffmpeg::Priority};
use weir_media::{Codec, Kind, Micros, SECOND, Sample, Tracks, matroska};
use weir_protocol::{Payload, StreamId};

use crate::{
    encoder::{
        plan::measure,
        transcode::{START_TIME, Transcoder},
    },
    scheduler::{Frames, Input, JobEnv},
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
pub(super) async fn run(env: &JobEnv, stream: &StreamId, publisher: &mut Option<Publisher>) -> Result<(), String> {
    let opened = Frames::open(&env.media, env.grant.play(stream.clone())).await.map_err(|reason| reason.to_string())?;
    let (Some(mut frames), Some(rendition), Some(ffmpeg)) = (opened, stream.realtime(), &env.node.ffmpeg) else {
        return Ok(());
    };
    let backlog = read_backlog(&mut frames).await?;
    let (Some(first), Some(last)) = (backlog.first(), backlog.last()) else { return Ok(()) };
    let tracks = first.tracks.clone();
    let carried = tracks.pair(matroska::why_unsupported);
    let live_edge = last.frame.dts;
    let arguments = arguments(&env.node.settings, &carried, &backlog, START_TIME + live_edge - first.frame.dts);
    let mut transcoder = Transcoder::with_arguments(ffmpeg, Priority::Live, &arguments, &carried, first.frame.dts)
        .map_err(|failure| failure.message)?;
    let feed = |transcoder: &mut Transcoder, sample: &Sample| match carried
        .get(sample.frame.track)
        .map(|track| track.kind())
    {
        Some(Kind::Audio) if sample.frame.dts < live_edge => Ok(()),
        Some(Kind::Audio | Kind::Video) => transcoder.feed(sample).map_err(|failure| failure.message),
        _ => Ok(()),
    };
    backlog.into_iter().try_for_each(|sample| feed(&mut transcoder, &sample))?;
    let mut fed = live_edge;
    let mut anchor = (Instant::now(), live_edge);
    let mut due = anchor.0;
    loop {
        tokio::select! {
            biased;
            made = transcoder.next() => {
                let sample = made.map_err(|failure| failure.message)?.ok_or("ffmpeg ended before its source")?;
                if fed - sample.frame.dts > MAX_LAG {
                    return Err("ffmpeg cannot keep up with the source".into());
                }
                let publisher = match publisher {
                    Some(publisher) => publisher,
                    None => {
                        let opened = env.media.publish(env.grant.publish(rendition.clone())).await;
                        publisher.insert(opened.map_err(|reason| reason.to_string())?)
                    }
                };
                publisher.write(Payload::Frame(sample)).map_err(|error| error.to_string())?;
            }
            input = async { if due > Instant::now() { sleep_until(due).await; } frames.next().await } => match input.map_err(|reason| reason.to_string())? {
                Input::Frame(sample) if tracks.has_same_media(&sample.tracks) => {
                    fed = sample.frame.dts;
                    feed(&mut transcoder, &sample)?;
                    if frames.comes_in_bursts {
                        let now = Instant::now();
                        due = anchor.0 + Duration::from_micros((fed - anchor.1).max(0).unsigned_abs());
                        if due + SLACK < now || due > now + 2 * SLACK {
                            anchor = (now, fed);
                            due = now;
                        }
                    }
                }
                _ => return Ok(()),
            },
        }
    }
}

/// From the newest keyframe to the live edge. Empty if the stream has ended.
async fn read_backlog(frames: &mut Frames) -> Result<Vec<Sample>, String> {
    let mut backlog = Vec::new();
    while backlog.is_empty()
        || !frames.is_caught_up() && backlog.len() < if frames.comes_in_bursts { BURST_BACKLOG } else { MAX_BACKLOG }
    {
        match frames.next().await.map_err(|reason| reason.to_string())? {
            Input::Frame(sample) if sample.is_entry() || !backlog.is_empty() => backlog.push(sample),
            Input::Frame(_) => {}
            Input::Publish => backlog.clear(),
            Input::End => return Ok(Vec::new()),
        }
    }
    Ok(backlog)
}

/// Pictures before `live_edge` are only decoded. Every value is a number, or a word from the settings.
fn arguments(settings: &Settings, tracks: &Tracks, backlog: &[Sample], live_edge: Micros) -> String {
    let (width, height) =
        tracks.first(Kind::Video).map_or((2.0, 2.0), |video| (video.width.into(), video.height.into()));
    let scale = (MAX_PIXELS / (width * height)).sqrt().min(1.0);
    let [width, height] = [width, height].map(|side: f64| ((side * scale) as u32).next_multiple_of(2));
    let kbps = (width * height / PIXELS_PER_KBPS).max(500);
    let fps = measure(backlog).and_then(|picture| picture.fps).unwrap_or(30);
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
    text += match tracks.first(Kind::Audio) {
        Some(audio) if audio.codec == Codec::Opus && audio.channels <= 2 => "-map 0:a:0 -c:a copy ",
        Some(_) => "-map 0:a:0 -c:a libopus -compression_level 5 -b:a 128k -ac 2 -af aresample=48000:async=1 ",
        None => "",
    };
    text + "-max_interleave_delta 50000"
}
