//! What an offer and its answer speak of.

use std::net::IpAddr;

use weir_media::rtp::{Codec, Kind, Layers};

pub(super) const TRANSPORT_CC: &str = "http://www.ietf.org/id/draft-holmer-rmcat-transport-wide-cc-extensions-01";
pub(super) const ORIENTATION: &str = "urn:3gpp:video-orientation";
pub(super) const MID: &str = "urn:ietf:params:rtp-hdrext:sdes:mid";
pub(super) const RID: &str = "urn:ietf:params:rtp-hdrext:sdes:rtp-stream-id";
pub(super) const REPAIRED_RID: &str = "urn:ietf:params:rtp-hdrext:sdes:repaired-rtp-stream-id";
pub(crate) const CNAME: &str = "weir";
pub(crate) const REPAIR_SSRC: u32 = 0x7765_6910;

pub(crate) fn ssrc_of(kind: Kind) -> u32 {
    0x7765_6900 + kind as u32
}

pub(super) fn media_name(kind: Kind) -> &'static str {
    if kind == Kind::Audio { "audio" } else { "video" }
}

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
    /// That of the one which says how a picture is turned. A publisher is not offered it, and so turns its own.
    pub orientation: Option<u8>,
    pub simulcast: Option<Simulcast>,
    pub fingerprint: Vec<u8>,
    pub is_dtls_client: bool,
    pub addresses: Vec<IpAddr>,
}
