//! Descriptions (RFC 8866). Of one that is read, only what is needed is looked at, so nothing else in it can be wrong.

use base64::{
    Engine, alphabet,
    engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig, general_purpose::STANDARD},
};
use weir_media::{
    Codec, Kind, Track,
    codec::{nal::START_CODE, standalone::parameter_sets_of},
    rtp::session::{AuHeaders, Encoding, Format, clock_rate, payload_type},
};

use super::{address::TRACK, message::parameter};

const MAX_SECTIONS: usize = 16;
/// Cameras get the padding wrong.
const ANY_BASE64: GeneralPurpose = GeneralPurpose::new(
    &alphabet::STANDARD,
    GeneralPurposeConfig::new()
        .with_decode_allow_trailing_bits(true)
        .with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

#[derive(Default)]
pub(super) struct Description {
    pub control: Option<String>,
    pub sections: Vec<Section>,
}

pub(super) struct Section {
    pub control: Option<String>,
    pub content: Content,
}

pub(super) enum Content {
    Readable(Format),
    /// Video or audio in the codec of this name.
    Unknown(String),
    /// Such as metadata, or the way to a camera's loudspeaker.
    Other,
}

impl Description {
    pub fn read(body: &[u8]) -> Self {
        let text = String::from_utf8_lossy(body);
        let lines: Vec<_> = text.split(['\r', '\n', '\0']).map(str::trim).collect();
        let parts = lines.chunk_by(|_, next| !next.starts_with("m="));
        let (media, session): (Vec<_>, Vec<_>) = parts.partition(|part| part[0].starts_with("m="));
        // ONVIF marks the way to the loudspeaker as `sendonly`. Other senders mark their video and their sound so.
        let only_sends = |lines: &[&str]| attributes(lines, "sendonly").next().is_some();
        let is_audio = |lines: &[&str]| lines[0].starts_with("m=audio");
        let has_microphone = media.iter().any(|lines| is_audio(lines) && !only_sends(lines));
        let has_plain_video = media.iter().any(|lines| lines[0].starts_with("m=video") && !only_sends(lines));
        let section = |lines: &&[&str]| {
            let is_loudspeaker = is_audio(lines) && only_sends(lines) && (has_microphone || has_plain_video);
            Section { control: control(lines), content: if is_loudspeaker { Content::Other } else { content(lines) } }
        };
        Self {
            control: session.first().and_then(|lines| control(lines)),
            sections: media.iter().take(MAX_SECTIONS).map(section).collect(),
        }
    }
}

fn attributes<'a>(lines: &[&'a str], name: &str) -> impl Iterator<Item = &'a str> {
    let all =
        lines.iter().filter_map(|line| line.strip_prefix("a=")).map(|line| line.split_once(':').unwrap_or((line, "")));
    all.filter(move |(own, _)| own.trim().eq_ignore_ascii_case(name)).map(|(_, value)| value.trim())
}

fn control(lines: &[&str]) -> Option<String> {
    attributes(lines, "control").next().filter(|control| !matches!(*control, "" | "*")).map(String::from)
}

/// The first of a section's formats that can be read.
fn content(lines: &[&str]) -> Content {
    let words: Vec<_> = lines[0].split_whitespace().take(32).collect();
    let types = words.iter().skip(3).filter_map(|word| word.parse::<u8>().ok());
    let is_alone = types.clone().count() == 1;
    let mut unknown = None;
    for payload_type in types {
        // Where there is only one format, cameras give its attributes any number.
        let attribute = |name| {
            let all = || attributes(lines, name).filter_map(|value| value.split_once([' ', '\t']));
            let own = all().find(|(number, _)| number.parse() == Ok(payload_type));
            own.or(all().next().filter(|_| is_alone && payload_type >= 96)).map(|(_, value)| value.trim())
        };
        let map = attribute("rtpmap").unwrap_or(match payload_type {
            0 => "PCMU",
            2 => "G726-32",
            8 => "PCMA",
            9 => "G722",
            10 => "L16/44100/2",
            11 => "L16/44100",
            14 => "MPA",
            26 => "JPEG",
            32 => "MPV",
            33 => "MP2T",
            _ => "unnamed",
        });
        match format(payload_type, map, attribute("fmtp").unwrap_or_default()) {
            Some(_) if words[2].contains("SAVP") => return Content::Unknown("SRTP".into()),
            Some(format) => return Content::Readable(format),
            None => unknown = unknown.or(map.split('/').next()),
        }
    }
    let is_media = matches!(words[0], "m=video" | "m=audio");
    if is_media { Content::Unknown(unknown.unwrap_or("unnamed").into()) } else { Content::Other }
}

