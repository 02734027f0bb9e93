//! Writes a manifest.

use std::fmt::{self, Write};

use weir_media::{Kind, MILLISECOND, Micros, ROUNDING, SECOND, VideoRange, checksum, mp4};

use super::periods::{Period, Representation, Timeline, periods};
use crate::{
    encryption::{ContentKey, Schedule, clear_key, cpix},
    hls::{Prefix, date_time as date},
};

/// How far behind a low-latency player stays. It may hear of a segment a second after that began.
const LOW_LATENCY: Micros = 1600 * MILLISECOND;

/// Two players misread a timeline that slides, and what mends that for each would mislead the others.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Reader {
    Standard,
    Ffmpeg,
    GStreamer,
}

impl Reader {
    pub fn of(user_agent: &[u8]) -> Self {
        let known = [(&b"Lavf/"[..], Self::Ffmpeg), (b"GStreamer", Self::GStreamer)];
        known.into_iter().find(|(name, _)| user_agent.starts_with(name)).map_or(Self::Standard, |(_, reader)| reader)
    }
}

/// What a manifest that grows says of its time.
#[derive(Debug, Clone, Copy)]
pub struct Live {
    /// The date at which the clock of the frames stood at 0.
    pub origin: Micros,
    /// How far back it reaches. Unset if it loses nothing.
    pub depth: Option<Micros>,
    /// The target duration of its segments.
    pub target: Micros,
    /// How far behind players stay if they take only whole segments. Unset in low-latency mode.
    pub delay: Option<Micros>,
    pub is_over: bool,
    pub reader: Reader,
}

struct Seconds(Micros);

impl fmt::Display for Seconds {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "PT{}.{:03}S", self.0.max(0) / SECOND, self.0.max(0) % SECOND / MILLISECOND)
    }
}

/// Without `live`, it is a finished recording's. `None` while no period has a whole segment.
pub fn write_manifest(
    representations: &[Representation<'_>],
    live: Option<Live>,
    keys: Option<&Schedule>,
) -> Option<String> {
    let end = representations.iter().filter_map(Representation::end).max()?;
    let from = live.and_then(|live| live.depth).map_or(Micros::MIN, |depth| end.saturating_sub(depth));
    let periods = periods(representations, from, keys, live.is_some_and(|live| live.delay.is_none()));
    let first = periods.first()?.timelines.iter().filter_map(|timeline| timeline.segments.first()).min()?.0;
    let mut writer = Writer { text: String::new(), live, keys, zero: if live.is_some() { 0 } else { first }, end };
    // Only a date beyond the year 9999 fails.
    writer.manifest(&periods).ok().map(|()| writer.text)
}

/// Passes a token on to each URL without a query, and tells the player where to ask from now on, and where for ClearKey's
/// licenses. All are URL-encoded.
pub fn personalize(manifest: &str, query: Option<&str>, location: Option<&str>, licenses: Option<&str>) -> String {
    let mut text = match query {
        Some(query) => {
            manifest.replace(".m4s\"", &format!(".m4s?{query}\"")).replace(".mp4\"", &format!(".mp4?{query}\""))
        }
        None => manifest.into(),
    };
    if let Some((location, (head_end, _))) = location.zip(text.match_indices('\n').nth(1)) {
        text.insert_str(head_end, &format!("\n<Location>{}</Location>", location.replace('&', "&amp;")));
    }
    match licenses {
        Some(url) => text.replace(clear_key::NO_URL, &format!("<dashif:Laurl>{url}</dashif:Laurl>")),
        None => text,
    }
}

struct Writer<'a> {
    text: String,
    live: Option<Live>,
    keys: Option<&'a Schedule>,
    /// Where the presentation begins and ends on the clock of the frames.
    zero: Micros,
    end: Micros,
}

