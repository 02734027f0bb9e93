//! Asks a key server for one key, in DASH-IF's CPIX 2.3 as SPEKE 2.0 profiles it. No error quotes the answer.

use base64::prelude::*;
use roxmltree::{Document, Node};

use super::{ContentKey, KeyId, Scheme, System};
use crate::StreamId;

const SYSTEMS: [(&str, &str); 3] = [
    ("widevine", "edef8ba9-79d6-4ace-a3c8-27dcd51d21ed"),
    ("playready", "9a04f079-9840-4286-ab92-e65be0885f95"),
    ("fairplay", "94ce86fb-07ff-4f43-adb8-93d2fa968ca2"),
];
/// Those that a manifest declares for the elements of key servers.
pub(crate) const NAMESPACES: &str =
    r#" xmlns:cenc="urn:mpeg:cenc:2013" xmlns:mspr="urn:microsoft:playready" xmlns:dashif="https://dashif.org/CPS""#;

/// A DRM system's name and its UUID.
pub type SystemName = (&'static str, &'static str);

/// Reads names with commas between them.
pub fn systems(names: &str) -> Result<Vec<SystemName>, &'static str> {
    let named = |name: &str| SYSTEMS.into_iter().find(|(own, _)| own.eq_ignore_ascii_case(name.trim()));
    names
        .split(',')
        .map(named)
        .collect::<Option<_>>()
        .ok_or("write widevine, playready or fairplay, or several with commas")
}

pub fn write_request(stream: &StreamId, id: KeyId, systems: &[SystemName]) -> String {
    let name: String = stream.as_str().chars().map(escaped).collect();
    let (key, iv) = (id.uuid(), BASE64_STANDARD.encode(ContentKey::iv_of(id)));
    let wanted =
        r#"<PSSH/><ContentProtectionData/><HLSSignalingData playlist="media"/><HLSSignalingData playlist="master"/>"#;
    let ask = |(name, system): &SystemName| {
        // FairPlay is not for DASH.
        let wanted = if *name == "fairplay" { wanted.replace("<ContentProtectionData/>", "") } else { wanted.into() };
        format!(r#"<DRMSystem kid="{key}" systemId="{system}">{wanted}</DRMSystem>"#)
    };
    let systems: String = systems.iter().map(ask).collect();
    format!(
        r#"<?xml version="1.0" encoding="UTF-8"?>
<CPIX xmlns="urn:dashif:org:cpix" contentId="{name}" version="2.3">
<ContentKeyList><ContentKey kid="{key}" commonEncryptionScheme="cbcs" explicitIV="{iv}"/></ContentKeyList>
<DRMSystemList>{systems}</DRMSystemList>
<ContentKeyUsageRuleList>
<ContentKeyUsageRule kid="{key}" intendedTrackType="ALL"><VideoFilter/><AudioFilter/></ContentKeyUsageRule>
</ContentKeyUsageRuleList>
</CPIX>
"#
    )
}

fn escaped(letter: char) -> String {
    if "<>&\"".contains(letter) { format!("&#{};", u32::from(letter)) } else { letter.into() }
}

fn named<'a>(parent: Node<'a, 'a>, name: &'static str) -> impl Iterator<Item = Node<'a, 'a>> {
    parent.descendants().filter(move |node| node.tag_name().name() == name)
}

fn decode(text: &str) -> Option<Vec<u8>> {
    BASE64_STANDARD.decode(text.split_whitespace().collect::<String>()).ok()
}

pub fn read_answer(text: &str, id: KeyId, systems: &[SystemName]) -> Result<ContentKey, String> {
    let document = Document::parse(text).map_err(|error| format!("its answer is not XML, at {}", error.pos()))?;
    let has =
        |node: &Node<'_, '_>, name, uuid: &str| node.attribute(name).is_some_and(|own| own.eq_ignore_ascii_case(uuid));
    let uuid = id.uuid();
    let of_key = |name| named(document.root(), name).filter(|node| has(node, "kid", &uuid));
    let key = of_key("ContentKey").next().ok_or("its answer lacks the key that was asked for")?;
    if key.attribute("commonEncryptionScheme").is_some_and(|scheme| scheme != "cbcs") {
        return Err("its key is not for cbcs".into());
    }
    let block = |text: &str| decode(text)?.try_into().ok();
    let secret = named(key, "PlainValue").next().and_then(|value| block(value.text()?));
    let secret = secret.ok_or("its key has no PlainValue of 16 bytes")?;
    let iv = key
        .attribute("explicitIV")
        .map_or(Some(ContentKey::iv_of(id)), block)
        .ok_or("its explicitIV is not 16 bytes")?;
    let read = |(name, system): &SystemName| {
        let node = of_key("DRMSystem").find(|node| has(node, "systemId", system));
        read_system(node.ok_or(format!("its answer lacks {name}"))?, system)
            .map_err(|what| format!("its {what} for {name} is unusable"))
    };
    Ok(ContentKey {
        id,
        scheme: Scheme::Cbcs,
        secret,
        iv,
        systems: systems.iter().map(read).collect::<Result<_, _>>()?,
    })
}

/// What goes into playlists and manifests is held to its form. The error names the element that is wrong.
fn read_system(node: Node<'_, '_>, uuid: &str) -> Result<System, &'static str> {
    let content = |name| {
        let found = named(node, name).find(|child| child.attribute("playlist").is_none_or(|kind| kind == "media"));
        decode(found.and_then(|found| found.text()).unwrap_or_default()).ok_or(name)
    };
    let text = |name| String::from_utf8(content(name)?).map_err(|_| name);
    let header = content("PSSH")?;
    if !header.is_empty() && !header.starts_with(&[(header.len() as u32).to_be_bytes(), *b"pssh"].concat()) {
        return Err("PSSH");
    }
    let hls: String = text("HLSSignalingData")?.trim().lines().flat_map(|line| [line, "\n"]).collect();
    if !hls.lines().all(|line| {
        line.starts_with("#EXT-X-KEY:") && line.contains("METHOD=SAMPLE-AES") && !line.contains(char::is_control)
    }) {
        return Err("HLSSignalingData");
    }
    let mut inner = text("ContentProtectionData")?;
    if inner.is_empty() && !header.is_empty() {
        inner = format!("<cenc:pssh>{}</cenc:pssh>", BASE64_STANDARD.encode(&header));
    }
    Document::parse(&format!("<ContentProtection{NAMESPACES}>{inner}</ContentProtection>"))
        .map_err(|_| "ContentProtectionData")?;
    let dash = format!("<ContentProtection schemeIdUri=\"urn:uuid:{uuid}\">{inner}</ContentProtection>\n");
    match (hls.is_empty(), inner.is_empty()) {
        (true, true) => Err("signalling"),
        (_, lacks_dash) => Ok(System { header, hls, dash: if lacks_dash { String::new() } else { dash } }),
    }
}
