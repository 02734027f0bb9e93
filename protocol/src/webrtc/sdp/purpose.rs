//! What this end wants of a connection, and which of the other end's formats suit that.

use weir_media::rtp::{Codec, Kind, Tracks};

use super::{
    read::Section,
    terms::{Format, SdpError, Simulcast},
};

const BASELINE_H264: Codec = Codec::H264 { profile: [0x42, 0xe0, 0x1f] };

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
            Codec::H265 { profile: 1 },
            Codec::H265 { profile: 2 },
        ];
        let video =
            video.iter().flat_map(|name| known.into_iter().filter(|codec| codec.name().eq_ignore_ascii_case(name)));
        Self::Receive([Codec::Opus].into_iter().chain(video).filter(|codec| kinds.contains(&codec.kind())).collect())
    }

    pub(super) fn codecs(&self, kind: Kind) -> Vec<Codec> {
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

    pub(super) fn is_for(&self, section: &Section) -> bool {
        if matches!(self, Self::Send(_)) { section.receives } else { section.sends }
    }

    pub(super) fn simulcast(&self, section: &Section) -> Result<Option<Simulcast>, SdpError> {
        let applies = matches!(self, Self::Receive(_)) && section.kind == Some(Kind::Video);
        if applies { section.simulcast.clone() } else { Ok(None) }
    }

    /// The section's formats that suit this end, the best first.
    pub(super) fn choose(&self, kind: Kind, section: &Section) -> Result<Vec<Format>, SdpError> {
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
