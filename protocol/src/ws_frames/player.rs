//! The server's end of one viewer: requests and frames go in, and effects come out.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use serde_json::{Value, json};
use weir_media::{GapFiller, Kind, Micros, SECOND, Sample, Track, Tracks, matroska, mp4};

use super::{Container, Rate, Request, Selection, Target, Window, metadata, millis, pacer::Pacer};

const REPORT_INTERVAL: Duration = Duration::from_millis(500);
/// After a seek this much is sent at once, for the player's buffer.
const LEAD: Micros = SECOND;
/// Players begin at the first time that they are told, so it is told this far into the data.
const FIRST_REPORT: Micros = SECOND / 4;

/// What the session must do.
#[derive(Debug, Clone, PartialEq)]
pub enum Effect {
    Text(String),
    Binary(Vec<u8>),
    /// Go to the last keyframe of this track, or to any frame, at or before this time.
    Seek(Option<u8>, Micros),
    Close,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Send,
    /// An effect sends it, with other times than other viewers get.
    Replaced,
    Skip,
    /// Offer the frame again then, or after the next request.
    Wait(Option<Instant>),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum State {
    Opening,
    Playing,
    Paused,
    /// Paused, and sending the frames that show where a seek has led.
    Previewing,
    Over,
}

pub struct Player {
    pub selection: Selection,
    /// How far behind the live point to begin.
    buffer: Micros,
    state: State,
    source: Tracks,
    chosen: Tracks,
    has_codecs: bool,
    has_init: bool,
    is_placed: bool,
    awaiting_key: Vec<u8>,
    /// It has gone to the start of a file, whose sound may begin before its picture.
    is_at_start: bool,
    gaps: GapFiller,
    pace: Pacer,
    fast_forward_to: Option<Micros>,
    current: Micros,
    next: Micros,
    /// The first frame since the last seek, until the viewer has been told where it is.
    unreported: Option<Option<Micros>>,
    report_due: Instant,
    effects: VecDeque<Effect>,
}

impl Player {
    pub fn new(selection: Selection, buffer: Micros, now: Instant) -> Self {
        Self {
            selection,
            buffer,
            state: State::Opening,
            source: Tracks::default(),
            chosen: Tracks::default(),
            has_codecs: false,
            has_init: false,
            is_placed: false,
            awaiting_key: Vec::new(),
            is_at_start: false,
            gaps: GapFiller::default(),
            pace: Pacer::new(),
            fast_forward_to: None,
            current: 0,
            next: 0,
            unreported: Some(None),
            report_due: now,
            effects: VecDeque::new(),
        }
    }

    pub fn next_effect(&mut self) -> Option<Effect> {
        self.effects.pop_front()
    }

    pub fn has_source(&self, tracks: &Tracks) -> bool {
        self.source == *tracks
    }

    pub fn wants_frames(&self) -> bool {
        matches!(self.state, State::Playing | State::Previewing)
    }

    /// When [`Player::tick`] is due.
    pub fn deadline(&self) -> Option<Instant> {
        (self.state == State::Playing && self.unreported.is_none()).then_some(self.report_due)
    }

    /// Frames come from a new place, which has these tracks.
    pub fn open(&mut self, tracks: Tracks, window: Window) {
        self.source = tracks;
        if self.is_placed {
            self.effects.push_back(Effect::Seek(self.leading_track(), self.current));
            self.pace.rush_to = self.current;
        } else {
            self.current = if window.is_live { window.end } else { window.begin };
        }
    }

    /// Pass it to [`Player::selection`] first.
    pub fn request(&mut self, request: Request, window: Window, now: Instant) {
        match request {
            Request::Play(target) => self.play(target, window, now),
            Request::Pause if self.state != State::Playing => {
                self.say(json!({"type": "pause", "paused": false}));
                self.play(None, window, now);
            }
            Request::Pause | Request::Hold => {
                self.state = if self.state == State::Opening { State::Opening } else { State::Paused };
                self.say(json!({"type": "pause", "paused": true}));
            }
            Request::Stop => {
                self.ended(window);
                self.effects.push_back(Effect::Close);
            }
            Request::Seek(target) => self.seek(target, window),
            Request::Tracks(_, target) => {
                let gained = self.choose("tracks");
                let here = if self.pace.is_at_live_point { Target::Live } else { Target::At(self.current) };
                match target {
                    Some(target) => self.seek(target, window),
                    // Video that is new must begin with a keyframe, and the last one is nearer than the next.
                    None if gained && self.is_placed => self.go_to(here, window),
                    None => {}
                }
            }
            Request::FastForwardTo(time) => self.fast_forward(time),
            Request::FastForwardBy(time) => self.fast_forward(self.current + time),
            Request::SetSpeed(Some(rate)) => self.set_rate(rate),
            Request::SetSpeed(None) => {
                self.inform("play_rate must be a number from 0.01 to 1000, auto or fast-forward")
            }
            Request::AskCodecs(_) => _ = self.choose("codec_data"),
            Request::Codecs(_) | Request::Report(_) => {}
        }
    }

