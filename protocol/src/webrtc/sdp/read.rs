use std::{io::Cursor, net::IpAddr};

use rtc::sdp::{MediaDescription, SessionDescription, description::common::Attribute};
use weir_media::rtp::{Codec, Kind, Layers};

use super::terms::{Format, MID, ORIENTATION, REPAIRED_RID, RID, SdpError, Simulcast, TRANSPORT_CC, media_name};

const MAX_SECTIONS: usize = 16;
const MAX_FORMATS: usize = 128;

/// The other end's offer or answer.
#[derive(Debug)]
pub struct Remote {
    pub ufrag: String,
    pub(super) sections: Vec<Section>,
    pub(super) fingerprint: Option<Vec<u8>>,
    pub(super) is_passive: bool,
    pub(super) addresses: Vec<IpAddr>,
}

#[derive(Debug)]
pub(super) struct Section {
    pub mid: String,
    pub kind: Option<Kind>,
    /// The `m=` line that turns it down.
    pub refusal: String,
    pub is_rejected: bool,
    pub sends: bool,
    pub receives: bool,
    /// Only those that can be forwarded.
    pub formats: Vec<Format>,
    pub transport_cc: Option<u8>,
    pub orientation: Option<u8>,
    pub simulcast: Result<Option<Simulcast>, SdpError>,
    /// The values of its `rtcp-fb` lines.
    feedback: Vec<String>,
}

fn values<'a>(attributes: impl IntoIterator<Item = &'a Attribute>, key: &'a str) -> impl Iterator<Item = &'a str> {
    attributes
        .into_iter()
        .filter(move |attribute| attribute.key == key)
        .map(|attribute| attribute.value.as_deref().unwrap_or_default())
}

impl Remote {
    pub fn parse(sdp: &str) -> Result<Self, SdpError> {
        // The library's errors quote the text.
        let session = SessionDescription::unmarshal(&mut Cursor::new(sdp))
            .map_err(|_| SdpError::Invalid("it cannot be parsed"))?;
        let media = &session.media_descriptions;
        if !(1..=MAX_SECTIONS).contains(&media.len()) {
            return Err(SdpError::Invalid("it must have 1 to 16 media sections"));
        }
        let anywhere = |key| values(media.iter().flat_map(|media| &media.attributes).chain(&session.attributes), key);
        if anywhere("ice-lite").next().is_some() {
            return Err(SdpError::Invalid("both ends are ICE-lite, so neither would start the connection"));
        }
        Ok(Self {
            ufrag: anywhere("ice-ufrag").next().unwrap_or_default().into(),
            sections: media.iter().map(|media| Section::read(media, &session.attributes)).collect::<Result<_, _>>()?,
            fingerprint: anywhere("fingerprint").find_map(parse_fingerprint),
            is_passive: anywhere("setup").next() == Some("passive"),
            addresses: anywhere("candidate")
                .filter_map(|candidate| parse_candidate(candidate).ok().flatten())
                .collect(),
        })
    }
}

impl Section {
    fn read(media: &MediaDescription, session: &[Attribute]) -> Result<Self, SdpError> {
        let name = &media.media_name;
        let get = |key| values(&media.attributes, key);
        // It is repeated in the answer.
        let mid = get("mid").next().filter(|mid| mid.bytes().all(|byte| byte.is_ascii_graphic()));
        let mut keys = media.attributes.iter().chain(session).map(|attribute| attribute.key.as_str());
        let direction =
            keys.find(|key| ["sendrecv", "sendonly", "recvonly", "inactive"].contains(key)).unwrap_or("sendrecv");
        let is_rejected = name.port.value == 0 && get("bundle-only").next().is_none();
        let kind = Kind::BOTH.into_iter().find(|kind| media_name(*kind) == name.media);

        let of_type =
            |key, payload_type: &str| get(key).find_map(|value| value.strip_prefix(payload_type)?.strip_prefix(' '));
        let payload_types = || name.formats.iter().take(if is_rejected { 0 } else { MAX_FORMATS });
        let rtx_for = |original: &str| {
            let mut repairs = get("fmtp").filter_map(|value| value.split_once(' '));
            repairs
                .find(|(_, parameters)| parameter(parameters, "apt") == Some(original))
                .and_then(|(rtx, _)| rtx.parse().ok())
        };
        let format = |number: &String| {
            let codec = parse_codec(of_type("rtpmap", number)?, of_type("fmtp", number).unwrap_or_default())?;
            let payload_type = number.parse().ok().filter(|number| *number < 128 && Some(codec.kind()) == kind)?;
            Some(Format { codec, payload_type, rtx: rtx_for(number) })
        };
        let first_format = name.formats.first().filter(|format| format.bytes().all(|byte| byte.is_ascii_graphic()));
        Ok(Self {
            mid: mid.ok_or(SdpError::Invalid("a media section has no mid"))?.into(),
            kind,
            refusal: format!(
                "m={} 0 {} {}",
                name.media,
                name.protos.join("/"),
                first_format.map_or("0", String::as_str)
            ),
            is_rejected,
            sends: direction.starts_with("send"),
            receives: direction.contains("recv"),
            formats: payload_types().filter_map(format).collect(),
            transport_cc: extension_id(media, TRANSPORT_CC),
            orientation: extension_id(media, ORIENTATION),
            simulcast: read_simulcast(media),
            feedback: get("rtcp-fb").map(|value| value.trim().into()).collect(),
        })
    }

