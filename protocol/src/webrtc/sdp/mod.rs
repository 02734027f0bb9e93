//! Offers and answers. This end is always ICE-lite, with one bundled transport and at most one track of each kind.

mod read;
mod write;

use std::net::IpAddr;

pub use read::{Remote, Trickle, parse_candidate};
use weir_media::rtp::{Codec, Kind, Layers, Tracks};
pub use write::{Local, restart_fragment};

use self::read::Section;

const TRANSPORT_CC: &str = "http://www.ietf.org/id/draft-holmer-rmcat-transport-wide-cc-extensions-01";
const MID: &str = "urn:ietf:params:rtp-hdrext:sdes:mid";
const RID: &str = "urn:ietf:params:rtp-hdrext:sdes:rtp-stream-id";
const REPAIRED_RID: &str = "urn:ietf:params:rtp-hdrext:sdes:repaired-rtp-stream-id";
/// The layers that this end's own offer asks for, from the lowest.
const OFFERED_RIDS: [&str; 3] = ["low", "mid", "high"];
const BASELINE_H264: Codec = Codec::H264 { profile: [0x42, 0xe0, 0x1f] };

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum SdpError {
    #[error("the SDP is not valid: {0}")]
    Invalid(&'static str),
    #[error("the answer is to another offer")]
    OtherOffer,
    #[error("no codec in common: the stream has {}", .0.name())]
    CannotDecode(Codec),
    #[error("no codec in common: this node takes Opus, and {0:?} was offered in none of its codecs")]
    CannotTake(Kind),
    #[error("the SDP has no track that goes the right way")]
    NoTrack,
    #[error("simulcast may have at most {} layers", Layers::MAX)]
    TooManyLayers,
}

/// A publisher's layers (RFC 8853), and the ids of the header extensions that tell their packets apart.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Simulcast {
    pub rids: Vec<String>,
    pub mid_id: Option<u8>,
    pub rid_id: u8,
    pub repaired_rid_id: Option<u8>,
}

/// A codec, and the payload types that it has on one connection.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Format {
    pub codec: Codec,
    pub payload_type: u8,
    /// For packets that are sent again.
    pub rtx: Option<u8>,
}

/// What both ends have agreed to.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Agreement {
    /// The first of each kind is the expected one.
    pub formats: Vec<Format>,
    /// The id of the header extension that numbers packets for congestion control.
    pub transport_cc: Option<u8>,
    pub simulcast: Option<Simulcast>,
    pub fingerprint: Vec<u8>,
    pub is_dtls_client: bool,
    pub addresses: Vec<IpAddr>,
}

/// What this end wants to do.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Purpose {
    /// Take a publisher's tracks, in any of these codecs.
    Receive(Vec<Codec>),
    Send(Tracks),
}

impl Purpose {
    /// `video` names the codecs to take, the preferred one first.
    pub fn receive(kinds: &[Kind], video: &[&str]) -> Self {
        let known = [
            Codec::Vp8,
            BASELINE_H264,
            Codec::H264 { profile: [0x42, 0x00, 0x1f] },
            Codec::H264 { profile: [0x4d, 0x00, 0x1f] },
            Codec::H264 { profile: [0x64, 0x00, 0x1f] },
            Codec::Vp9 { profile: 0 },
            Codec::Av1 { profile: 0 },
        ];
        let video =
            video.iter().flat_map(|name| known.into_iter().filter(|codec| codec.name().eq_ignore_ascii_case(name)));
        Self::Receive([Codec::Opus].into_iter().chain(video).filter(|codec| kinds.contains(&codec.kind())).collect())
    }

    fn codecs(&self, kind: Kind) -> Vec<Codec> {
        match self {
            Self::Receive(codecs) => codecs.iter().copied().filter(|codec| codec.kind() == kind).collect(),
            // An offer of a profile that the viewer does not list would be turned down. One without H.265 may get
            // a rendition in H.264.
            Self::Send(tracks) => match tracks.of(kind) {
                Some(codec @ (Codec::H264 { .. } | Codec::H265 { .. })) if codec != BASELINE_H264 => {
                    vec![codec, BASELINE_H264]
                }
                codec => codec.into_iter().collect(),
            },
        }
    }

    fn is_for(&self, section: &Section) -> bool {
        if matches!(self, Self::Send(_)) { section.receives } else { section.sends }
    }

    fn simulcast(&self, section: &Section) -> Result<Option<Simulcast>, SdpError> {
        let applies = matches!(self, Self::Receive(_)) && section.kind == Some(Kind::Video);
        if applies { section.simulcast.clone() } else { Ok(None) }
    }

    /// The section's formats that suit this end, the best first.
    fn choose(&self, kind: Kind, section: &Section) -> Result<Vec<Format>, SdpError> {
        let wanted = self.codecs(kind);
        let suits = |format: &Format| wanted.iter().any(|codec| format.codec.accepts(*codec));
        let mut formats: Vec<_> = section.formats.iter().copied().filter(suits).collect();
        if let (Self::Send(_), Some(source)) = (self, wanted.first()) {
            let best = formats.iter().find(|format| format.codec == *source).or(formats.first());
            // Resending needs an SSRC of its own only where packets are numbered for congestion control.
            let rtx = |format: &Format| format.rtx.filter(|_| section.reports_arrivals(format.payload_type));
            return best
                .map(|format| vec![Format { rtx: rtx(format), ..*format }])
                .ok_or(SdpError::CannotDecode(*source));
        }
        formats.sort_by_key(|format| wanted.iter().position(|codec| codec.name() == format.codec.name()));
        if formats.is_empty() { Err(SdpError::CannotTake(kind)) } else { Ok(formats) }
    }
}