    pub fn offer(&mut self, sample: &Sample, now: Instant) -> Verdict {
        let frame = &sample.frame;
        if self.state == State::Previewing && frame.dts >= self.pace.rush_to {
            self.state = State::Paused;
            self.say(json!({"type": "pause", "paused": true}));
        }
        if !self.wants_frames() {
            return Verdict::Wait(None);
        }
        if self.fast_forward_to.is_some_and(|to| frame.dts >= to) {
            self.end_fast_forward();
        }
        let is_first = self.unreported == Some(None);
        if let Some(due) = self.pace.wait_for(frame.dts, now).filter(|_| !is_first) {
            self.next = frame.dts;
            return Verdict::Wait(Some(due));
        }
        if self.source != sample.tracks {
            self.source = sample.tracks.clone();
            let chosen = self.selection.choose(&self.source);
            if chosen.all() == self.chosen.all() {
                let before = std::mem::replace(&mut self.chosen, chosen);
                self.tell_notes(&before);
            } else {
                self.choose("tracks");
            }
        }
        self.awaiting_key.retain(|track| !(frame.is_key && *track == frame.track));
        if sample.track().kind() == Kind::Meta {
            if frame.is_key && self.selection.tells(sample.track(), &self.source) {
                metadata::messages(sample).into_iter().for_each(|message| self.say(message));
            }
            // A repeat is for those who read one segment alone.
            if !frame.is_key {
                return Verdict::Skip;
            }
        }
        let lacks_picture = is_first
            && !self.is_at_start
            && self.leading_track().is_some_and(|track| self.awaiting_key.contains(&track));
        if self.chosen.get(frame.track).is_none() || self.awaiting_key.contains(&frame.track) || lacks_picture {
            return Verdict::Skip;
        }
        self.current = if is_first { frame.dts } else { self.current.max(frame.dts) };
        self.next = self.current;
        self.unreported.iter_mut().for_each(|first| _ = first.get_or_insert(frame.dts));
        self.adapt(sample, is_first)
    }

    /// For what Media Source and ffmpeg need beyond the frame itself.
    fn adapt(&mut self, sample: &Sample, is_first: bool) -> Verdict {
        let container = self.selection.container;
        let header = match container {
            Container::Mp4 => mp4::frame_header,
            Container::Webm => matroska::frame_header,
            _ => return Verdict::Send,
        };
        if is_first {
            self.gaps = GapFiller::default();
        }
        if is_first && sample.frame.is_hidden && container == Container::Mp4 {
            self.effects.extend(Some(mp4::lead_in(sample)).filter(|lead_in| !lead_in.is_empty()).map(Effect::Binary));
        }
        let Some(filled) = self.gaps.fill(sample, container == Container::Mp4) else { return Verdict::Send };
        self.effects.push_back(Effect::Binary([&header(&filled), &filled.frame.data[..]].concat()));
        Verdict::Replaced
    }

    /// Call it after frames were sent, and when its deadline has come. `is_resting` tells that no frame is due.
    pub fn tick(&mut self, is_resting: bool, now: Instant, window: impl FnOnce() -> Window) {
        let is_due = match self.unreported {
            Some(first) => first.is_some_and(|first| is_resting || self.current >= first + FIRST_REPORT),
            None => self.deadline().is_some_and(|due| now >= due),
        };
        if is_due {
            self.unreported = None;
            self.report_due = now + REPORT_INTERVAL;
            let window = window();
            let mut data = self.pace.to_json();
            for (name, time) in [("current", self.current), ("next", self.next), ("jitter", window.jitter)] {
                data[name] = json!(millis(time));
            }
            data["begin"] = json!(millis(window.begin));
            data["end"] = json!(millis(window.end.max(self.current)));
            data["tracks"] = self.track_ids();
            self.say(json!({"type": "on_time", "data": data}));
        }
    }

    /// The viewer has every frame that there is so far.
    pub fn reached_live_point(&mut self) {
        if self.state == State::Playing && !matches!(self.pace.rate, Rate::Times(..1.0)) {
            self.pace.is_at_live_point = true;
            if self.fast_forward_to.is_some() {
                self.end_fast_forward();
            } else if matches!(self.pace.rate, Rate::FastForward)
                || matches!(self.pace.rate, Rate::Times(times) if times > 1.0)
            {
                self.set_rate(Rate::Auto);
            }
        }
    }

    /// The viewer's place has left the window.
    pub fn fell_behind(&mut self, window: Window) {
        self.inform("playback fell out of the live window, and goes on at the live point");
        self.go_to(Target::Live, window);
    }

    pub fn ended(&mut self, window: Window) {
        self.state = State::Over;
        let [current, begin, end] = [self.current, window.begin, window.end.max(self.current)].map(millis);
        self.say(json!({"type": "on_stop", "data": {"current": current, "begin": begin, "end": end}}));
    }

