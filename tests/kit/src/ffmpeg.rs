//! Makes media and decodes it.

use std::{path::Path, process::Command};

use crate::run;

pub fn command() -> Command {
    let mut command = Command::new("ffmpeg");
    command.args(["-nostdin", "-y", "-v", "error"]);
    command
}

/// H.264 with B-frames and a keyframe each second, and AAC, in the container that `output` names.
pub fn make(output: &Path, seconds: u32) {
    let sources = "-f lavfi -i testsrc2=size=320x180:rate=25 -f lavfi -i sine=sample_rate=48000";
    let codecs = "-c:v libx264 -preset veryfast -g 25 -sc_threshold 0 -pix_fmt yuv420p -c:a aac";
    run(command().args(sources.split(' ')).args(codecs.split(' ')).args(["-t", &seconds.to_string()]).arg(output));
}

/// The hash of each decoded frame of the `"v"` or `"a"` track. Any error in decoding fails.
pub fn frame_hashes(input: &Path, track: &str) -> Vec<String> {
    let mut command = command();
    command.args(["-xerror", "-err_detect", "explode", "-i"]).arg(input);
    let listing =
        run(command.args(["-map", &format!("0:{track}:0"), "-fps_mode", "passthrough", "-f", "framemd5", "-"]));
    listing.lines().filter(|line| !line.starts_with('#')).map(|line| line.rsplit(' ').next().unwrap().into()).collect()
}
