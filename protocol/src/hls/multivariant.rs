//! Writes multivariant playlists.

use std::fmt::Write;

use weir_media::{Codec, Kind, Measure, Summary, Track, VideoRange};

use super::{
    names::{FileName, Format, Variant},
    offer::Offered,
};
use crate::control::Resolution;

/// Variants that share one group of sounds.
pub struct VariantSet {
    /// Each with the URI of its playlist.
    pub tracks: Vec<(Offered, String)>,
    /// A video's own segments hold the first sound.
    pub is_muxed: bool,
    /// The sound alone is a variant too, for the narrowest links.
    pub has_sound_rung: bool,
}

/// How a live stream is offered.
#[derive(Clone, Copy)]
pub struct Offering {
    pub is_low_latency: bool,
    /// It is then stored with AAC, so its live sound is that too.
    pub rewinds: bool,
    pub can_convert: bool,
    /// Its encryption rules out MPEG-TS.
    pub needs_cmaf: bool,
    pub has_sound_rung: bool,
}

/// For a live stream. `folder` leads from the playlist to the stream's own. `None` if no track fits.
pub fn multivariant(summary: &Summary, offering: Offering, folder: &str) -> Option<String> {
    let Offering { is_low_latency, rewinds, can_convert, needs_cmaf, has_sound_rung } = offering;
    let is_cmaf = is_low_latency || needs_cmaf;
    let mut formats =
        vec![if is_cmaf { Format::cmaf(summary, is_low_latency && !rewinds) } else { Format::classic(summary) }];
    // Not all of Apple's players take Opus.
    formats.extend((is_low_latency && can_convert).then(|| Format::cmaf(summary, false)));
    formats.dedup();
    let set = |&format: &Format| {
        let is_muxed = matches!(format, Format::Classic(_));
        let name = if is_low_latency || is_muxed { FileName::Playlist } else { FileName::WholePlaylist };
        let uri = |rendition| format!("{folder}{}", name(Variant { rendition, format }));
        let tracks = format.offer(summary).into_iter().map(|offered| (offered.clone(), uri(offered.rendition)));
        VariantSet { tracks: tracks.collect(), is_muxed, has_sound_rung }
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
    let subtitles: Vec<_> = sets[0].of_kind(Kind::Meta).collect();
    (0..subtitles.len()).for_each(|index| write_subtitles(&mut text, index, &subtitles));
    for (set, group) in sets.iter().zip(["audio", "audio-aac"]) {
        let [videos, audios] = [Kind::Video, Kind::Audio].map(|kind| Vec::from_iter(set.of_kind(kind)));
        let sounds: Vec<_> = audios.iter().map(|(audio, _)| &audio.measure).collect();
        let holds_first_sound = set.is_muxed || videos.is_empty();
        let group = Some(group).filter(|_| audios.len() > usize::from(holds_first_sound));
        if let Some(group) = group {
            for (index, (_, uri)) in audios.iter().enumerate() {
                write_audio(&mut text, group, index, &sounds, Some(uri).filter(|_| index > 0 || !holds_first_sound));
            }
        }
        videos.first().or(audios.first())?;
        for (lead, uri) in videos.iter().chain(audios.first().filter(|_| videos.is_empty() || set.has_sound_rung)) {
            write_variant(&mut text, Some(&lead.measure).filter(|_| lead.rendition.kind() == Kind::Video), &sounds);
            text.extend(group.map(|group| format!(",AUDIO=\"{group}\"")));
            text.extend(subtitles.first().map(|_| ",SUBTITLES=\"subtitles\""));
            let _ = writeln!(text, "\n{uri}");
        }
    }
    Some(text)
}

impl VariantSet {
    fn of_kind(&self, kind: Kind) -> impl Iterator<Item = &(Offered, String)> {
        self.tracks.iter().filter(move |(offered, _)| offered.rendition.kind() == kind)
    }
}

fn write_subtitles(text: &mut String, index: usize, all: &[&(Offered, String)]) {
    const FOR_THE_DEAF: &str =
        "public.accessibility.transcribes-spoken-dialog,public.accessibility.describes-music-and-sound";
    let (Offered { measure: Measure { track, .. }, .. }, uri) = all[index];
    let tag = |track: &Track| track.language.map(|language| language.tag().to_owned());
    let is_first = all[..index].iter().all(|(earlier, _)| tag(&earlier.measure.track) != tag(track));
    let name = match (track.caption_channel(), tag(track)) {
        (Some(channel), _) => format!("Captions {channel}"),
        (None, Some(tag)) if is_first => tag,
        (None, tag) => format!("{} {}", tag.as_deref().unwrap_or("Subtitles"), index + 1),
    };
    let _ = write!(text, "#EXT-X-MEDIA:TYPE=SUBTITLES,GROUP-ID=\"subtitles\",NAME=\"{name}\",DEFAULT=NO");
    text.extend(is_first.then_some(",AUTOSELECT=YES"));
    let _ = write!(text, ",LANGUAGE=\"{}\"", tag(track).as_deref().unwrap_or("und"));
    text.extend(track.caption_channel().map(|_| format!(",CHARACTERISTICS=\"{FOR_THE_DEAF}\"")));
    let _ = writeln!(text, ",URI=\"{uri}\"");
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
