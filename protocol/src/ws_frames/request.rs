use serde_json::{Value, json};
use weir_media::{Codec, Kind, MILLISECOND, Micros};

const SLOWEST: f64 = 0.01;
const FASTEST: f64 = 1000.0;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Target {
    Live,
    At(Micros),
    Unreadable,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Rate {
    /// As frames come at the live point, and in real time elsewhere.
    Auto,
    FastForward,
    Times(f64),
}

impl Rate {
    pub(super) fn to_json(self) -> Value {
        match self {
            Self::Auto => json!("auto"),
            Self::FastForward => json!("fast-forward"),
            Self::Times(times) if times.fract() == 0.0 => json!(times as i64),
            Self::Times(times) => json!(times),
        }
    }
}

/// What a client says.
#[derive(Debug, Clone, PartialEq)]
pub enum Request {
    Play(Option<Target>),
    Pause,
    Hold,
    Report(crate::cmcd::Report),
    Stop,
    Tracks(Vec<(Kind, String)>, Option<Target>),
    Seek(Target),
    FastForwardTo(Micros),
    FastForwardBy(Micros),
    /// Unset if the rate cannot be read.
    SetSpeed(Option<Rate>),
    /// With the codecs that the client can decode, if it says.
    AskCodecs(Option<Vec<Codec>>),
    /// A publisher names each track's codec.
    Codecs(Vec<(u8, Result<Codec, String>)>),
}

impl Request {
    /// `None` for whatever is to be ignored: unknown types, and notifications that need no answer.
    pub fn parse(text: &str) -> Option<Self> {
        let message: Value = serde_json::from_str(text).ok()?;
        let target = message.get("seek_time").filter(|time| !time.is_null()).map(|value| match value.as_str() {
            Some("live") => Target::Live,
            _ => time(value).map_or(Target::Unreadable, Target::At),
        });
        Some(match message.get("type")?.as_str()? {
            "play" => Self::Play(target),
            "pause" if message.get("paused").is_none() => Self::Pause,
            "cmcd" => Self::Report(crate::cmcd::Report::parse(message["data"].as_str())?),
            "hold" => Self::Hold,
            "stop" | "on_stop" => Self::Stop,
            "tracks" | "codec_data" if message.get("data").is_some() => Self::Codecs(codecs(&message["data"])?),
            "tracks" => {
                let selector = |kind: Kind| match message.get(kind.name())? {
                    Value::String(text) => Some((kind, text.clone())),
                    Value::Number(index) => Some((kind, index.to_string())),
                    _ => None,
                };
                Self::Tracks(Kind::ALL.into_iter().filter_map(selector).collect(), target)
            }
            "seek" => Self::Seek(target?),
            "fast_forward" => {
                time(&message["ff_to"]).map(Self::FastForwardTo).or(time(&message["ff_add"]).map(Self::FastForwardBy))?
            }
            "set_speed" => Self::SetSpeed(rate(message.get("play_rate")?)),
            "request_codec_data" => {
                let names = message["supported_codecs"].as_array().filter(|names| !names.is_empty());
                Self::AskCodecs(
                    names.map(|names| names.iter().filter_map(|name| Codec::from_name(name.as_str()?)).collect()),
                )
            }
            _ => return None,
        })
    }
}

fn number(value: &Value) -> Option<f64> {
    value.as_f64().or_else(|| value.as_str()?.trim().parse().ok()).filter(|number| number.is_finite())
}

fn time(value: &Value) -> Option<Micros> {
    Some((number(value)?.clamp(0.0, 1e14) * MILLISECOND as f64) as Micros)
}

fn rate(value: &Value) -> Option<Rate> {
    match value.as_str() {
        Some("auto") => Some(Rate::Auto),
        Some("fast-forward") => Some(Rate::FastForward),
        _ => number(value).filter(|times| (SLOWEST..=FASTEST).contains(times)).map(Rate::Times),
    }
}

fn codecs(data: &Value) -> Option<Vec<(u8, Result<Codec, String>)>> {
    let declare = |(index, name): (usize, &Value)| {
        let track = number(&data["tracks"][index]).unwrap_or(index as f64) as u8;
        let name = name.as_str()?;
        Some((track, Codec::from_name(name).ok_or_else(|| name.to_owned())))
    };
    data["codecs"].as_array()?.iter().enumerate().map(declare).collect()
}