/// An offer of this end, and the reading of its answer.
pub struct Offer {
    purpose: Purpose,
    /// Goes into the media ids, so that a late answer to an earlier offer is recognised.
    number: u32,
    pub asks_for_simulcast: bool,
}

impl Offer {
    pub fn new(purpose: Purpose, number: u32) -> Self {
        Self { purpose, number, asks_for_simulcast: false }
    }

    pub fn write(&self, local: &Local) -> String {
        let mut payload_types = (96..).step_by(2);
        let section = |(kind, mid)| {
            let has_rtx = kind == Kind::Video;
            let format = |(codec, payload_type): (Codec, u8)| Format {
                codec,
                payload_type,
                rtx: has_rtx.then_some(payload_type + 1),
            };
            let formats = self.purpose.codecs(kind).into_iter().zip(&mut payload_types).map(format).collect();
            let simulcast = (self.asks_for_simulcast && kind == Kind::Video).then(|| Simulcast {
                rids: OFFERED_RIDS.map(String::from).into(),
                mid_id: Some(2),
                rid_id: 3,
                repaired_rid_id: Some(4),
            });
            write::Media::Track { kind, mid, formats, transport_cc: Some(1), simulcast, offered: None }
        };
        local.write(&self.purpose, "actpass", &self.sections().map(section).collect::<Vec<_>>())
    }

    pub fn read_answer(&self, sdp: &str) -> Result<Agreement, SdpError> {
        let remote = Remote::parse(sdp)?;
        let mut chosen = Vec::new();
        for (kind, mid) in self.sections() {
            let section = remote.sections.iter().find(|section| section.mid == mid).ok_or(SdpError::OtherOffer)?;
            // A section is turned down when no codec suits, and made inactive when the track is not wanted.
            if section.is_rejected || self.purpose.is_for(section) {
                let mut formats = self.purpose.choose(kind, section)?;
                // The peer sends the first of its own answer.
                formats.sort_by_key(|format| section.formats.iter().position(|listed| listed == format));
                chosen.push((section, formats));
            }
        }
        remote.agree(&self.purpose, &chosen)
    }

    fn sections(&self) -> impl Iterator<Item = (Kind, String)> {
        let offered = Kind::BOTH.into_iter().filter(|kind| !self.purpose.codecs(*kind).is_empty());
        offered.map(|kind| (kind, format!("{}{}", if kind == Kind::Audio { 'a' } else { 'v' }, self.number)))
    }
}

impl Remote {
    /// Whether it can be sent video in this codec.
    pub fn takes(&self, codec: Codec) -> bool {
        let formats = self.sections.iter().filter(|section| section.receives).flat_map(|section| &section.formats);
        formats.into_iter().any(|format| format.codec.accepts(codec))
    }

    /// Takes the first suitable section of each kind, with one codec, and turns the others down.
    pub fn answer(&self, purpose: &Purpose, local: &Local) -> Result<(String, Agreement), SdpError> {
        let mut chosen = Vec::<(&Section, Vec<Format>)>::new();
        let mut media = Vec::new();
        for section in &self.sections {
            let is_new = |kind: &Kind| chosen.iter().all(|(taken, _)| taken.kind != Some(*kind));
            let is_usable =
                |kind: &Kind| !section.is_rejected && purpose.is_for(section) && !purpose.codecs(*kind).is_empty();
            media.push(
                match (section.kind.filter(is_new).filter(is_usable), section.kind.zip(section.formats.first())) {
                    (Some(kind), _) => {
                        let formats = purpose.choose(kind, section)?[..1].to_vec();
                        chosen.push((section, formats.clone()));
                        write::Media::Track {
                            kind,
                            mid: section.mid.clone(),
                            formats,
                            transport_cc: section.transport_cc,
                            simulcast: purpose.simulcast(section)?,
                            offered: Some(section),
                        }
                    }
                    // Turning down the section that carries the bundle would cost the peer its transport.
                    (None, Some((kind, format))) => {
                        write::Media::Inactive { kind, mid: section.mid.clone(), format: *format }
                    }
                    (None, None) => write::Media::Rejected(section),
                },
            );
        }
        let agreement = self.agree(purpose, &chosen)?;
        Ok((local.write(purpose, if agreement.is_dtls_client { "active" } else { "passive" }, &media), agreement))
    }

    fn agree(&self, purpose: &Purpose, chosen: &[(&Section, Vec<Format>)]) -> Result<Agreement, SdpError> {
        if chosen.is_empty() {
            return Err(SdpError::NoTrack);
        }
        let sections = || chosen.iter().map(|(section, _)| *section);
        let video = sections().find(|section| section.kind == Some(Kind::Video));
        Ok(Agreement {
            formats: chosen.iter().flat_map(|(_, formats)| formats).copied().collect(),
            transport_cc: video.into_iter().chain(sections()).find_map(|section| section.transport_cc),
            simulcast: video.map(|section| purpose.simulcast(section)).transpose()?.flatten(),
            fingerprint: self.fingerprint.clone().ok_or(SdpError::Invalid("it has no sha-256 fingerprint"))?,
            is_dtls_client: self.is_passive,
            addresses: self.addresses.clone(),
        })
    }
}