fn format(payload_type: u8, map: &str, parameters: &str) -> Option<Format> {
    let mut parts = map.split('/').map(str::trim);
    let name = parts.next()?.to_ascii_uppercase();
    let clock_rate = parts.next().and_then(|rate| rate.parse().ok()).filter(|rate| *rate > 0);
    let channels = parts.next().and_then(|count| count.parse().ok()).filter(|count| *count > 0).unwrap_or(1);
    let number = |name| parameter(parameters, name).and_then(|value| value.parse::<u8>().ok());
    let config = parameter(parameters, "config").and_then(from_hex).filter(|config| !config.is_empty());
    let video = |codec, names: &[&str]| {
        let sets = names.iter().filter_map(|name| parameter(parameters, name)).flat_map(|list| list.split(','));
        let sets = sets.filter_map(|set| ANY_BASE64.decode(set.trim().trim_end_matches('=')).ok());
        let has_numbers = parameter(parameters, "sprop-max-don-diff").is_some_and(|difference| difference != "0");
        let sets = sets.flat_map(|set| [&START_CODE[..], &set].concat()).collect();
        (Encoding::Video { codec, sets, has_numbers }, 90_000)
    };
    let audio = |codec, header_bytes| Encoding::Audio { codec, header_bytes };
    let (encoding, usual_rate) = match name.as_str() {
        "H264" => video(Codec::H264, &["sprop-parameter-sets"]),
        "H265" | "HEVC" => video(Codec::H265, &["sprop-vps", "sprop-sps", "sprop-pps"]),
        "VP8" => video(Codec::Vp8, &[]),
        "VP9" => video(Codec::Vp9, &[]),
        "AV1" => video(Codec::Av1, &[]),
        "MP2T" => (Encoding::TransportStream, 90_000),
        // Other stream types than 5 are not audio.
        "MPEG4-GENERIC" if number("streamtype").is_none_or(|kind| kind == 5) => {
            let headers = match number("sizelength") {
                Some(size) => {
                    let first_index = number("indexlength").unwrap_or(0);
                    AuHeaders { size, first_index, index: number("indexdeltalength").unwrap_or(first_index) }
                }
                None => AuHeaders { size: 13, first_index: 3, index: 3 },
            };
            (Encoding::Aac { config: config.unwrap_or_default(), headers }, 48_000)
        }
        "MP4A-LATM" => (Encoding::Latm { config: config.filter(|_| number("cpresent") != Some(1)) }, 90_000),
        "OPUS" => (audio(Codec::Opus, 0), 48_000),
        "PCMA" => (audio(Codec::Alaw, 0), 8000),
        "PCMU" => (audio(Codec::Ulaw, 0), 8000),
        "MPA" => (audio(Codec::Mp3, 4), 90_000),
        "AC3" => (audio(Codec::Ac3, 2), 48_000),
        "EAC3" => (audio(Codec::Eac3, 2), 48_000),
        "L8" => (Encoding::Linear(1), 8000),
        "L16" => (Encoding::Linear(2), 44_100),
        "L24" => (Encoding::Linear(3), 48_000),
        name => {
            let plain = name.trim_start_matches("AAL2-");
            let bits = 2 + ["G726-16", "G726-24", "G726-32", "G726-40"].iter().position(|known| *known == plain)? as u8;
            (Encoding::G726 { bits, is_big_endian: plain != name }, 8000)
        }
    };
    Some(Format { payload_type, clock_rate: clock_rate.unwrap_or(usual_rate), channels, encoding })
}

fn from_hex(text: &str) -> Option<Vec<u8>> {
    (0..text.len() / 2).map(|at| u8::from_str_radix(text.get(2 * at..2 * at + 2)?, 16).ok()).collect()
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// A track's number is its place in `tracks`. Its URL is written in full, since clients join one to a query each in
/// their own way. The notes become the session's information.
pub(super) fn write(url: &str, tracks: &[Track], notes: &[String]) -> String {
    let (path, query) = url.split_at(url.find('?').unwrap_or(url.len()));
    let mut lines: Vec<String> = ["v=0", "o=- 0 0 IN IP4 0.0.0.0", "s=weir"].map(Into::into).into();
    lines.extend((!notes.is_empty()).then(|| format!("i={}", notes.join("; ").replace(char::is_control, " "))));
    lines.extend(["c=IN IP4 0.0.0.0", "t=0 0", "a=control:*", "a=range:npt=now-"].map(Into::into));
    for (number, track) in tracks.iter().enumerate() {
        let kind = payload_type(track);
        let (name, parameters) = name_and_parameters(track);
        let channels = match track.codec {
            Codec::Opus => "/2".into(),
            _ if track.kind() == Kind::Audio => format!("/{}", track.channels),
            _ => String::new(),
        };
        lines.push(format!("m={} 0 RTP/AVP {kind}", track.kind().name()));
        lines.push(format!("a=rtpmap:{kind} {name}/{}{channels}", clock_rate(track)));
        lines.extend(parameters.map(|parameters| format!("a=fmtp:{kind} {parameters}")));
        lines.extend(track.language.map(|language| format!("a=lang:{language}")));
        lines.push(format!("a=control:{}/{TRACK}{number}{query}", path.trim_end_matches('/')));
    }
    lines.join("\r\n") + "\r\n"
}

fn name_and_parameters(track: &Track) -> (&'static str, Option<String>) {
    let sets = |is_wanted: &dyn Fn(u8) -> bool| {
        let wanted =
            parameter_sets_of(track).into_iter().filter(|set| set.first().is_some_and(|header| is_wanted(*header)));
        wanted.map(|set| STANDARD.encode(set)).collect::<Vec<_>>().join(",")
    };
    match track.codec {
        Codec::H264 => {
            let profile = hex(track.init.get(1..4).unwrap_or_default());
            let sets = sets(&|_| true);
            ("H264", Some(format!("packetization-mode=1;profile-level-id={profile};sprop-parameter-sets={sets}")))
        }
        Codec::H265 => {
            let [video, sequence, picture] = [32, 33, 34].map(|kind| sets(&|header| header >> 1 == kind));
            ("H265", Some(format!("sprop-vps={video};sprop-sps={sequence};sprop-pps={picture}")))
        }
        Codec::Vp9 => ("VP9", Some(format!("profile-id={}", track.profile))),
        Codec::Aac => {
            const LAYOUT: &str =
                "streamtype=5;profile-level-id=1;mode=AAC-hbr;sizelength=13;indexlength=3;indexdeltalength=3";
            ("MPEG4-GENERIC", Some(format!("{LAYOUT};config={}", hex(&track.init))))
        }
        Codec::Opus => ("opus", Some(format!("sprop-stereo={}", u8::from(track.channels > 1)))),
        Codec::Alaw => ("PCMA", None),
        Codec::Ulaw => ("PCMU", None),
        codec => (codec.name(), None),
    }
}