    /// Higher ids need a longer form of header extension.
    pub fn reports_arrivals(&self, payload_type: u8) -> bool {
        self.transport_cc.is_some_and(|id| (1..15).contains(&id)) && self.has_feedback(payload_type, "transport-cc")
    }

    pub fn has_feedback(&self, payload_type: u8, name: &str) -> bool {
        let mut lines = self.feedback.iter().filter_map(|line| line.split_once(' '));
        lines.any(|(format, listed)| listed == name && (format == "*" || format.parse() == Ok(payload_type)))
    }
}

fn extension_id(media: &MediaDescription, uri: &str) -> Option<u8> {
    let mut maps = values(&media.attributes, "extmap").filter_map(|value| value.split_once(' '));
    maps.find(|(_, listed)| listed.trim() == uri)?.0.split('/').next()?.parse().ok()
}

/// The layers that the other end sends. Of a layer's alternatives, the first is taken.
fn read_simulcast(media: &MediaDescription) -> Result<Option<Simulcast>, SdpError> {
    let words: Vec<_> = values(&media.attributes, "simulcast").take(1).flat_map(str::split_whitespace).collect();
    let Some([_, list]) = words.as_chunks().0.iter().find(|[direction, _]| *direction == "send") else {
        return Ok(None);
    };
    let rids: Vec<_> = list.split(';').filter_map(|layer| layer.trim_start_matches('~').split(',').next()).collect();
    let is_declared =
        |rid: &str| values(&media.attributes, "rid").any(|line| line.split(' ').take(2).eq([rid, "send"]));
    let is_name = |rid: &str| {
        (1..=16).contains(&rid.len()) && rid.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    };
    if rids.len() > Layers::MAX {
        return Err(SdpError::TooManyLayers);
    }
    if !rids.iter().enumerate().all(|(at, rid)| is_name(rid) && is_declared(rid) && !rids[..at].contains(rid)) {
        return Err(SdpError::Invalid("simulcast names a rid twice, or one that has no a=rid line"));
    }
    Ok(Some(Simulcast {
        rids: rids.into_iter().map(String::from).collect(),
        mid_id: extension_id(media, MID),
        rid_id: extension_id(media, RID).ok_or(SdpError::Invalid("simulcast needs the header extension for rids"))?,
        repaired_rid_id: extension_id(media, REPAIRED_RID),
    }))
}

fn parameter<'a>(parameters: &'a str, name: &str) -> Option<&'a str> {
    let mut pairs = parameters.split(';').filter_map(|pair| pair.trim().split_once('='));
    pairs.find(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value)
}

fn parse_codec(rtpmap: &str, parameters: &str) -> Option<Codec> {
    let number = |name| parameter(parameters, name).map_or(Some(0), |value| value.parse().ok());
    match rtpmap.split('/').next()?.to_ascii_lowercase().as_str() {
        "opus" => Some(Codec::Opus),
        "vp8" => Some(Codec::Vp8),
        "vp9" => Some(Codec::Vp9 { profile: number("profile-id")? }),
        "av1" => Some(Codec::Av1 { profile: number("profile")? }),
        "h265" => Some(Codec::H265 { profile: number("profile-id")?.max(1) }),
        // In mode 0 a receiver takes no picture that is split over packets.
        "h264" if number("packetization-mode")? == 1 => {
            let id = u32::from_str_radix(parameter(parameters, "profile-level-id").unwrap_or("42e01f"), 16).ok()?;
            let [_, profile @ ..] = id.to_be_bytes();
            Some(Codec::H264 { profile })
        }
        _ => None,
    }
}

fn parse_fingerprint(value: &str) -> Option<Vec<u8>> {
    let (_, digest) = value.split_once(' ').filter(|(algorithm, _)| algorithm.eq_ignore_ascii_case("sha-256"))?;
    digest.trim().split(':').map(|byte| u8::from_str_radix(byte, 16).ok()).collect()
}

/// The address of a UDP candidate. `None` is a sound candidate of no use here, such as an mDNS name.
pub fn parse_candidate(candidate: &str) -> Result<Option<IpAddr>, SdpError> {
    match candidate.split_whitespace().collect::<Vec<_>>()[..] {
        [] => Ok(None),
        [_, _, transport, _, address, port, "typ", _, ..] if port.parse::<u16>().is_ok() => {
            Ok(address.parse().ok().filter(|_| transport.eq_ignore_ascii_case("udp")))
        }
        _ => Err(SdpError::Invalid("a candidate is malformed")),
    }
}

/// The body of a WHIP or WHEP `PATCH` (RFC 8840).
#[derive(Debug, Clone, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Trickle {
    pub ufrag: Option<String>,
    /// An ICE restart brings a new one.
    pub has_password: bool,
    pub addresses: Vec<IpAddr>,
}

impl Trickle {
    pub fn parse(fragment: &str) -> Result<Self, SdpError> {
        let lines = || fragment.lines().map(str::trim).filter(|line| !line.is_empty());
        if !lines().all(|line| line.get(1..2) == Some("=")) {
            return Err(SdpError::Invalid("it cannot be parsed"));
        }
        let candidates = lines().filter_map(|line| line.strip_prefix("a=candidate:")).map(parse_candidate);
        Ok(Self {
            ufrag: lines().find_map(|line| line.strip_prefix("a=ice-ufrag:")).map(Into::into),
            has_password: lines().any(|line| line.starts_with("a=ice-pwd:")),
            addresses: candidates.filter_map(Result::transpose).collect::<Result<_, _>>()?,
        })
    }
}
