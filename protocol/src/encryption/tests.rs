use base64::prelude::*;

use super::*;

fn id() -> KeyId {
    KeyId::derive("secret", "cpix", &"a".parse().unwrap(), 3600)
}

fn answer(value: &str, hls: &str, dash: &str) -> String {
    let [key, hls, dash] = [id().uuid().to_uppercase(), BASE64_STANDARD.encode(hls), BASE64_STANDARD.encode(dash)];
    format!(
        r#"<c:CPIX xmlns:c="urn:dashif:org:cpix"><c:ContentKey kid="{key}"><PlainValue> {value}
        </PlainValue></c:ContentKey><c:DRMSystem kid="{key}" systemId="EDEF8BA9-79D6-4ACE-A3C8-27DCD51D21ED">
        <c:ContentProtectionData>{dash}</c:ContentProtectionData><c:HLSSignalingData playlist="master">AAAA</c:HLSSignalingData>
        <c:HLSSignalingData playlist="media">{hls}</c:HLSSignalingData></c:DRMSystem></c:CPIX>"#
    )
}

const VALUE: &str = "aHVzaGh1c2hodXNoaHVzaA==";
const TAG: &str = "#EXT-X-KEY:METHOD=SAMPLE-AES,URI=\"skd://a\"";

#[test]
fn a_key_depends_on_its_secret_scheme_stream_and_period() {
    let key =
        |secret, scheme, stream: &str, period| ContentKey::derive(secret, scheme, &stream.parse().unwrap(), period);
    let first = key("s", Scheme::Cbcs, "a", 60);
    let others = [
        key("t", Scheme::Cbcs, "a", 60),
        key("s", Scheme::Aes128, "a", 60),
        key("s", Scheme::Cbcs, "b", 60),
        key("s", Scheme::Cbcs, "a", 120),
    ];
    assert!(others.iter().all(|other| other.id != first.id && other.secret != first.secret));
    assert_eq!((first.id.period(), KeyId::split(&format!("{}.1.ts", first.id))), (60, (Some(first.id), "1.ts")));
    assert_eq!(KeyId::split("1.ts"), (None, "1.ts"));
}

#[test]
fn a_key_servers_answer_is_held_to_its_form_and_never_quoted() {
    let read = |text: &str, systems| cpix::read_answer(text, id(), &cpix::systems(systems).unwrap());
    let good = answer(VALUE, TAG, "<cenc:pssh>AA==</cenc:pssh>");
    let key = read(&good, " Widevine").ok().unwrap();
    assert_eq!((&key.secret, key.systems[0].hls.trim()), (b"hushhushhushhush", TAG));
    for (text, systems, cause) in [
        (good.clone(), "widevine,fairplay", "lacks fairplay"),
        (good.replace("kid=\"0", "kid=\"1"), "widevine", "lacks the key"),
        (good[..good.len() - 3].into(), "widevine", "not XML"),
        (answer("aHVzaA==", TAG, ""), "widevine", "PlainValue"),
        (answer(VALUE, &format!("{TAG}\nelsewhere.ts"), ""), "widevine", "HLSSignalingData"),
        (answer(VALUE, "#EXT-X-KEY:METHOD=NONE", ""), "widevine", "HLSSignalingData"),
        (answer(VALUE, TAG, "</ContentProtection><ContentProtection>"), "widevine", "ContentProtectionData"),
        (answer(VALUE, "", ""), "widevine", "signalling"),
    ] {
        let error = read(&text, systems).err().unwrap();
        assert!(error.contains(cause) && !error.contains("aHVzaA"), "{error}");
    }
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..2000 {
        let mut bytes = good.clone().into_bytes();
        bytes[random.usize(..good.len())] = random.u8(..128);
        let read = read(&String::from_utf8(bytes).unwrap(), "widevine");
        assert!(read.iter().flat_map(|key| key.systems[0].hls.lines()).all(|line| line.starts_with("#EXT-X-KEY:")));
    }
}

#[test]
fn a_streams_name_stays_text_in_a_request() {
    let request = cpix::write_request(&"a\"<&>".parse().unwrap(), id(), &cpix::systems("fairplay").unwrap());
    assert_eq!(roxmltree::Document::parse(&request).unwrap().root_element().attribute("contentId"), Some("a\"<&>"));
}
