//! Offers and answers. This end is always ICE-lite, with one bundled transport and at most one track of each kind.

mod read;
mod write;

use std::net::IpAddr;

pub use read::{Remote, Trickle, parse_candidate};
use weir_media::rtp::{Codec, Kind, Tracks};
pub use write::Local;

use self::read::Section;

const TRANSPORT_CC: &str = "http://www.ietf.org/id/draft-holmer-rmcat-transport-wide-cc-extensions-01";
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
    /// The id of the header extension that numbers a publisher's packets for congestion control.
    pub transport_cc: Option<u8>,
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
            // An offer of a profile that the viewer does not list would be turned down.
            Self::Send(tracks) => match tracks.of(kind) {
                Some(codec @ Codec::H264 { .. }) if codec != BASELINE_H264 => vec![codec, BASELINE_H264],
                codec => codec.into_iter().collect(),
            },
        }
    }

    fn is_for(&self, section: &Section) -> bool {
        if matches!(self, Self::Send(_)) { section.receives } else { section.sends }
    }

    /// The section's formats that suit this end, the best first.
    fn choose(&self, kind: Kind, section: &Section) -> Result<Vec<Format>, SdpError> {
        let wanted = self.codecs(kind);
        let suits = |format: &Format| wanted.iter().any(|codec| format.codec.accepts(*codec));
        let mut formats: Vec<_> = section.formats.iter().copied().filter(suits).collect();
        if let (Self::Send(_), Some(source)) = (self, wanted.first()) {
            let best = formats.iter().find(|format| format.codec == *source).or(formats.first());
            return best.map(|format| vec![Format { rtx: None, ..*format }]).ok_or(SdpError::CannotDecode(*source));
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
}

impl Offer {
    pub fn new(purpose: Purpose, number: u32) -> Self {
        Self { purpose, number }
    }

    pub fn write(&self, local: &Local) -> String {
        let mut payload_types = (96..).step_by(2);
        let section = |(kind, mid)| {
            let has_rtx = kind == Kind::Video && matches!(self.purpose, Purpose::Receive(_));
            let format = |(codec, payload_type): (Codec, u8)| Format {
                codec,
                payload_type,
                rtx: has_rtx.then_some(payload_type + 1),
            };
            let formats = self.purpose.codecs(kind).into_iter().zip(&mut payload_types).map(format).collect();
            write::Media::Track { kind, mid, formats, transport_cc: Some(1), offered: None }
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
        remote.agree(&chosen)
    }

    fn sections(&self) -> impl Iterator<Item = (Kind, String)> {
        let offered = Kind::BOTH.into_iter().filter(|kind| !self.purpose.codecs(*kind).is_empty());
        offered.map(|kind| (kind, format!("{}{}", if kind == Kind::Audio { 'a' } else { 'v' }, self.number)))
    }
}

impl Remote {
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
        let agreement = self.agree(&chosen)?;
        Ok((local.write(purpose, if agreement.is_dtls_client { "active" } else { "passive" }, &media), agreement))
    }

    fn agree(&self, chosen: &[(&Section, Vec<Format>)]) -> Result<Agreement, SdpError> {
        if chosen.is_empty() {
            return Err(SdpError::NoTrack);
        }
        Ok(Agreement {
            formats: chosen.iter().flat_map(|(_, formats)| formats).copied().collect(),
            transport_cc: chosen.iter().find_map(|(section, _)| section.transport_cc),
            fingerprint: self.fingerprint.clone().ok_or(SdpError::Invalid("it has no sha-256 fingerprint"))?,
            is_dtls_client: self.is_passive,
            addresses: self.addresses.clone(),
        })
    }
}
