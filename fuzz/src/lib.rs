//! Each target takes any bytes through a parser and on through what a node does with the result. A panic is a finding.

mod access;
mod containers;
mod elementary;
mod paths;
mod playlists;
mod recordings;
mod rtsp;
mod samples;
mod srt;
mod texts;
mod udp;
mod webrtc;
mod wires;

use memchr::memmem;

/// Stands between the messages of one input.
const CUT: &[u8] = b"|~|";

pub struct Target {
    pub name: &'static str,
    /// Returns whether anything was understood.
    pub run: fn(&[u8]) -> bool,
    pub seeds: fn() -> Vec<Vec<u8>>,
}

macro_rules! targets {
    ($($module:ident::$name:ident from $seeds:ident),*) => {
        &[$(Target { name: stringify!($name), run: $module::$name, seeds: $module::$seeds }),*]
    };
}

pub const TARGETS: &[Target] = targets![
    containers::mp4 from mp4_seeds,
    containers::matroska from matroska_seeds,
    containers::ts from ts_seeds,
    containers::raw from raw_seeds,
    containers::flv from flv_seeds,
    containers::codecs from codec_seeds,
    containers::file from file_seeds,
    elementary::elementary from elementary_seeds,
    wires::http from http_seeds,
    wires::websocket from websocket_seeds,
    wires::rtmp_server from rtmp_server_seeds,
    wires::rtmp_client from rtmp_client_seeds,
    wires::relay from relay_seeds,
    rtsp::rtsp_server from rtsp_server_seeds,
    rtsp::rtsp_client from rtsp_client_seeds,
    srt::srt_listener from srt_listener_seeds,
    srt::srt_caller from srt_caller_seeds,
    webrtc::rtp from rtp_seeds,
    webrtc::stun from stun_seeds,
    webrtc::sdp from sdp_seeds,
    texts::messages from message_seeds,
    texts::transport from transport_seeds,
    playlists::remote_hls from remote_hls_seeds,
    playlists::cookies from cookie_seeds,
    playlists::segments from segment_seeds,
    udp::udp from udp_seeds,
    wires::rtmp_login from rtmp_login_seeds,
    access::tokens from token_seeds,
    access::public_keys from public_key_seeds,
    recordings::stored from stored_seeds,
    recordings::recording_index from recording_index_seeds,
    recordings::clip from clip_seeds,
    recordings::spool from spool_seeds,
    paths::paths from path_seeds,
    texts::rules from rule_seeds,
    texts::settings from setting_seeds
];

fn messages(input: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut from = 0;
    let ends = memmem::find_iter(input, CUT).chain([input.len()]);
    ends.map(move |end| &input[std::mem::replace(&mut from, end + CUT.len())..end])
}

fn lines(input: &[u8]) -> impl Iterator<Item = &str> {
    messages(input).filter_map(|message| str::from_utf8(message).ok())
}

fn joined(messages: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Vec<u8> {
    messages.into_iter().map(|message| message.as_ref().to_vec()).collect::<Vec<_>>().join(CUT)
}

#[cfg(test)]
mod tests {
    use super::*;

    const QUICK: &[&str] = &[
        "rtsp_server",
        "rtsp_client",
        "paths",
        "clip",
        "spool",
        "elementary",
        "file",
        "flv",
        "codecs",
        "srt_caller",
        "remote_hls",
        "cookies",
        "segments",
        "udp",
        "rtmp_login",
        "tokens",
        "public_keys",
        "stored",
        "recording_index",
        "rules",
    ];

    #[test]
    fn every_seed_is_understood_and_nothing_is_not() {
        for Target { name, run, seeds } in TARGETS {
            seeds().iter().enumerate().for_each(|(index, seed)| assert!(run(seed), "seed {index} of {name}"));
            assert!(!run(&[]), "{name}");
        }
    }

    #[test]
    fn damaged_seeds_never_panic() {
        let mut rng = fastrand::Rng::with_seed(1);
        for Target { run, seeds, .. } in TARGETS.iter().filter(|target| QUICK.contains(&target.name)) {
            let seeds = seeds();
            for _ in 0..500 {
                let mut input = seeds[rng.usize(..seeds.len())].clone();
                for _ in 0..rng.usize(1..6) {
                    let at = rng.usize(..input.len());
                    input[at] = [0, 1, 0x7f, 0xff, rng.u8(..), input[at] ^ 1 << rng.u8(..8)][rng.usize(..6)];
                }
                run(&input);
            }
        }
    }
}
