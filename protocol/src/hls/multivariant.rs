//! Writes multivariant playlists.

use std::fmt::Write;

use weir_media::{Codec, Kind, Measure, Summary, Track, VideoRange};

use super::{
    names::{FileName, Format, Rendition, Variant},
    offer::Offered,
};
use crate::control::Resolution;

/// Variants that share one group of sounds.
pub struct VariantSet {
    /// Each with the URI of its playlist.
    pub tracks: Vec<(Offered, String)>,
    /// A video's own segments hold the first sound.
    pub is_muxed: bool,
}

/// For a live stream. `folder` leads from the playlist to the stream's own. `None` if no track fits. A stream that
/// `rewinds` is stored with AAC, so its live sound is that too.
pub fn multivariant(
    summary: &Summary,
    is_low_latency: bool,
    rewinds: bool,
    can_convert: bool,
    folder: &str,
) -> Option<String> {
    let mut formats = vec![if is_low_latency { Format::cmaf(summary, !rewinds) } else { Format::classic(summary) }];
    // Not all of Apple's players take Opus.
    formats.extend((is_low_latency && can_convert).then(|| Format::cmaf(summary, false)));
    formats.dedup();
    let set = |&format: &Format| {
        let is_muxed = matches!(format, Format::Classic(_));
        let name = if is_low_latency || is_muxed { FileName::Playlist } else { FileName::WholePlaylist };
        let uri = |rendition| format!("{folder}{}", name(Variant { rendition, format }));
        let tracks = format.offer(summary).into_iter().map(|offered| (offered.clone(), uri(offered.rendition)));
        VariantSet { tracks: tracks.collect(), is_muxed }
    };
    let mut text = format!("#EXTM3U\n#EXT-X-VERSION:{}\n", if is_low_latency { 9 } else { 4 });
    if summary.has_independent_segments {
        text += "#EXT-X-INDEPENDENT-SEGMENTS\n";
    }
    for track in summary.measures.iter().map(|(_, measure)| &measure.track) {
        if let Some(why) = formats[0].why_unsupported(track).filter(|_| track.kind() == Kind::Video) {
            let _ = writeln!(text, "# {}", track.left_out(why));
        }
    }
    Some(text + &write_variants(&formats.iter().map(set).collect::<Vec<_>>())?)
}

/// All of a multivariant playlist but its head. `None` if there is no track.
pub fn write_variants(sets: &[VariantSet]) -> Option<String> {
    let mut text = String::new();
    if sets.first().filter(|set| !set.tracks.is_empty())?.tracks.iter().any(|(video, _)| video.measure.has_captions) {
        text +=
            "#EXT-X-MEDIA:TYPE=CLOSED-CAPTIONS,GROUP-ID=\"captions\",NAME=\"CC1\",INSTREAM-ID=\"CC1\",AUTOSELECT=YES\n";
    }
    for (set, group) in sets.iter().zip(["audio", "audio-aac"]) {
        let (videos, audios): (Vec<_>, Vec<_>) =
            set.tracks.iter().partition(|(offered, _)| matches!(offered.rendition, Rendition::Video(_)));
        let sounds: Vec<_> = audios.iter().map(|(audio, _)| &audio.measure).collect();
        let holds_first_sound = set.is_muxed || videos.is_empty();
        let group = Some(group).filter(|_| audios.len() > usize::from(holds_first_sound));
        if let Some(group) = group {
            for (index, (_, uri)) in audios.iter().enumerate() {
                write_audio(&mut text, group, index, &sounds, Some(uri).filter(|_| index > 0 || !holds_first_sound));
            }
        }
        for (lead, uri) in if videos.is_empty() { audios.get(..1)? } else { &videos } {
            write_variant(&mut text, Some(&lead.measure).filter(|_| !videos.is_empty()), &sounds);
            text.extend(group.map(|group| format!(",AUDIO=\"{group}\"")));
            let _ = writeln!(text, "\n{uri}");
        }
    }
    Some(text)
}

fn write_audio(text: &mut String, group: &str, index: usize, sounds: &[&Measure], uri: Option<&String>) {
    let track = &sounds[index].track;
    let is_unique = sounds.iter().filter(|other| other.track.language == track.language).count() == 1;
    let name = match track.language {
        Some(language) if is_unique => language.to_string(),
        Some(language) => format!("{language} {}", index + 1),
        None => format!("Audio {}", index + 1),
    };
    let default = if index == 0 { "YES" } else { "NO" };
    let _ = write!(text, "#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID=\"{group}\",NAME=\"{name}\",DEFAULT={default}");
    text.extend((index == 0 || is_unique).then_some(",AUTOSELECT=YES"));
    text.extend(track.language.map(|language| format!(",LANGUAGE=\"{language}\"")));
    let _ = write!(text, ",CHANNELS=\"{}\"", track.channels);
    text.extend(uri.map(|uri| format!(",URI=\"{uri}\"")));
    text.push('\n');
}

/// Apple's players want the name of the sample entry, in its own case.
fn codec_of(track: &Track) -> String {
    match track.codec {
        Codec::Opus => "Opus".into(),
        Codec::Mp3 => "mp4a.40.34".into(),
        _ => track.codec_string(),
    }
}

fn write_variant(text: &mut String, video: Option<&Measure>, sounds: &[&Measure]) {
    let bandwidth =
        |rate: fn(&Measure) -> u64| video.map_or(0, rate) + sounds.iter().copied().map(rate).max().unwrap_or(0);
    let mut codecs = Vec::new();
    for measure in video.iter().chain(sounds) {
        codecs.extend(Some(codec_of(&measure.track)).filter(|codec| !codecs.contains(codec)));
    }
    let peak = bandwidth(|measure| measure.peak_rate);
    let average = bandwidth(|measure| measure.average_rate);
    let _ =
        write!(text, "#EXT-X-STREAM-INF:BANDWIDTH={peak},AVERAGE-BANDWIDTH={average},CODECS=\"{}\"", codecs.join(","));
    if let Some(Measure { track, frame_rate, has_captions, .. }) = video {
        let _ = write!(text, ",RESOLUTION={}x{},FRAME-RATE={frame_rate:.3}", track.width, track.height);
        if track.range != VideoRange::Sdr {
            let _ = write!(text, ",VIDEO-RANGE={}", track.range.name());
        }
        text.extend(has_captions.then_some(",CLOSED-CAPTIONS=\"captions\""));
    }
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
