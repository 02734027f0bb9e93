//! Writes multivariant playlists.

use std::fmt::Write;

use weir_media::{Codec, Kind, Measure, Summary, Track, mp4, ts};

use super::names::{FileName, Format, PartLength, Rendition, Variant};
use crate::control::Resolution;

/// What audio becomes that a format cannot carry.
const CONVERTED_CODEC: &str = "mp4a.40.2";
const CONVERTED_BITS_PER_SECOND: u64 = 160_000;

/// `folder` leads from the playlist to the stream's own. `None` if no track fits the format. A stream that `rewinds`
/// is stored with AAC, so its live sound is that too.
pub fn multivariant(summary: &Summary, is_low_latency: bool, rewinds: bool, folder: &str) -> Option<String> {
    let why_unsupported = if is_low_latency { mp4::why_unsupported } else { ts::why_unsupported };
    let of_kind = |kind| summary.measures.iter().filter(move |(_, measure)| measure.track.kind() == kind);
    let (videos, left_out): (Vec<_>, Vec<_>) =
        of_kind(Kind::Video).partition(|(_, video)| why_unsupported(&video.track).is_none());
    let audios: Vec<_> = of_kind(Kind::Audio).collect();
    let format = match is_low_latency {
        false => Format::Classic(summary.tier),
        true => Format::LowLatency {
            tier: summary.tier,
            parts: PartLength::fitting(videos.iter().map(|(_, video)| video.frame_rate)),
            converts_audio: audios
                .iter()
                .any(|(_, audio)| audio.track.codec != Codec::Aac && (rewinds || audio.track.codec != Codec::Opus)),
        },
    };
    let uri = |(place, measure): &(usize, Measure)| {
        let rendition = Rendition::new(measure.track.kind(), *place)?;
        Some(format!("{folder}{}", FileName::Playlist(Variant { rendition, format })))
    };

    let mut text = format!("#EXTM3U\n#EXT-X-VERSION:{}\n", if is_low_latency { 9 } else { 4 });
    if summary.has_independent_segments {
        text += "#EXT-X-INDEPENDENT-SEGMENTS\n";
    }
    for (_, Measure { track, .. }) in left_out {
        let _ = writeln!(text, "# {}", track.left_out(why_unsupported(track).unwrap_or_default()));
    }
    let has_audio_group = audios.len() > usize::from(!is_low_latency || videos.is_empty());
    for (index, audio) in audios.iter().enumerate().filter(|_| has_audio_group) {
        // A variant's own segments hold the first audio track, unless they hold only CMAF video.
        let own_uri = (index > 0 || is_low_latency && !videos.is_empty()).then(|| uri(audio)).flatten();
        write_audio(&mut text, index, &audio.1.track, &audios, own_uri);
    }
    if videos.iter().any(|(_, video)| video.has_captions) {
        text +=
            "#EXT-X-MEDIA:TYPE=CLOSED-CAPTIONS,GROUP-ID=\"captions\",NAME=\"CC1\",INSTREAM-ID=\"CC1\",AUTOSELECT=YES\n";
    }
    let leads = if videos.is_empty() { audios.get(..1)? } else { &videos };
    for lead in leads {
        let video = Some(&lead.1).filter(|measure| measure.track.kind() == Kind::Video);
        write_variant(&mut text, format, video, &audios);
        let _ = writeln!(text, "{}\n{}", if has_audio_group { ",AUDIO=\"audio\"" } else { "" }, uri(lead)?);
    }
    Some(text)
}

fn write_audio(text: &mut String, index: usize, track: &Track, all: &[&(usize, Measure)], uri: Option<String>) {
    let is_unique = all.iter().filter(|(_, other)| other.track.language == track.language).count() == 1;
    let name = match track.language {
        Some(language) if is_unique => language.to_string(),
        Some(language) => format!("{language} {}", index + 1),
        None => format!("Audio {}", index + 1),
    };
    let default = if index == 0 { "YES" } else { "NO" };
    let _ = write!(text, "#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID=\"audio\",NAME=\"{name}\",DEFAULT={default}");
    text.extend((index == 0 || is_unique).then_some(",AUTOSELECT=YES"));
    text.extend(track.language.map(|language| format!(",LANGUAGE=\"{language}\"")));
    let _ = write!(text, ",CHANNELS=\"{}\"", track.channels);
    text.extend(uri.map(|uri| format!(",URI=\"{uri}\"")));
    text.push('\n');
}

fn write_variant(text: &mut String, format: Format, video: Option<&Measure>, audios: &[&(usize, Measure)]) {
    let is_converted = |measure: &Measure| {
        let converts = !matches!(format, Format::LowLatency { converts_audio: false, .. });
        converts && measure.track.kind() == Kind::Audio && measure.track.codec != Codec::Aac
    };
    let bandwidth = |rate: fn(&Measure) -> u64| {
        let sent = |measure: &Measure| {
            let rate = if is_converted(measure) { CONVERTED_BITS_PER_SECOND } else { rate(measure) };
            with_overhead(format, rate, measure.frame_rate)
        };
        video.map_or(0, sent) + audios.iter().map(|(_, audio)| sent(audio)).max().unwrap_or(0)
    };
    let mut codecs = Vec::new();
    for measure in video.into_iter().chain(audios.iter().map(|(_, audio)| audio)) {
        let codec = if is_converted(measure) { CONVERTED_CODEC.into() } else { measure.track.codec_string() };
        codecs.extend(Some(codec).filter(|codec| !codecs.contains(codec)));
    }
    let peak = bandwidth(|measure| measure.peak_rate);
    let average = bandwidth(|measure| measure.average_rate);
    let _ =
        write!(text, "#EXT-X-STREAM-INF:BANDWIDTH={peak},AVERAGE-BANDWIDTH={average},CODECS=\"{}\"", codecs.join(","));
    if let Some(Measure { track, frame_rate, has_captions, .. }) = video {
        let _ = write!(text, ",RESOLUTION={}x{},FRAME-RATE={frame_rate:.3}", track.width, track.height);
        text.extend(has_captions.then_some(",CLOSED-CAPTIONS=\"captions\""));
    }
}

/// MPEG-TS has a header in each packet, and a header and half a packet of stuffing for each frame.
fn with_overhead(format: Format, bits_per_second: u64, frame_rate: f64) -> u64 {
    let (factor, per_frame, per_second) =
        if let Format::Classic(_) = format { (188.0 / 184.0, 130.0, 1000.0) } else { (1.0, 16.0, 700.0) };
    (bits_per_second as f64 * factor + 8.0 * (frame_rate * per_frame + per_second)) as u64
}

/// Lists renditions that are known only by their names, each with the URL of its playlist.
pub fn master(renditions: impl Iterator<Item = (Option<Resolution>, String)>) -> String {
    const UNKNOWN_BITS_PER_SECOND: u64 = 3_000_000;
    renditions.fold("#EXTM3U\n#EXT-X-VERSION:3\n".into(), |text, (resolution, uri)| {
        let size =
            resolution.filter(|size| size.width > 0).map(|size| format!(",RESOLUTION={}x{}", size.width, size.height));
        let bandwidth = resolution.map_or(UNKNOWN_BITS_PER_SECOND, Resolution::bits_per_second);
        format!("{text}#EXT-X-STREAM-INF:BANDWIDTH={bandwidth}{}\n{uri}\n", size.unwrap_or_default())
    })
}

/// The `master.m3u8` in a publish's folder.
pub fn master_of_publish(renditions: impl Iterator<Item = Resolution>) -> String {
    master(renditions.map(|resolution| (Some(resolution), format!("{resolution}/live.m3u8"))))
}
