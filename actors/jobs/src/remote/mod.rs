//! Connections that a job has with another server or an encoder, to take or send a stream. No error quotes the URL.

mod rtmp;
mod srt;
mod udp;

use std::{io, net::SocketAddr, time::Duration};

use tokio::net::lookup_host;
use url::Url;
use weir_media::{Micros, Sample, Track, TrackAssembler, Tracks, flv, ts};
use weir_protocol::{auth::Action, rtmp::Rates};

use self::{
    rtmp::RtmpCall,
    srt::SrtCall,
    udp::{UdpIn, UdpOut},
};

pub(crate) const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a server may take nothing.
const MAX_STALL: Duration = Duration::from_secs(15);

pub enum Remote {
    Rtmp(Box<RtmpCall>),
    Srt(Box<SrtCall>),
    UdpIn(Box<UdpIn>),
    UdpOut(Box<UdpOut>),
}

/// What operators are shown of a URL. Its user, path and query may each hold a secret.
pub(crate) fn shown(url: &str) -> Option<String> {
    let url = Url::parse(url).ok()?;
    Some(format!("{}://{}", url.scheme(), &url[url::Position::BeforeHost..url::Position::AfterPort]))
}

pub(crate) fn is_rtmp(url: &str) -> bool {
    weir_protocol::rtmp::Address::parse(url).is_some()
}

/// Whether the node waits at a port of its own for the other end, which may take any time.
pub(crate) fn listens(url: &str, action: Action) -> bool {
    let is_unicast = |address: weir_protocol::udp::Address| !address.is_multicast();
    url.parse::<weir_protocol::srt::Address>().is_ok_and(|address| address.is_listener)
        || action == Action::Play && url.parse().is_ok_and(is_unicast)
}

/// UDP does not tell which of a name's addresses has the other end, and most are on IPv4.
async fn resolve(host: &str, port: u16) -> io::Result<SocketAddr> {
    lookup_host((host, port)).await?.min_by_key(SocketAddr::is_ipv6).ok_or(io::ErrorKind::NotFound.into())
}

fn cannot_listen(error: io::Error) -> String {
    match error.kind() {
        io::ErrorKind::AddrNotAvailable => {
            "cannot listen: the host is not an address of this node; 0.0.0.0 is all".into()
        }
        _ => format!("cannot listen: {error}"),
    }
}

impl Remote {
    /// Takes an RTMP, RTMPS, SRT, UDP or RTP URL. An RTMP server's verdict comes later, in [`Remote::exchange`].
    pub async fn connect(url: &str, action: Action) -> Result<Self, String> {
        Self::connect_or_listen(url, action, |_| ()).await
    }

    /// A listener tells `on_refusal` of each caller that it turns away, and waits on.
    pub(crate) async fn connect_or_listen(
        url: &str,
        action: Action,
        on_refusal: impl Fn(String),
    ) -> Result<Self, String> {
        let scheme = url.split(':').next().unwrap_or_default().to_ascii_lowercase();
        Ok(match (scheme.as_str(), action) {
            ("srt", _) => Self::Srt(SrtCall::open(url.parse()?, on_refusal).await?.into()),
            ("udp" | "rtp", Action::Play) => Self::UdpIn(UdpIn::open(url.parse()?).await?.into()),
            ("udp" | "rtp", Action::Publish) => Self::UdpOut(UdpOut::open(url.parse()?).await?.into()),
            _ => Self::Rtmp(RtmpCall::connect(url, action).await?.into()),
        })
    }

    pub(crate) fn why_unsupported(url: &str) -> fn(&Track) -> Option<&'static str> {
        if is_rtmp(url) { flv::why_unsupported } else { ts::why_unsupported }
    }

    /// Sends and receives until something has come, or it [is ready](Remote::is_ready) again. Safe to cancel.
    pub async fn exchange(&mut self, assembler: &mut TrackAssembler) -> Result<(), String> {
        match self {
            Self::Rtmp(call) => call.exchange(assembler).await,
            Self::Srt(call) => call.exchange(assembler).await,
            Self::UdpIn(port) => port.receive(assembler).await,
            Self::UdpOut(port) => port.send().await,
        }
    }

    /// Whether the server has accepted the request.
    pub fn has_started(&self) -> bool {
        if let Self::Rtmp(call) = self { call.client.has_started() } else { true }
    }

    /// Whether it has also taken all that was written.
    pub fn is_ready(&self) -> bool {
        match self {
            Self::Rtmp(call) => call.client.has_started() && call.is_flushed(),
            Self::Srt(call) => call.connection.is_idle(),
            Self::UdpIn(_) => true,
            Self::UdpOut(port) => port.is_idle(),
        }
    }

    /// The bytes of media that wait for the rest of their frame.
    pub(crate) fn held(&self) -> usize {
        match self {
            Self::Rtmp(call) => call.client.held(),
            Self::Srt(call) => call.connection.held(),
            Self::UdpIn(port) => port.receiver.held(),
            Self::UdpOut(_) => 0,
        }
    }

    /// The frames from `time` on are of these tracks.
    pub fn describe(&mut self, tracks: &Tracks, rates: &Rates, time: Micros) {
        match self {
            Self::Rtmp(call) => call.client.describe(tracks, rates, time),
            Self::Srt(call) => call.connection.describe(tracks.clone()),
            Self::UdpIn(_) => {}
            Self::UdpOut(port) => port.sender.describe(tracks.clone()),
        }
    }

    /// Returns how many bytes that sends, with its framing.
    pub fn write(&mut self, sample: &Sample) -> usize {
        let packets = || ts::frame_packets(sample);
        match self {
            Self::Rtmp(call) => call.write(sample),
            Self::Srt(call) => call.connection.write(sample, &packets()),
            Self::UdpIn(_) => 0,
            Self::UdpOut(port) => port.sender.write(sample, &packets()),
        }
    }

    /// Ends a publish in order. SRT does so when it is dropped, and UDP has no end.
    pub(crate) async fn finish(self) {
        if let Self::Rtmp(call) = self {
            call.unpublish().await;
        }
    }
}
