//! Makes media and decodes it.

use std::{
    env, fs,
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher},
    path::{Path, PathBuf},
    process::Command,
};

use crate::run;

pub fn command() -> Command {
    quiet(Command::new("ffmpeg"))
}

/// The last one on the path, which `scripts/test` makes one that speaks Enhanced RTMP.
pub fn recent() -> Command {
    let path = env::var_os("PATH").unwrap();
    let found = env::split_paths(&path).map(|folder| folder.join("ffmpeg")).filter(|path| path.is_file());
    quiet(Command::new(found.last().expect("ffmpeg is missing; scripts/test installs it")))
}

fn quiet(mut command: Command) -> Command {
    command.args(["-nostdin", "-y", "-v", "error"]);
    command
}

/// H.264 with B-frames and a keyframe each second, and AAC, in the container that `output` names.
pub fn make(output: &Path, seconds: u32) {
    let sources = "-f lavfi -i testsrc2=size=320x180:rate=25 -f lavfi -i sine=sample_rate=48000";
    let codecs = "-c:v libx264 -preset veryfast -g 25 -sc_threshold 0 -pix_fmt yuv420p -c:a aac";
    run(command().args(sources.split(' ')).args(codecs.split(' ')).args(["-t", &seconds.to_string()]).arg(output));
}

/// A small picture and a tone of 440 Hz, as inputs.
pub const SOURCES: &str = "-f lavfi -i testsrc2=size=160x96:rate=25 -f lavfi -i sine=sample_rate=48000";
/// H.264 with B-frames and a keyframe each second, and AAC.
pub const USUAL: &str = "-c:v libx264 -preset veryfast -g 25 -sc_threshold 0 -c:a aac";

/// A file made with these arguments, once for all tests. It is kept beside the tests' binary.
pub fn clip(suffix: &str, arguments: &str) -> PathBuf {
    let hash = BuildHasherDefault::<DefaultHasher>::new().hash_one(arguments);
    let file = |kind: &str| env::current_exe().unwrap().with_file_name(format!("{kind}-{hash:x}.{suffix}"));
    let lock = fs::File::create(file("lock")).unwrap();
    lock.lock().unwrap();
    if !file("clip").exists() {
        // Other tests' streams run in real time meanwhile.
        let mut gentle = Command::new("nice");
        gentle.args(["-n", "5", "ffmpeg"]);
        run(quiet(gentle).args(arguments.split_whitespace()).arg(file("draft")));
        fs::rename(file("draft"), file("clip")).unwrap();
    }
    file("clip")
}

/// The hash of each decoded frame of the `"v"` or `"a"` track. Any error in decoding fails.
pub fn frame_hashes(input: &Path, track: &str) -> Vec<String> {
    let mut command = command();
    command.args(["-xerror", "-err_detect", "explode", "-i"]).arg(input);
    let listing =
        run(command.args(["-map", &format!("0:{track}:0"), "-fps_mode", "passthrough", "-f", "framemd5", "-"]));
    listing.lines().filter(|line| !line.starts_with('#')).map(|line| line.rsplit(' ').next().unwrap().into()).collect()
}

#[derive(Debug, Default)]
pub struct Decoded {
    /// ffmpeg's names, video first.
    pub codecs: Vec<String>,
    pub pictures: Vec<String>,
    /// Mono, at 8 kHz.
    pub sound: Vec<i16>,
}

impl Decoded {
    /// Any error in decoding fails.
    #[track_caller]
    pub fn of(bytes: &[u8]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let [input, hashes, sound] = ["input", "hashes", "sound"].map(|name| folder.path().join(name));
        fs::write(&input, bytes).unwrap();
        let listing = run(Command::new("ffprobe")
            .args("-v error -of csv=p=0 -show_entries stream=codec_name,codec_type".split(' '))
            .arg(&input));
        let named = |kind: &str| {
            listing.lines().find_map(|line| line.trim_end_matches(',').strip_suffix(kind)).map(String::from)
        };
        let video = named(",video");
        let audio = named(",audio");
        let mut command = command();
        command.args(["-xerror", "-err_detect", "explode", "-i"]).arg(&input);
        if video.is_some() {
            command
                .args("-map 0:v:0 -autoscale 0 -fps_mode passthrough -enc_time_base 1:90000 -f framemd5".split(' '))
                .arg(&hashes);
        }
        if audio.is_some() {
            command.args("-map 0:a:0 -ac 1 -ar 8000 -f s16le".split(' ')).arg(&sound);
        }
        run(&mut command);
        let listing = fs::read_to_string(hashes).unwrap_or_default();
        Self {
            codecs: video.into_iter().chain(audio).collect(),
            pictures: listing
                .lines()
                .filter(|line| !line.starts_with('#'))
                .map(|line| line.rsplit(' ').next().unwrap().into())
                .collect(),
            sound: fs::read(sound)
                .unwrap_or_default()
                .as_chunks()
                .0
                .iter()
                .map(|sample| i16::from_le_bytes(*sample))
                .collect(),
        }
    }

    pub fn of_file(path: &Path) -> Self {
        Self::of(&fs::read(path).unwrap())
    }

    /// At least this many pictures, which are the source's, in its order and with none missing between them.
    #[track_caller]
    pub fn expect_part_of(&self, source: &Self, least: usize) {
        assert!(self.pictures.len() >= least, "only {} pictures", self.pictures.len());
        assert!(source.pictures.windows(self.pictures.len()).any(|run| run == self.pictures), "the pictures changed");
    }

    /// At least this long, and the source's tone.
    #[track_caller]
    pub fn expect_tone(&self, seconds: f64) {
        assert!(self.sound.len() as f64 >= 8000.0 * seconds, "only {} samples", self.sound.len());
        let steady = &self.sound[1000..self.sound.len() - 500];
        let rises = steady.windows(2).filter(|pair| pair[0] < 0 && pair[1] >= 0).count();
        let hertz = rises as f64 * 8000.0 / steady.len() as f64;
        assert!((430.0..450.0).contains(&hertz), "the tone is at {hertz} Hz");
    }
}
