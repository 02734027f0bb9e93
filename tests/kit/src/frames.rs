//! Bare frames: taken out of a file by ffmpeg, and put into one that it can decode.

use std::{path::Path, process::Command};

use serde_json::Value;

use crate::{ffmpeg, run};

/// ffmpeg's name, the short name, and Matroska's.
const NAMES: [[&str; 3]; 7] = [
    ["h264", "H264", "V_MPEG4/ISO/AVC"],
    ["hevc", "HEVC", "V_MPEGH/ISO/HEVC"],
    ["vp8", "VP8", "V_VP8"],
    ["vp9", "VP9", "V_VP9"],
    ["av1", "AV1", "V_AV1"],
    ["aac", "AAC", "A_AAC"],
    ["opus", "opus", "A_OPUS"],
];

#[derive(Debug, Clone, PartialEq)]
pub struct Frame {
    pub track: u8,
    /// 0 for a frame, 1 for a keyframe, 2 for init data.
    pub kind: u8,
    pub millis: i64,
    pub offset: i16,
    pub data: Vec<u8>,
}

impl Frame {
    pub fn parse(message: &[u8]) -> Self {
        let millis = i64::from_be_bytes(message[2..10].try_into().unwrap());
        let offset = i16::from_be_bytes([message[10], message[11]]);
        Self { track: message[0], kind: message[1], millis, offset, data: message[12..].into() }
    }

    pub fn message(&self) -> Vec<u8> {
        [&[self.track, self.kind][..], &self.millis.to_be_bytes(), &self.offset.to_be_bytes(), &self.data].concat()
    }
}

#[derive(Debug, Clone, Default)]
pub struct Frames {
    /// Each track's index, and its codec as ffmpeg names it.
    pub tracks: Vec<(u8, String)>,
    /// Init data first.
    pub frames: Vec<Frame>,
}

impl Frames {
    /// `annex_b` gives H.264 and H.265 start codes, and leaves the parameter sets to the keyframes.
    pub fn read(path: &Path, annex_b: bool) -> Self {
        let probe = |entries: &str| -> Value {
            serde_json::from_str(&run(Command::new("ffprobe")
                .args("-v error -of json".split(' '))
                .args(entries.split(' '))
                .arg(path)))
            .unwrap()
        };
        let mut read = Self::default();
        for (track, stream) in (0..).zip(probe("-show_streams -show_data")["streams"].as_array().unwrap()) {
            let codec = stream["codec_name"].as_str().unwrap();
            let filter = if annex_b && matches!(codec, "h264" | "hevc") {
                format!("{codec}_mp4toannexb")
            } else {
                "null".into()
            };
            let copy = |format| {
                let mut command = ffmpeg::command();
                command.arg("-i").arg(path).args([
                    "-map",
                    &format!("0:{track}"),
                    "-c",
                    "copy",
                    "-copyts",
                    "-bsf",
                    &filter,
                    "-f",
                    format,
                    "-",
                ]);
                command.output().unwrap().stdout
            };
            let dump = stream["extradata"]
                .as_str()
                .unwrap_or_default()
                .lines()
                .filter_map(|line| line.get(10..50.min(line.len())));
            let digits: Vec<u8> =
                dump.flat_map(str::chars).filter_map(|digit| Some(digit.to_digit(16)? as u8)).collect();
            if !digits.is_empty() && filter == "null" {
                let data = digits.chunks(2).map(|pair| pair[0] << 4 | pair[1]).collect();
                read.frames.push(Frame { track, kind: 2, millis: 0, offset: 0, data });
            }
            let bytes = copy("data");
            let listing = String::from_utf8(copy("framecrc")).unwrap();
            let (_, rate) = listing.lines().find_map(|line| line.strip_prefix("#tb 0: ")?.split_once('/')).unwrap();
            let mut rest = &bytes[..];
            for line in listing.lines().filter(|line| !line.starts_with('#')) {
                let number = |index| line.split(',').nth(index).unwrap().trim().parse::<i64>().unwrap();
                // A second later, since the first frames may be decoded before zero.
                let [millis, shown] =
                    [1, 2].map(|index| 1000 + (number(index) * 1000).div_euclid(rate.parse().unwrap()));
                let data = rest.split_off(..number(4) as usize).unwrap().into();
                read.frames.push(Frame {
                    track,
                    kind: line
                        .split_once("F=0x")
                        .is_none_or(|(_, flags)| flags.split(',').next().unwrap().ends_with(['1', '5']))
                        .into(),
                    millis,
                    offset: (shown - millis) as i16,
                    data,
                });
            }
            read.tracks.push((track, codec.into()));
        }
        read.frames.sort_by_key(|frame| frame.millis);
        read
    }