    /// One player reads the tracks from every such message.
    pub fn inform(&mut self, message: &str) {
        self.say(json!({"type": "info", "msg": message, "data": {"tracks": self.track_ids()}}));
    }

    fn play(&mut self, target: Option<Target>, window: Window, now: Instant) {
        let before = std::mem::replace(&mut self.state, State::Playing);
        if !self.has_codecs {
            self.choose("codec_data");
        }
        if before == State::Opening {
            self.inform("playback begins");
            self.send_init();
        }
        match target {
            Some(target) => self.seek(target, window),
            None if before == State::Playing => {}
            None => self.pace.restart(self.pace.is_at_live_point && before == State::Opening),
        }
        if !self.is_placed {
            self.go_to(if window.is_live { Target::Live } else { Target::At(window.begin) }, window);
        }
        self.report_due = now;
    }

    fn seek(&mut self, target: Target, window: Window) {
        self.go_to(target, window);
        let mut reply = json!({"type": "seek", "data": self.pace.to_json()});
        if target == Target::Unreadable {
            reply["error"] = json!("seek_time must be a number of milliseconds, or live");
        }
        self.say(reply);
    }

    fn go_to(&mut self, target: Target, window: Window) {
        let (time, is_live) = match target {
            Target::Unreadable => return,
            Target::At(time) if time < window.end => (time.max(window.begin), false),
            _ => (window.end - self.buffer, window.is_live),
        };
        self.state = match self.state {
            State::Paused => State::Previewing,
            State::Over => State::Playing,
            state => state,
        };
        self.pace.restart(is_live);
        self.pace.rush_to = time + LEAD;
        self.is_placed = true;
        self.is_at_start = !window.is_live && time <= window.begin;
        self.unreported = Some(None);
        self.awaiting_key = self.chosen.of_kind(Kind::Video).map(|track| track.id).collect();
        self.effects.push_back(Effect::Seek(self.leading_track(), time));
    }

    fn fast_forward(&mut self, to: Micros) {
        self.pace.rush_to = to;
        self.pace.restart(self.pace.is_at_live_point);
        if self.fast_forward_to.replace(to).is_none() {
            self.tell_rates(self.pace.rate, Rate::FastForward);
        }
    }

    fn end_fast_forward(&mut self) {
        self.fast_forward_to = None;
        self.tell_rates(Rate::FastForward, self.pace.rate);
    }

    fn set_rate(&mut self, rate: Rate) {
        let before = self.pace.rate;
        self.pace.set_rate(rate);
        self.tell_rates(before, rate);
    }

    fn tell_rates(&mut self, previous: Rate, current: Rate) {
        let mut data = self.pace.to_json();
        data["play_rate_prev"] = previous.to_json();
        data["play_rate_curr"] = current.to_json();
        self.say(json!({"type": "set_speed", "data": data}));
    }

    /// Chooses the tracks anew, and tells the viewer in a message of this type. Returns whether video was gained.
    fn choose(&mut self, message_type: &str) -> bool {
        let before = std::mem::replace(&mut self.chosen, self.selection.choose(&self.source));
        let is_gained = |track: &&Track| track.kind() == Kind::Video && before.get(track.id) != Some(track);
        let gained: Vec<_> = self.chosen.all().iter().filter(is_gained).map(|track| track.id).collect();
        self.awaiting_key.retain(|track| !gained.contains(track));
        self.awaiting_key.extend(&gained);
        if !gained.is_empty() {
            self.gaps = GapFiller::default();
        }
        self.has_codecs = true;
        let codecs: Vec<_> = self.chosen.all().iter().map(Track::codec_string).collect();
        let data = json!({"current": millis(self.current), "codecs": codecs, "tracks": self.track_ids()});
        self.say(json!({"type": message_type, "data": data}));
        self.tell_notes(&before);
        let has_new_init = |track: &Track| !track.init.is_empty() && before.get(track.id) != Some(track);
        self.has_init &= before.has_same_media(&self.chosen) && !self.chosen.all().iter().any(has_new_init);
        if self.state != State::Opening && self.is_placed || self.selection.container == Container::Mp4 {
            self.send_init();
        }
        !gained.is_empty()
    }

    fn tell_notes(&mut self, before: &Tracks) {
        for note in self.chosen.clone().notes().iter().filter(|note| !before.notes().contains(note)) {
            self.inform(note);
        }
    }

    fn send_init(&mut self) {
        if !std::mem::replace(&mut self.has_init, true) {
            self.effects.extend(self.selection.container.init(self.chosen.all()).into_iter().map(Effect::Binary));
        }
    }

    fn leading_track(&self) -> Option<u8> {
        let tracks = if self.has_codecs { &self.chosen } else { &self.source };
        tracks.first(Kind::Video).map(|track| track.id)
    }

    fn track_ids(&self) -> Value {
        self.chosen.all().iter().map(|track| track.id).collect()
    }

    fn say(&mut self, message: Value) {
        self.effects.push_back(Effect::Text(message.to_string()));
    }
}
