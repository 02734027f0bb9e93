//! Connections that a job makes to another server, to play or publish there. No error quotes the URL.

mod rtmp;
mod srt;

use std::time::Duration;

use url::Url;
use weir_media::{Micros, Sample, Track, TrackAssembler, Tracks, flv, ts};
use weir_protocol::auth::Action;

use self::{rtmp::RtmpCall, srt::SrtCall};

pub(crate) const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a server may take nothing.
const MAX_STALL: Duration = Duration::from_secs(15);

pub enum Remote {
    Rtmp(Box<RtmpCall>),
    Srt(Box<SrtCall>),
}

/// What operators are shown of a URL. Its user, path and query may each hold a secret.
pub(crate) fn shown(url: &str) -> Option<String> {
    let url = Url::parse(url).ok()?;
    Some(format!("{}://{}", url.scheme(), &url[url::Position::BeforeHost..url::Position::AfterPort]))
}

fn is_srt(url: &str) -> bool {
    url.get(..4).is_some_and(|scheme| scheme.eq_ignore_ascii_case("srt:"))
}

impl Remote {
    /// Takes an RTMP, RTMPS or SRT URL. An RTMP server's verdict comes later, in [`Remote::exchange`].
    pub async fn connect(url: &str, action: Action) -> Result<Self, String> {
        Ok(match is_srt(url) {
            true => Self::Srt(SrtCall::connect(url).await?.into()),
            false => Self::Rtmp(RtmpCall::connect(url, action).await?.into()),
        })
    }

    pub(crate) fn why_unsupported(url: &str) -> fn(&Track) -> Option<&'static str> {
        if is_srt(url) { ts::why_unsupported } else { flv::why_unsupported }
    }

    /// Sends and receives until something has come, or it [is ready](Remote::is_ready) again. Safe to cancel.
    pub async fn exchange(&mut self, assembler: &mut TrackAssembler) -> Result<(), String> {
        match self {
            Self::Rtmp(call) => call.exchange(assembler).await,
            Self::Srt(call) => call.exchange(assembler).await,
        }
    }

    /// Whether the server has accepted the request.
    pub fn has_started(&self) -> bool {
        match self {
            Self::Rtmp(call) => call.client.has_started(),
            Self::Srt(_) => true,
        }
    }

    /// Whether it has also taken all that was written.
    pub fn is_ready(&self) -> bool {
        match self {
            Self::Rtmp(call) => call.client.has_started() && call.is_flushed(),
            Self::Srt(call) => call.connection.is_idle(),
        }
    }

    /// The bytes of media that wait for the rest of their frame.
    pub(crate) fn held(&self) -> usize {
        match self {
            Self::Rtmp(call) => call.client.held(),
            Self::Srt(call) => call.connection.held(),
        }
    }

    /// The frames from `time` on are of these tracks.
    pub fn describe(&mut self, tracks: &Tracks, time: Micros) {
        match self {
            Self::Rtmp(call) => call.client.describe(tracks, time),
            Self::Srt(call) => call.connection.describe(tracks.clone()),
        }
    }

    /// Returns how many bytes that sends, with its framing.
    pub fn write(&mut self, sample: &Sample) -> usize {
        match self {
            Self::Rtmp(call) => call.write(sample),
            Self::Srt(call) => call.connection.write(sample, &ts::frame_packets(sample)),
        }
    }
}
