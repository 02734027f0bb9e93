//! What a camera has filmed, as ffmpeg has encoded it, and each track's RTP payloads.

use std::{fs, path::PathBuf};

use memchr::memmem;
use weir_testkit::{Frames, ffmpeg::*};

pub const SECONDS: i64 = 12;
pub const SECOND: i64 = 1_000_000;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Video {
    /// As most cameras make it.
    Baseline,
    BFrames,
    Slices,
    OpenGop,
    /// Open GOPs, with nothing that says where a decoder can start.
    BareIntraPictures,
    IntraRefresh,
    H265,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Audio {
    Aac,
    AacSeveralInAPacket,
    AacInPieces,
    AacInAdts,
    AacWithoutConfig,
    Latm,
    LatmWithConfigInside,
    Alaw,
    /// The bits of a code, and whether they are packed as in AAL2.
    G726(usize, bool),
    L16,
}

/// Times are in microseconds from the first picture.
pub struct Picture {
    pub sent: i64,
    pub shown: i64,
    pub is_key: bool,
    pub units: Vec<Vec<u8>>,
}

pub struct Sound {
    /// What follows `m=audio 0 RTP/AVP 97`.
    pub attributes: String,
    pub rate: i64,
    /// Each with its time and its marker.
    pub packets: Vec<(i64, bool, Vec<u8>)>,
    /// What they come to.
    pub frames: Vec<(i64, Vec<u8>)>,
}

impl Video {
    pub const ALL: [Self; 7] = [
        Self::Baseline,
        Self::BFrames,
        Self::Slices,
        Self::OpenGop,
        Self::BareIntraPictures,
        Self::IntraRefresh,
        Self::H265,
    ];

    pub fn file(self) -> PathBuf {
        let x264 = |more| format!("-c:v libx264 -preset veryfast -g 25 -sc_threshold 0 {more}");
        let codec = match self {
            Self::Baseline => x264("-profile:v baseline"),
            Self::BFrames => x264("-bf 3"),
            Self::Slices => x264("-x264-params slices=3"),
            Self::OpenGop | Self::BareIntraPictures => x264("-x264-params open-gop=1"),
            Self::IntraRefresh => x264("-bf 0 -x264-params intra-refresh=1"),
            Self::H265 => {
                "-c:v libx265 -preset ultrafast -x265-params keyint=25:open-gop=0:info=0:log-level=error".into()
            }
        };
        clip("mkv", &format!("{SOURCES} -an -t {SECONDS} {codec}"))
    }

    /// A unit's type, as H.264 numbers it: 1 for any slice, 6 for SEI and 7 for any parameter set.
    pub fn kind_of(self, unit: &[u8]) -> u8 {
        match (self == Self::H265, if self == Self::H265 { unit[0] >> 1 } else { unit[0] & 31 }) {
            (true, ..32) | (false, 1 | 5) => 1,
            (true, 32..=34) | (false, 7 | 8) => 7,
            _ => 6,
        }
    }

    pub fn pictures(self) -> Vec<Picture> {
        let frames = Frames::read(&self.file(), true);
        let first = &frames.frames[0];
        let units = |data: &[u8]| {
            let starts: Vec<_> = memmem::find_iter(data, &[0, 0, 1]).chain([data.len()]).collect();
            let unpadded = |unit: &[u8]| unit[..=unit.iter().rposition(|byte| *byte != 0).unwrap()].to_vec();
            let all = starts.windows(2).map(|pair| unpadded(&data[pair[0] + 3..pair[1]]));
            all.filter(|unit| self != Self::BareIntraPictures || self.kind_of(unit) != 6).collect()
        };
        let picture = |(frame, index): (&weir_testkit::Frame, i64)| Picture {
            sent: index * 40_000,
            shown: 1000 * (frame.millis + i64::from(frame.offset) - first.millis - i64::from(first.offset)),
            is_key: frame.kind == 1,
            units: units(&frame.data),
        };
        frames.of(0).zip(0..).map(picture).collect()
    }
}

impl Audio {
    pub const ALL: [Self; 13] = [
        Self::Aac,
        Self::AacSeveralInAPacket,
        Self::AacInPieces,
        Self::AacInAdts,
        Self::AacWithoutConfig,
        Self::Latm,
        Self::LatmWithConfigInside,
        Self::Alaw,
        Self::G726(2, false),
        Self::G726(3, true),
        Self::G726(4, false),
        Self::G726(4, true),
        Self::L16,
    ];

    pub fn sound(self) -> Sound {
        // With noise, so that no two frames are alike.
        let made = |rate, output: &str| {
            let tone = format!("-f lavfi -i aevalsrc=0.3*sin(880*PI*t)+0.02*random(0):s={rate}");
            clip("sound", &format!("{tone} -t {SECONDS} {output}"))
        };
        let (name, rate, packet_bytes, file) = match self {
            Self::Alaw => ("PCMA".into(), 8000, 320, made(8000, "-f alaw")),
            Self::L16 => ("L16".into(), 16_000, 1280, made(16_000, "-f s16be")),
            Self::G726(bits, is_aal2) => {
                let (prefix, format) = if is_aal2 { ("AAL2-", "g726") } else { ("", "g726le") };
                (
                    format!("{prefix}G726-{}", 8 * bits),
                    8000,
                    40 * bits,
                    made(8000, &format!("-code_size {bits} -f {format}")),
                )
            }
            _ => return self.aac(&fs::read(made(48_000, "-f adts")).unwrap()),
        };
        let decoded = |input: String| clip("pcm", &format!("{input} -i {} -f s16le", file.display()));
        let (samples, frame_bytes) = match self {
            Self::L16 => (decoded("-f s16be -ar 16000".into()), 1280),
            Self::G726(bits, is_aal2) => {
                (decoded(format!("-f g726{} -code_size {bits}", if is_aal2 { "" } else { "le" })), 640)
            }
            _ => (file.clone(), 320),
        };
        let timed =
            |file, size| Vec::from_iter((0..).step_by(40_000).zip(fs::read(file).unwrap().chunks(size).map(Vec::from)));
        Sound {
            attributes: format!("a=rtpmap:97 {name}/{rate}"),
            rate,
            packets: timed(&file, packet_bytes).into_iter().map(|(time, payload)| (time, false, payload)).collect(),
            frames: timed(&samples, frame_bytes),
        }
    }

    fn aac(self, mut adts: &[u8]) -> Sound {
        let length = |header: &[u8]| {
            usize::from(header[3] & 3) << 11 | usize::from(header[4]) << 3 | usize::from(header[5] >> 5)
        };
        let whole = std::iter::from_fn(|| adts.split_off(..length(adts.get(..7)?)));
        let framed: Vec<_> = (0..).map(|index| index * 1024 * SECOND / 48_000).zip(whole).collect();
        let frames: Vec<_> = framed.iter().map(|(time, frame)| (*time, frame[7..].to_vec())).collect();
        let headers = |sizes: &[usize]| {
            let fields = [16 * sizes.len()].into_iter().chain(sizes.iter().map(|size| size << 3));
            Vec::from_iter(fields.flat_map(|field| (field as u16).to_be_bytes()))
        };
        let with_length =
            |frame: &[u8]| [&vec![255; frame.len() / 255][..], &[(frame.len() % 255) as u8], frame].concat();
        let each =
            |pack: &dyn Fn(&[u8]) -> Vec<u8>| frames.iter().map(|(time, frame)| (*time, true, pack(frame))).collect();
        let packets = match self {
            Self::AacSeveralInAPacket => {
                let pack = |group: &[(i64, Vec<u8>)]| {
                    let sizes: Vec<_> = group.iter().map(|(_, frame)| frame.len()).collect();
                    (
                        group[0].0,
                        true,
                        headers(&sizes).into_iter().chain(group.iter().flat_map(|(_, frame)| frame.clone())).collect(),
                    )
                };
                frames.chunks(3).map(pack).collect()
            }
            Self::AacInPieces => {
                let halves = |(time, frame): &(i64, Vec<u8>)| {
                    let (first, second) = frame.split_at(frame.len() / 2);
                    [(false, first), (true, second)]
                        .map(|(marker, half)| (*time, marker, [&headers(&[frame.len()]), half].concat()))
                };
                frames.iter().flat_map(halves).collect()
            }
            Self::AacInAdts => {
                framed.iter().map(|(time, frame)| (*time, true, [&headers(&[frame.len()]), *frame].concat())).collect()
            }
            Self::Latm => each(&with_length),
            // The config's 44 bits follow on one that says that it is there.
            Self::LatmWithConfigInside => each(&|frame| {
                let bytes = [&[0x04, 0x00, 0x02, 0x31, 0x03, 0xfc], &with_length(frame)[..], &[0]].concat();
                bytes.windows(2).map(|pair| pair[0] << 3 | pair[1] >> 5).collect()
            }),
            _ => each(&|frame| [&headers(&[frame.len()]), frame].concat()),
        };
        let attributes = match self {
            Self::Latm => "a=rtpmap:97 MP4A-LATM/48000/1\r\na=fmtp:97 object=2;cpresent=0;config=40002310",
            Self::LatmWithConfigInside => "a=rtpmap:97 MP4A-LATM/48000/1\r\na=fmtp:97 cpresent=1",
            Self::AacWithoutConfig => "a=rtpmap:97 mpeg4-generic/48000",
            _ => {
                "a=rtpmap:97 MPEG4-GENERIC/48000/1\r\na=fmtp:97 mode=AAC-hbr; SizeLength=13; IndexLength=3; IndexDeltaLength=3; config=1188"
            }
        };
        Sound { attributes: attributes.into(), rate: 48_000, packets, frames }
    }
}
