use std::fmt;

use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use serde::{Deserialize, Serialize};

use super::{
    Abilities, BadName, IngestProtocol, Job, Name, Picture, Product, Profile, Publication, Resolution, Resumption,
    Source, StopOrder,
};
use crate::rules::Terms;

/// The type of a source whose URI is a [`Reading`](super::Reading), as percent-encoded JSON.
const STREAM_SOURCE: &str = "STREAM";

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum OutputKind {
    Live,
    Recording,
    Previews,
}

impl OutputKind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Live => "HLS-LIVE",
            Self::Recording => "HLS-VOD",
            Self::Previews => "IMG-PREVIEW",
        }
    }
}

/// Something that an encoder has made. Its texts are safe in a header.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Output {
    pub kind: OutputKind,
    pub resolution: String,
    pub index_file: String,
    pub start_time: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{code}: {message}")]
pub struct Failure {
    pub code: String,
    pub message: String,
}

impl Failure {
    pub fn new(code: &str, message: impl ToString) -> Self {
        Self { code: code.into(), message: message.to_string() }
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Kill {
    pub channel: Name,
    /// Unset for whatever is live.
    pub id: Option<Name>,
    pub reason: String,
    /// Another publisher follows, so viewers are to stay.
    pub is_replaced: bool,
}

#[derive(Clone, PartialEq, Eq)]
pub enum Message {
    Heartbeat,
    Error(Failure),
    /// A capacity of 0 is unlimited.
    Register {
        capacity: u32,
        abilities: Abilities,
    },
    EncodeStart(Box<Job>),
    EncodeStop(Publication, StopOrder),
    /// The encoder has seen the source, and knows whether the job takes one of its slots.
    Load {
        stream: Publication,
        has_slot: bool,
    },
    Available(Publication, Output),
    Closed(Publication, Option<Failure>),
    PublishRequest {
        request: String,
        channel: Name,
        key: Name,
        address: String,
    },
    Accept {
        request: String,
        stream: Publication,
        terms: Terms,
    },
    Deny {
        request: String,
        channel: String,
        reason: String,
    },
    End(Publication),
    /// The publisher has sent nothing for a while, or does again.
    Activity {
        stream: Publication,
        is_silent: bool,
    },
    /// A streaming server has seen the first second of a publish.
    Measured(Publication, Picture),
    Kill(Kill),
}

/// It never quotes what was sent, which may hold a key.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{reason}")]
pub struct Malformed {
    pub reason: String,
    /// For a request, so that its sender does not wait in vain.
    pub answer: Option<String>,
}

struct Arguments<'a>(Vec<(&'a str, &'a str)>);

impl Arguments<'_> {
    fn text(&self, wanted: &str) -> &str {
        self.0.iter().find(|(name, _)| name.trim().eq_ignore_ascii_case(wanted)).map_or("", |(_, value)| value.trim())
    }

    fn name(&self, wanted: &str) -> Result<Name, String> {
        self.text(wanted).parse().map_err(|error: BadName| format!("{wanted}: {error}"))
    }

    fn plain(&self, wanted: &str) -> Result<String, String> {
        let text = Some(self.text(wanted))
            .filter(|text| text.len() <= 512 && text.bytes().all(|byte| byte.is_ascii_graphic()));
        text.map(Into::into).ok_or_else(|| format!("{wanted} is too long, or not plain text"))
    }

    fn flag(&self, wanted: &str) -> bool {
        self.text(wanted).eq_ignore_ascii_case("true")
    }

    fn stream(&self) -> Result<Publication, String> {
        Ok(Publication { channel: self.name("Stream-Channel")?, id: self.name("Stream-ID")? })
    }

    fn failure(&self) -> Option<Failure> {
        let code = self.text("Error-Code");
        let message = self.text("Error-Message");
        (!code.is_empty() || !message.is_empty()).then(|| Failure::new(code, message))
    }

    fn job(&self) -> Result<Job, String> {
        let resumed = self.text("Resume-Time").parse().ok().zip(self.text("Resume-Recording").parse().ok());
        Ok(Job {
            stream: self.stream()?,
            source: self.source()?,
            profile: Profile::parse(self.text("Resolutions"), self.text("Record"), self.text("Previews")),
            resumption: resumed.map(|(seconds, recording)| Resumption { seconds, recording }),
            is_from_node: self.flag("Push"),
            product: match (self.flag("Realtime"), self.flag("Ladder"), self.flag("No-Files")) {
                (true, ..) => Product::Realtime,
                (_, true, true) => Product::Ladder,
                (_, true, false) => Product::FilesAndLadder,
                (_, false, _) => Product::Files,
            },
            is_unrecorded: self.flag("Unrecorded"),
        })
    }

    fn source(&self) -> Result<Source, String> {
        let kind = self.text("Stream-Source-Type");
        if kind.eq_ignore_ascii_case(STREAM_SOURCE) {
            let json = percent_decode_str(self.text("Stream-Source-URI")).decode_utf8_lossy();
            return serde_json::from_str(&json)
                .map(Source::Stream)
                .map_err(|_| "Stream-Source-URI names no stream".into());
        }
        let ingest = [IngestProtocol::Rtmp, IngestProtocol::Websocket]
            .into_iter()
            .find(|ingest| kind.eq_ignore_ascii_case(ingest.name()));
        Ok(Source::Url(ingest.ok_or("Stream-Source-Type must be RTMP or WS")?, self.plain("Stream-Source-URI")?))
    }

    fn output(&self) -> Result<Output, String> {
        let is_named = |kind: &OutputKind| self.text("Stream-Type").eq_ignore_ascii_case(kind.name());
        Ok(Output {
            kind: [OutputKind::Live, OutputKind::Recording, OutputKind::Previews]
                .into_iter()
                .find(is_named)
                .ok_or("Stream-Type is not known")?,
            resolution: self.plain("Resolution")?,
            index_file: self.plain("Index-file")?,
            start_time: Some(self.plain("Start-Time")?).filter(|time| !time.is_empty()),
        })
    }

    fn message(&self, kind: &str) -> Result<Option<Message>, String> {
        let request = self.text("Request-ID").to_owned();
        let reason = self.text("Reason").to_owned();
        Ok(Some(match kind {
            "HEARTBEAT" => Message::Heartbeat,
            "ERROR" => Message::Error(self.failure().unwrap_or_else(|| Failure::new("", ""))),
            "REGISTER" => {
                let capacity: i64 = self.text("Capacity").parse().map_err(|_| "Capacity must be a whole number")?;
                let abilities = Abilities {
                    resumes: self.flag("Resumes"),
                    makes_ladders: self.flag("Ladders"),
                    reads_streams: self.flag("Streams"),
                    only_copies: self.flag("Only-Copies"),
                };
                Message::Register { capacity: capacity.try_into().unwrap_or(0), abilities }
            }
            "ENCODE-START" => Message::EncodeStart(self.job()?.into()),
            "ENCODE-STOP" => {
                let grace_seconds = self.text("Grace-Period").parse().unwrap_or(0);
                Message::EncodeStop(self.stream()?, StopOrder { grace_seconds, is_last: self.flag("Last") })
            }
            "ENCODE-LOAD" => Message::Load { stream: self.stream()?, has_slot: self.flag("Slot") },
            "PUBLISH-MEDIA" => {
                let resolution = Resolution::parse(self.text("Resolution")).unwrap_or_default();
                Message::Measured(self.stream()?, Picture { resolution, fits_ts: self.flag("Fits") })
            }
            "STREAM-AVAILABLE" => Message::Available(self.stream()?, self.output()?),
            "STREAM-CLOSED" => Message::Closed(self.stream()?, self.failure()),
            "PUBLISH-REQUEST" => {
                let channel = self.name("Stream-Channel")?;
                let key = self.name("Stream-Key")?;
                Message::PublishRequest { request, channel, key, address: self.plain("User-IP")? }
            }
            "PUBLISH-ACCEPT" => {
                let stream = self.stream()?;
                let given = |name| Some(self.text(name)).filter(|text| !text.is_empty());
                let terms = Terms {
                    publish: Some(stream.id.clone()),
                    renditions: given("Resolutions").map(Into::into),
                    record: given("Record").map(|_| self.flag("Record")),
                    previews: given("Previews").map(Into::into),
                };
                Message::Accept { request, stream, terms }
            }
            "PUBLISH-DENY" => Message::Deny { request, channel: self.text("Stream-Channel").into(), reason },
            "PUBLISH-END" => Message::End(self.stream()?),
            "PUBLISH-ACTIVITY" => Message::Activity { stream: self.stream()?, is_silent: self.flag("Silent") },
            "STREAM-KILL" => {
                let id = if matches!(self.text("Stream-ID"), "*" | "") { None } else { Some(self.name("Stream-ID")?) };
                Message::Kill(Kill {
                    channel: self.name("Stream-Channel")?,
                    id,
                    reason,
                    is_replaced: self.flag("Replaced"),
                })
            }
            _ => return Ok(None),
        }))
    }
}

impl Message {
    /// `None` for a type that is not known. No message has a body, so an empty line before the arguments does no harm.
    pub fn parse(text: &str) -> Result<Option<Self>, Malformed> {
        let mut lines = text.trim_start().lines();
        let kind = lines.next().unwrap_or_default().trim().to_ascii_uppercase();
        let arguments = Arguments(lines.filter_map(|line| line.split_once(':')).collect());
        arguments.message(&kind).map_err(|reason| {
            let echo = |name| (name, arguments.text(name).to_owned());
            let error = [("Error-Code", "INVALID_MESSAGE".into()), ("Error-Message", reason.clone())];
            let answer = match kind.as_str() {
                "PUBLISH-REQUEST" => Some(write(
                    "PUBLISH-DENY",
                    [echo("Request-ID"), echo("Stream-Channel"), ("Reason", reason.clone())],
                )),
                "ENCODE-START" => {
                    Some(write("STREAM-CLOSED", [echo("Stream-Channel"), echo("Stream-ID")].into_iter().chain(error)))
                }
                "REGISTER" => Some(write("ERROR", error)),
                _ => None,
            };
            Malformed { reason, answer }
        })
    }
}

/// An empty value is left out. No space follows a colon, since rtmp-server-rs would take it for part of the value.
fn write(kind: &str, fields: impl IntoIterator<Item = (&'static str, String)>) -> String {
    let fields = fields.into_iter().filter(|(_, value)| !value.is_empty());
    fields.fold(kind.into(), |text, (name, value)| format!("{text}\n{name}:{}", value.replace(char::is_control, " ")))
}

impl fmt::Display for Message {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        type Fields = Vec<(&'static str, String)>;
        let of = |stream: &Publication, more: Fields| {
            [vec![("Stream-Channel", stream.channel.to_string()), ("Stream-ID", stream.id.to_string())], more].concat()
        };
        let failed =
            |failure: &Failure| vec![("Error-Code", failure.code.clone()), ("Error-Message", failure.message.clone())];
        let flag = |name, is_set: bool| (name, if is_set { "True" } else { "" }.to_owned());
        let truth = |is_set: bool| if is_set { "True" } else { "False" }.to_owned();
        let asked = |request: &String| ("Request-ID", request.clone());
        let (kind, fields): (_, Fields) = match self {
            Self::Heartbeat => ("HEARTBEAT", Vec::new()),
            Self::Error(failure) => ("ERROR", failed(failure)),
            Self::Register {
                capacity,
                abilities: Abilities { resumes, makes_ladders, reads_streams, only_copies },
            } => {
                // The coordinator of tcp-video-streaming takes 0 for full, whatever its manual says.
                let capacity = if *capacity == 0 { -1 } else { i64::from(*capacity) };
                (
                    "REGISTER",
                    vec![
                        ("Capacity", capacity.to_string()),
                        flag("Resumes", *resumes),
                        flag("Ladders", *makes_ladders),
                        flag("Streams", *reads_streams),
                        flag("Only-Copies", *only_copies),
                    ],
                )
            }
            Self::EncodeStart(job) => {
                let (kind, uri) = match &job.source {
                    Source::Url(ingest, url) => (ingest.name(), url.clone()),
                    Source::Stream(reading) => {
                        let json = serde_json::json!(reading).to_string();
                        (STREAM_SOURCE, utf8_percent_encode(&json, NON_ALPHANUMERIC).to_string())
                    }
                };
                let mut fields = vec![("Stream-Source-Type", kind.into()), ("Stream-Source-URI", uri)];
                fields.extend([
                    ("Resolutions", job.profile.resolutions_text()),
                    ("Record", truth(job.profile.record)),
                    ("Previews", job.profile.previews_text()),
                    flag("Push", job.is_from_node),
                    flag("Ladder", matches!(job.product, Product::FilesAndLadder | Product::Ladder)),
                    flag("Realtime", job.product == Product::Realtime),
                    flag("No-Files", job.product == Product::Ladder),
                    flag("Unrecorded", job.is_unrecorded),
                ]);
                let resumed = |from: Resumption| {
                    [("Resume-Time", from.seconds.to_string()), ("Resume-Recording", from.recording.to_string())]
                };
                fields.extend(job.resumption.into_iter().flat_map(resumed));
                ("ENCODE-START", of(&job.stream, fields))
            }
            Self::EncodeStop(stream, StopOrder { grace_seconds, is_last }) => {
                ("ENCODE-STOP", of(stream, vec![("Grace-Period", grace_seconds.to_string()), flag("Last", *is_last)]))
            }
            Self::Load { stream, has_slot } => ("ENCODE-LOAD", of(stream, vec![flag("Slot", *has_slot)])),
            Self::Measured(stream, Picture { resolution, fits_ts }) => {
                ("PUBLISH-MEDIA", of(stream, vec![("Resolution", resolution.to_string()), flag("Fits", *fits_ts)]))
            }
            Self::Available(stream, Output { kind, resolution, index_file, start_time }) => {
                let made = vec![
                    ("Stream-Type", kind.name().into()),
                    ("Resolution", resolution.clone()),
                    ("Index-file", index_file.clone()),
                ];
                (
                    "STREAM-AVAILABLE",
                    of(stream, [made, vec![("Start-Time", start_time.clone().unwrap_or_default())]].concat()),
                )
            }
            Self::Closed(stream, failure) => ("STREAM-CLOSED", of(stream, failure.iter().flat_map(failed).collect())),
            Self::PublishRequest { request, channel, key, address } => {
                let named = [
                    ("Stream-Channel", channel.to_string()),
                    ("Stream-Key", key.to_string()),
                    ("User-IP", address.clone()),
                ];
                ("PUBLISH-REQUEST", [asked(request)].into_iter().chain(named).collect())
            }
            Self::Accept { request, stream, terms } => {
                let decided = vec![
                    asked(request),
                    ("Resolutions", terms.renditions.clone().unwrap_or_default()),
                    ("Record", terms.record.map(truth).unwrap_or_default()),
                    ("Previews", terms.previews.clone().unwrap_or_default()),
                ];
                ("PUBLISH-ACCEPT", of(stream, decided))
            }
            Self::Deny { request, channel, reason } => {
                ("PUBLISH-DENY", vec![asked(request), ("Stream-Channel", channel.clone()), ("Reason", reason.clone())])
            }
            Self::End(stream) => ("PUBLISH-END", of(stream, Vec::new())),
            Self::Activity { stream, is_silent } => ("PUBLISH-ACTIVITY", of(stream, vec![flag("Silent", *is_silent)])),
            Self::Kill(Kill { channel, id, reason, is_replaced }) => {
                let id = id.as_ref().map_or("*", Name::as_str).into();
                (
                    "STREAM-KILL",
                    vec![
                        ("Stream-Channel", channel.to_string()),
                        ("Stream-ID", id),
                        ("Reason", reason.clone()),
                        flag("Replaced", *is_replaced),
                    ],
                )
            }
        };
        f.write_str(&write(kind, fields))
    }
}