impl<'a> Writer<'a> {
    fn manifest(&mut self, periods: &[Period<'_>]) -> fmt::Result {
        let timelines = periods.iter().flat_map(|period| &period.timelines);
        let expected = timelines.clone().next_back().map_or(SECOND, Timeline::expected);
        let longest = timelines.flat_map(|timeline| &timeline.segments).map(|(_, duration)| *duration).max();
        let longest = longest.max(self.live.map(|live| live.target + ROUNDING)).unwrap_or(SECOND);
        let text = &mut self.text;
        text.push_str("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<MPD xmlns=\"urn:mpeg:dash:schema:mpd:2011\"");
        text.extend(self.keys.map(|_| cpix::NAMESPACES));
        text.push_str(r#" profiles="urn:mpeg:dash:profile:isoff-live:2011""#);
        write!(text, r#" minBufferTime="PT1S" maxSegmentDuration="{}""#, Seconds(longest + MILLISECOND))?;
        match self.live {
            Some(live) => self.live_head(live, expected)?,
            None => writeln!(text, r#" type="static" mediaPresentationDuration="{}">"#, Seconds(self.end - self.zero))?,
        }
        periods.iter().try_for_each(|period| self.period(period))?;
        // The clock is the stream's own, so that neither a camera's drift nor a player's wrong clock moves the edge.
        if let Some(live) = self.live {
            let now = date(live.origin.saturating_add(self.end));
            writeln!(self.text, r#"<UTCTiming schemeIdUri="urn:mpeg:dash:utc:direct:2014" value="{now}"/>"#)?;
        }
        self.text.write_str("</MPD>\n")
    }

    fn live_head(&mut self, live: Live, expected: Micros) -> fmt::Result {
        let text = &mut self.text;
        let (origin, now) = (date(live.origin), date(live.origin.saturating_add(self.end)));
        write!(text, r#" type="dynamic" availabilityStartTime="{origin}" publishTime="{now}""#)?;
        live.depth.iter().try_for_each(|depth| write!(text, r#" timeShiftBufferDepth="{}""#, Seconds(*depth)))?;
        match live.is_over {
            true => write!(text, r#" mediaPresentationDuration="{}""#, Seconds(self.end))?,
            false => text.push_str(r#" minimumUpdatePeriod="PT1S""#),
        }
        // Shaka counts back from a segment after the open one's end. Players that know the latency below go by that.
        let delay = live.delay.unwrap_or(2 * (expected / SECOND * SECOND) + LOW_LATENCY);
        writeln!(text, r#" suggestedPresentationDelay="{}">"#, Seconds(delay))?;
        if live.delay.is_none() {
            write!(text, r#"<ServiceDescription id="0"><Latency target="{}"/>"#, LOW_LATENCY / MILLISECOND)?;
            text.push_str("<PlaybackRate min=\"0.96\" max=\"1.1\"/></ServiceDescription>\n");
        }
        Ok(())
    }

    fn period(&mut self, period: &Period<'_>) -> fmt::Result {
        let start = period.start.max(self.zero) / MILLISECOND * MILLISECOND;
        writeln!(self.text, r#"<Period id="{}" start="{}">"#, period.id, Seconds(start - self.zero))?;
        self.cues(&period.timelines[0], start)?;
        // A player switches freely between the pictures of one codec and range, and never between sounds.
        let is_alike = |one: &Timeline<'_>, other: &Timeline<'_>| {
            let (one, other) = (&one.cmaf.track, &other.cmaf.track);
            one.kind() == Kind::Video && (one.codec, one.range) == (other.codec, other.range)
        };
        let carries_tags = period.timelines[0].cmaf.track.kind();
        let mut last_kind = None;
        for (id, set) in period.timelines.chunk_by(is_alike).enumerate() {
            let kind = set[0].cmaf.track.kind();
            // ffmpeg cannot show these, and stops when a manifest gains any.
            if kind == Kind::Meta && self.live.is_some_and(|live| live.reader == Reader::Ffmpeg) {
                break;
            }
            self.open_set(id, set, last_kind.replace(kind) != Some(kind), kind == carries_tags)?;
            set.iter().try_for_each(|timeline| self.representation(timeline, start))?;
            self.text.push_str("</AdaptationSet>\n");
        }
        self.text.write_str("</Period>\n")
    }

    fn cues(&mut self, timeline: &Timeline<'_>, start: Micros) -> fmt::Result {
        if timeline.cues.is_empty() {
            return Ok(());
        }
        let text = &mut self.text;
        writeln!(text, r#"<EventStream schemeIdUri="urn:scte:scte35:2014:xml+bin" timescale="{SECOND}">"#)?;
        for (time, cue) in &timeline.cues {
            // Players drop an event whose id they have seen, and a break's two cues may have one.
            let id = checksum(format!("{} {}", cue.date, cue.section).as_bytes());
            let late = start.saturating_sub(*time).max(0);
            write!(text, r#"<Event id="{id}" presentationTime="{}""#, time.saturating_sub(start).max(0))?;
            cue.duration.iter().try_for_each(|planned| write!(text, r#" duration="{}""#, (planned - late).max(0)))?;
            let binary = format_args!("<Binary>{}</Binary>", cue.section);
            writeln!(text, r#"><Signal xmlns="http://www.scte.org/schemas/35/2016">{binary}</Signal></Event>"#)?;
        }
        text.write_str("</EventStream>\n")
    }

    /// Subtitles have none.
    fn key_of(&self, timeline: &Timeline<'_>) -> Option<&'a ContentKey> {
        self.keys.filter(|_| timeline.cmaf.track.kind() != Kind::Meta)?.at(Some(timeline.cmaf.time))
    }

    fn open_set(&mut self, id: usize, set: &[Timeline<'_>], is_main: bool, carries_tags: bool) -> fmt::Result {
        let key = self.key_of(&set[0]);
        let (text, track) = (&mut self.text, &set[0].cmaf.track);
        let is_text = track.kind() == Kind::Meta;
        let (content, mime) =
            if is_text { ("text", "application") } else { (track.kind().name(), track.kind().name()) };
        write!(text, r#"<AdaptationSet id="{id}" contentType="{content}" mimeType="{mime}/mp4""#)?;
        let language = track.language.as_ref().map(|language| if is_text { language.tag() } else { language.as_str() });
        language.iter().try_for_each(|language| write!(text, r#" lang="{language}""#))?;
        text.extend(set.iter().all(|timeline| timeline.is_independent).then_some(r#" startWithSAP="1""#));
        text.push_str(">\n");
        if let Some(key) = key {
            let scheme = r#"schemeIdUri="urn:mpeg:dash:mp4protection:2011" value="cbcs""#;
            writeln!(text, r#"<ContentProtection {scheme} cenc:default_KID="{}"/>"#, key.id.uuid())?;
            text.extend(key.systems.iter().map(|system| system.dash.as_str()));
        }
        let mut describe =
            |name, scheme, value: &str| writeln!(text, r#"<{name} schemeIdUri="{scheme}" value="{value}"/>"#);
        if track.range != VideoRange::Sdr {
            let transfer = (track.range as u8).to_string();
            describe("SupplementalProperty", "urn:mpeg:mpegB:cicp:TransferCharacteristics", &transfer)?;
        }
        if carries_tags {
            describe("InbandEventStream", mp4::ID3_SCHEME, "")?;
        }
        if set.iter().any(|timeline| timeline.of.measure.has_captions) {
            describe("Accessibility", "urn:scte:dash:cc:cea-608:2015", "CC1=und")?;
        }
        let role = match (is_text, track.caption_channel()) {
            (true, Some(_)) => "caption",
            (true, None) => "subtitle",
            (false, _) if is_main => "main",
            (false, _) => "alternate",
        };
        describe("Role", "urn:mpeg:dash:role:2011", role)
    }

    fn representation(&mut self, timeline: &Timeline<'_>, start: Micros) -> fmt::Result {
        let is_low_latency = self.live.is_some_and(|live| live.delay.is_none());
        let reader = self.live.map_or(Reader::Standard, |live| live.reader);
        let Timeline { of: Representation { rendition, measure, folder, template: (media, name), .. }, cmaf, .. } =
            timeline;
        let key = Prefix(self.key_of(timeline).map(|key| key.id));
        let (text, track) = (&mut self.text, &cmaf.track);
        // Rounded up, so that it seldom changes.
        let step = 1 << measure.peak_rate.max(8).ilog2().saturating_sub(2);
        let codecs = if track.kind() == Kind::Meta { "wvtt".into() } else { track.codec_string() };
        let bandwidth = measure.peak_rate.next_multiple_of(step);
        write!(text, r#"<Representation id="{rendition}" codecs="{codecs}" bandwidth="{bandwidth}""#)?;
        if track.kind() == Kind::Video {
            let rate = measure.frame_rate.round().max(1.0);
            writeln!(text, r#" width="{}" height="{}" frameRate="{rate}">"#, track.width, track.height)?;
        } else if track.kind() == Kind::Meta {
            text.push_str(">\n");
        } else {
            let scheme = "urn:mpeg:dash:23003:3:audio_channel_configuration:2011";
            writeln!(text, r#" audioSamplingRate="{}">"#, track.sample_rate)?;
            writeln!(text, r#"<AudioChannelConfiguration schemeIdUri="{scheme}" value="{}"/>"#, track.channels)?;
        }
        write!(text, r#"<SegmentTemplate timescale="{SECOND}" presentationTimeOffset="{start}""#)?;
        write!(text, r#" initialization="{folder}{key}{}" media="{media}{key}{name}""#, cmaf.init)?;
        if is_low_latency {
            let offset = (timeline.expected() / (SECOND / 10)) as f64 / 10.0;
            write!(text, r#" availabilityTimeOffset="{offset}" availabilityTimeComplete="false""#)?;
        }
        text.push_str("><SegmentTimeline>\n");
        // GStreamer counts a timeline as if it began at 0.
        let zero = (reader == Reader::GStreamer && timeline.segments[0].0 > 0).then_some((0, 1));
        // ffmpeg asks for the open segment before it is listed, and then plays it twice. It does not mind its length.
        let expected = if is_low_latency { timeline.expected() } else { SECOND };
        let open = timeline.open.filter(|_| is_low_latency || reader == Reader::Ffmpeg).map(|start| (start, expected));
        let segments = [zero.as_slice(), &timeline.segments, open.as_slice()].concat();
        for run in segments.chunk_by(|one, next| one.1 == next.1 && one.0.saturating_add(one.1) == next.0) {
            write!(text, r#"<S t="{}" d="{}""#, run[0].0, run[0].1)?;
            if run.len() > 1 { writeln!(text, r#" r="{}"/>"#, run.len() - 1) } else { text.write_str("/>\n") }?;
        }
        text.write_str("</SegmentTimeline></SegmentTemplate></Representation>\n")
    }
}