    /// From a `codec_data` message, and the messages of `.raw`.
    pub fn received(codec_data: &Value, messages: &[Vec<u8>]) -> Self {
        let name = |codec: &Value| match &codec.as_str().unwrap()[..3] {
            "avc" => "h264",
            "hvc" => "hevc",
            "vp0" => "vp9",
            "av0" => "av1",
            "mp4" => "aac",
            "opu" => "opus",
            other => &*String::from(other).leak(),
        };
        let [ids, codecs] = ["tracks", "codecs"].map(|field| codec_data["data"][field].as_array().unwrap());
        let tracks =
            ids.iter().zip(codecs).map(|(id, codec)| (id.as_u64().unwrap() as u8, name(codec).into())).collect();
        Self { tracks, frames: messages.iter().map(|message| Frame::parse(message)).collect() }
    }

    pub fn codec_data(&self) -> Value {
        let (tracks, codecs): (Vec<_>, Vec<_>) =
            self.tracks.iter().map(|(track, codec)| (*track, names(codec)[1])).unzip();
        serde_json::json!({"type": "codec_data", "data": {"tracks": tracks, "codecs": codecs}})
    }

    pub fn of(&self, track: u8) -> impl Iterator<Item = &Frame> {
        self.frames.iter().filter(move |frame| frame.track == track && frame.kind != 2)
    }

    /// The least that ffmpeg needs. Without init data, it takes H.264 and H.265 for Annex B.
    pub fn to_matroska(&self) -> Vec<u8> {
        let element =
            |id: &[u8], content: &[u8]| [id, &(content.len() as u64 | 1 << 56).to_be_bytes(), content].concat();
        let entry = |(track, codec): &(u8, String)| {
            let name = names(codec)[2];
            let init = self.frames.iter().find(|frame| frame.track == *track && frame.kind == 2);
            let private = init.map(|init| element(&[0x63, 0xa2], &init.data)).unwrap_or_default();
            let sound =
                element(&[0xe1], &[element(&[0xb5], &48_000f64.to_be_bytes()), element(&[0x9f], &[2])].concat());
            let (kind, details) = if name.starts_with('V') { (1, Vec::new()) } else { (2, sound) };
            let fields = [
                element(&[0xd7], &[track + 1]),
                element(&[0x83], &[kind]),
                element(&[0x86], name.as_bytes()),
                private,
                details,
            ];
            element(&[0xae], &fields.concat())
        };
        let cluster = |frame: &Frame| {
            let block = [&[0x81 + frame.track, 0, 0, frame.kind << 7], &frame.data[..]].concat();
            let time = frame.millis + i64::from(frame.offset);
            element(
                &[0x1f, 0x43, 0xb6, 0x75],
                &[element(&[0xe7], &time.to_be_bytes()), element(&[0xa3], &block)].concat(),
            )
        };
        let mut segment =
            element(&[0x15, 0x49, 0xa9, 0x66], &element(&[0x2a, 0xd7, 0xb1], &1_000_000u32.to_be_bytes()));
        segment.extend(element(&[0x16, 0x54, 0xae, 0x6b], &self.tracks.iter().flat_map(entry).collect::<Vec<_>>()));
        segment.extend(self.frames.iter().filter(|frame| frame.kind != 2).flat_map(cluster));
        [
            element(&[0x1a, 0x45, 0xdf, 0xa3], &element(&[0x42, 0x82], b"matroska")),
            element(&[0x18, 0x53, 0x80, 0x67], &segment),
        ]
        .concat()
    }
}

fn names(codec: &str) -> [&'static str; 3] {
    *NAMES.iter().find(|names| names[0] == codec).unwrap()
}
