use weir_media::rtp::{Codec, Kind};

use super::{
    purpose::Purpose,
    read::Section,
    terms::{
        CNAME, Format, MID, ORIENTATION, REPAIR_SSRC, REPAIRED_RID, RID, Simulcast, TRANSPORT_CC, media_name, ssrc_of,
    },
};
use crate::webrtc::ice::{Candidate, Credentials};

/// The id in this end's own offers.
const ORIENTATION_ID: u8 = 5;

/// This end's transport.
#[derive(Debug, Clone)]
pub struct Local {
    pub credentials: Credentials,
    pub fingerprint: Vec<u8>,
    pub candidates: Vec<Candidate>,
}

pub(super) enum Media<'a> {
    /// In an answer, `offered` is the section that it answers.
    Track {
        kind: Kind,
        mid: String,
        formats: Vec<Format>,
        transport_cc: Option<u8>,
        simulcast: Option<Simulcast>,
        offered: Option<&'a Section>,
    },
    Inactive {
        kind: Kind,
        mid: String,
        format: Format,
    },
    Rejected(&'a Section),
}

impl Local {
    pub(super) fn write(&self, purpose: &Purpose, setup: &str, media: &[Media<'_>]) -> String {
        let bundled = media.iter().filter_map(|media| match media {
            Media::Track { mid, .. } | Media::Inactive { mid, .. } => Some(mid.as_str()),
            Media::Rejected(_) => None,
        });
        let mut lines = ["v=0", "o=- 1 1 IN IP4 0.0.0.0", "s=-", "t=0 0", "a=ice-lite"].map(String::from).to_vec();
        lines.push(format!("a=group:BUNDLE {}", bundled.collect::<Vec<_>>().join(" ")));
        for media in media {
            match media {
                Media::Track { kind, mid, formats, transport_cc, simulcast, offered } => {
                    let is_sending = matches!(purpose, Purpose::Send(_));
                    let has_rtx = formats.iter().any(|format| format.rtx.is_some());
                    let transport_cc = transport_cc.filter(|_| !is_sending || has_rtx);
                    self.open_section(&mut lines, *kind, mid, formats, setup);
                    lines.extend(transport_cc.map(|id| format!("a=extmap:{id} {TRANSPORT_CC}")));
                    let orientation = offered.map_or(Some(ORIENTATION_ID), |section| section.orientation);
                    let orientation = orientation.filter(|_| is_sending && *kind == Kind::Video);
                    lines.extend(orientation.map(|id| format!("a=extmap:{id} {ORIENTATION}")));
                    lines.extend(formats.iter().flat_map(|format| feedback(*format, transport_cc.is_some(), *offered)));
                    lines.extend(if is_sending { sender(*kind, has_rtx) } else { vec!["a=recvonly".into()] });
                    lines.extend(simulcast.iter().flat_map(layers));
                }
                Media::Inactive { kind, mid, format } => {
                    self.open_section(&mut lines, *kind, mid, &[*format], setup);
                    lines.push("a=inactive".into());
                }
                Media::Rejected(section) => {
                    lines.extend([section.refusal.clone(), "c=IN IP4 0.0.0.0".into(), format!("a=mid:{}", section.mid)])
                }
            }
        }
        lines.join("\r\n") + "\r\n"
    }

    fn open_section(&self, lines: &mut Vec<String>, kind: Kind, mid: &str, formats: &[Format], setup: &str) {
        let numbers = formats.iter().flat_map(|format| [Some(format.payload_type), format.rtx]).flatten();
        let fingerprint: Vec<_> = self.fingerprint.iter().map(|byte| format!("{byte:02X}")).collect();
        lines.extend([
            format!(
                "m={} 9 UDP/TLS/RTP/SAVPF{}",
                media_name(kind),
                numbers.map(|number| format!(" {number}")).collect::<String>()
            ),
            "c=IN IP4 0.0.0.0".into(),
            format!("a=mid:{mid}"),
            format!("a=ice-ufrag:{}", self.credentials.ufrag),
            format!("a=ice-pwd:{}", self.credentials.password),
            format!("a=fingerprint:sha-256 {}", fingerprint.join(":")),
            format!("a=setup:{setup}"),
            "a=rtcp-mux".into(),
            "a=rtcp-rsize".into(),
        ]);
        lines.extend(
            self.candidates.iter().enumerate().map(|(index, candidate)| format!("a={}", candidate.describe(index))),
        );
        lines.push("a=end-of-candidates".into());
        lines.extend(formats.iter().flat_map(|format| describe(*format)));
    }
}

fn describe(Format { codec, payload_type, rtx }: Format) -> Vec<String> {
    let parameters = match codec {
        // Without these a browser mixes down to mono, in both directions.
        Codec::Opus => Some("minptime=10;useinbandfec=1;stereo=1;sprop-stereo=1".into()),
        Codec::Vp8 => None,
        Codec::Vp9 { profile } => Some(format!("profile-id={profile}")),
        Codec::Av1 { profile } => Some(format!("profile={profile}")),
        Codec::H265 { profile } => Some(format!("level-id=153;profile-id={profile};tier-flag=0;tx-mode=SRST")),
        Codec::H264 { profile: [a, b, c] } => {
            Some(format!("level-asymmetry-allowed=1;packetization-mode=1;profile-level-id={a:02x}{b:02x}{c:02x}"))
        }
    };
    let rate = codec.kind().clock_rate();
    let channels = if codec == Codec::Opus { "/2" } else { "" };
    let mut lines = vec![format!("a=rtpmap:{payload_type} {}/{rate}{channels}", codec.name())];
    lines.extend(parameters.map(|parameters: String| format!("a=fmtp:{payload_type} {parameters}")));
    lines.extend(
        rtx.into_iter()
            .flat_map(|rtx| [format!("a=rtpmap:{rtx} rtx/{rate}"), format!("a=fmtp:{rtx} apt={payload_type}")]),
    );
    lines
}

/// An answer lists only what its offer has (RFC 4585, section 4.2).
fn feedback(format: Format, has_transport_cc: bool, offered: Option<&Section>) -> impl Iterator<Item = String> {
    let is_video = format.codec.kind() == Kind::Video;
    let kinds = [("nack", is_video), ("nack pli", is_video), ("transport-cc", has_transport_cc)];
    kinds
        .into_iter()
        .filter(move |(name, is_used)| {
            *is_used && offered.is_none_or(|offer| offer.has_feedback(format.payload_type, name))
        })
        .map(move |(name, _)| format!("a=rtcp-fb:{} {name}", format.payload_type))
}

/// Tracks with one stream id and CNAME are played in sync.
fn sender(kind: Kind, has_rtx: bool) -> Vec<String> {
    let ssrc = ssrc_of(kind);
    let msid = format!("msid:{CNAME} {}", media_name(kind));
    let mut lines = vec!["a=sendonly".into(), format!("a={msid}")];
    lines.extend(has_rtx.then(|| format!("a=ssrc-group:FID {ssrc} {REPAIR_SSRC}")));
    for ssrc in [ssrc].into_iter().chain(has_rtx.then_some(REPAIR_SSRC)) {
        lines.extend([format!("a=ssrc:{ssrc} cname:{CNAME}"), format!("a=ssrc:{ssrc} {msid}")]);
    }
    lines
}

fn layers(simulcast: &Simulcast) -> Vec<String> {
    let ids = [(simulcast.mid_id, MID), (Some(simulcast.rid_id), RID), (simulcast.repaired_rid_id, REPAIRED_RID)];
    let extensions = ids.into_iter().filter_map(|(id, uri)| Some(format!("a=extmap:{} {uri}", id?)));
    let rids = simulcast.rids.iter().map(|rid| format!("a=rid:{rid} recv"));
    extensions.chain(rids).chain([format!("a=simulcast:recv {}", simulcast.rids.join(";"))]).collect()
}

/// The body of the answer to an ICE restart (RFC 9725, section 4.3.3): the transport of the first `answer`, with
/// other credentials.
pub fn restart_fragment(answer: &str, credentials: &Credentials) -> String {
    const KEPT: [&str; 5] = ["a=ice-lite", "a=group:", "m=", "a=mid:", "a=candidate:"];
    let transport = answer.lines().take_while(|line| *line != "a=end-of-candidates");
    let mut lines: Vec<_> =
        transport.filter(|line| KEPT.iter().any(|start| line.starts_with(start))).map(String::from).collect();
    lines.extend([format!("a=ice-ufrag:{}", credentials.ufrag), format!("a=ice-pwd:{}", credentials.password)]);
    lines.join("\r\n") + "\r\na=end-of-candidates\r\n"
}
