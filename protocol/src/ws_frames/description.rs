//! What `/json_{stream}.js` tells a player: the tracks, and the URLs at which they play.

use serde_json::{Map, Value, json};
use weir_media::{Bitrates, Kind, Track, Tracks, ts};

use super::{Container, Window, millis};

pub fn offline() -> Value {
    json!({"error": "Stream is offline"})
}

/// `base` is the node's `http` or `https` URL without a slash at its end. `stream` and `query` are URL-encoded.
pub fn describe(tracks: &Tracks, bitrates: &Bitrates, window: Window, base: &str, stream: &str, query: &str) -> Value {
    let listed = |track: &Track| {
        (
            format!("{}_{}_{}", track.kind().name(), track.codec.name(), track.id),
            describe_track(track, bitrates, window),
        )
    };
    let source = |kind: &str, base: &str, path: String, priority: u8, fits: &dyn Fn(&Track) -> bool| {
        let count = tracks.all().iter().filter(|track| track.kind() != Kind::Meta && fits(track)).count();
        let url = format!("{base}/{path}{query}");
        let source = json!({"type": kind, "url": url, "relurl": format!("{path}{query}"), "priority": priority,
            "simul_tracks": count.min(2), "total_matches": count});
        (count > 0).then_some(source)
    };
    let sockets =
        [("ws/video/mp4", Container::Mp4), ("ws/video/webm", Container::Webm), ("ws/video/raw", Container::AnnexB)];
    let socket = |((kind, container), priority): ((&str, Container), u8)| {
        let path = format!("{stream}.{}", container.suffix());
        source(kind, &base.replacen("http", "ws", 1), path, priority, &|track| {
            container.why_unsupported(track).is_none()
        })
    };
    let hls = source("html5/application/vnd.apple.mpegurl", base, format!("hls/{stream}/index.m3u8"), 8, &|track| {
        ts::why_unsupported(track).is_none()
    });
    let sources: Vec<_> =
        sockets.into_iter().zip([10, 9, 2]).filter_map(socket).chain(hls.filter(|_| window.is_live)).collect();
    let video = tracks.first(Kind::Video);
    let kind = if window.is_live { "live" } else { "vod" };
    json!({
        "type": kind,
        "width": video.map_or(640, |video| video.width),
        "height": video.map_or(20, |video| video.height),
        "selver": 2,
        "meta": {
            kind: 1,
            "buffer_window": millis(window.end - window.begin),
            "jitter": millis(window.jitter),
            "tracks": tracks.all().iter().map(listed).collect::<Map<_, _>>(),
        },
        "left_out": tracks.notes(),
        "source": sources,
    })
}

fn describe_track(track: &Track, bitrates: &Bitrates, window: Window) -> Value {
    let mut described = json!({
        "idx": track.id,
        "trackid": track.id,
        "type": track.kind().name(),
        "codec": track.codec.name(),
        "codecstring": track.codec_string(),
        // A character for each byte, as players read it.
        "init": track.codec_private().iter().map(|byte| char::from(*byte)).collect::<String>(),
        "firstms": millis(window.begin),
        "lastms": millis(window.end),
    });
    if let Some(bits) = bitrates.of(track.id) {
        // Players read this as bytes.
        described["bps"] = json!(bits / 8);
    }
    if let Some(language) = track.language {
        described["lang"] = json!(language.as_str());
    }
    match track.kind() {
        Kind::Audio => {
            described["rate"] = json!(track.sample_rate);
            described["channels"] = json!(track.channels);
        }
        Kind::Meta => {}
        Kind::Video => {
            described["width"] = json!(track.width);
            described["height"] = json!(track.height);
            if track.rotation != 0 {
                described["rotation"] = json!(track.rotation);
            }
        }
    }
    described
}
