//! Offers and answers. This end is always ICE-lite, with one bundled transport and at most one track of each kind.

mod purpose;
mod read;
mod terms;
mod write;

pub use purpose::Purpose;
pub use read::{Remote, Trickle, parse_candidate};
pub use terms::{Agreement, Format, SdpError, Simulcast};
pub(crate) use terms::{CNAME, REPAIR_SSRC, ssrc_of};
use weir_media::rtp::{Codec, Kind};
pub use write::{Local, restart_fragment};

use self::read::Section;

/// The layers that this end's own offer asks for, from the lowest.
const OFFERED_RIDS: [&str; 3] = ["low", "mid", "high"];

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
            orientation: video.and_then(|section| section.orientation),
            simulcast: video.map(|section| purpose.simulcast(section)).transpose()?.flatten(),
            fingerprint: self.fingerprint.clone().ok_or(SdpError::Invalid("it has no sha-256 fingerprint"))?,
            is_dtls_client: self.is_passive,
            addresses: self.addresses.clone(),
        })
    }
}
