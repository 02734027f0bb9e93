use super::*;

const MESSAGES: [&str; 16] = [
    "ENCODE-START\nStream-Channel: ladder\nStream-ID: i\nStream-Source-Type: STREAM\nStream-Source-URI: \
     %7B%22publish%22%3Anull%2C%22stream%22%3A%22a%2F%5Cnb%22%2C%22takes%5Fstart%22%3Afalse%7D\n\
     Resolutions: 2x2\nRecord: False\nPreviews: False\nPush: True\nLadder: True\nNo-Files: True\nUnrecorded: True",
    "ENCODE-STOP\nStream-Channel: c\nStream-ID: i\nGrace-Period: 0\nLast: True",
    "ENCODE-LOAD\nStream-Channel: c\nStream-ID: i\nSlot: True",
    "PUBLISH-MEDIA\nStream-Channel: c\nStream-ID: i\nResolution: 2x2-25\nFits: True",
    "HEARTBEAT",
    "ERROR\nError-Code: A\nError-Message: b: c",
    "REGISTER\nCapacity: 3\nResumes: True",
    "ENCODE-START\nStream-Channel: c\nStream-ID: i\nStream-Source-Type: WS\nStream-Source-URI: ws://h:1/c/k\n\
     Resolutions: ORIGINAL,640x360-30~800\nRecord: True\nPreviews: 256x144,3\nResume-Time: 7\nResume-Recording: 1",
    "ENCODE-STOP\nStream-Channel: c\nStream-ID: i\nGrace-Period: 30",
    "STREAM-AVAILABLE\nStream-Channel: c\nStream-ID: i\nStream-Type: HLS-VOD\nResolution: 2x2-1\nIndex-file: a/b\nStart-Time: 1.5",
    "STREAM-CLOSED\nStream-Channel: c\nStream-ID: i\nError-Code: A\nError-Message: b",
    "PUBLISH-REQUEST\nRequest-ID: 1\nStream-Channel: c\nStream-Key: k\nUser-IP: ::1",
    "PUBLISH-ACCEPT\nStream-Channel: c\nStream-ID: i\nRequest-ID: 1\nResolutions: ORIGINAL\nRecord: False",
    "PUBLISH-DENY\nRequest-ID: 1\nStream-Channel: c",
    "PUBLISH-END\nStream-Channel: c\nStream-ID: i",
    "STREAM-KILL\nStream-Channel: c\nStream-ID: *",
];

#[test]
fn messages_are_read_with_an_empty_line_or_spaces_after_colons_and_written_without() {
    for text in MESSAGES {
        for written in
            [text.into(), text.replacen('\n', "\n\n", 1), text.replace('\n', "\r\n").replace("Stream-", "stream-")]
        {
            let tight: Vec<_> = text.lines().map(|line| line.replacen(": ", ":", 1)).collect();
            assert_eq!(Message::parse(&written).unwrap().unwrap().to_string(), tight.join("\n"));
        }
    }
}

#[test]
fn whatever_is_read_of_damaged_text_can_be_written_and_read_again() {
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..20_000 {
        let mut text: Vec<char> = rng.choice(MESSAGES).unwrap().chars().collect();
        let at = rng.usize(..text.len());
        text.insert(at, rng.choice("\n:/.~-,x0é 9".chars().collect::<Vec<_>>()).unwrap());
        if let Ok(Some(message)) = Message::parse(&text.iter().collect::<String>()) {
            assert!(Message::parse(&message.to_string()).unwrap() == Some(message));
        }
    }
}

#[test]
fn a_request_with_a_name_that_could_be_a_path_is_answered_without_its_key() {
    let refused =
        Message::parse("PUBLISH-REQUEST\nRequest-ID: 4\nStream-Channel: c\nStream-Key: ../secret").err().unwrap();
    assert!(
        refused.answer.as_ref().unwrap().starts_with("PUBLISH-DENY\nRequest-ID:4\n")
            && !format!("{refused:?}").contains("secret")
    );
}

#[test]
fn the_ladder_keeps_the_shape_and_goes_above_the_source_only_if_it_must() {
    for (wanted, source, expected) in [
        ("1920x1080-60,1280x720-60,858x480-30~900", "1280x720-50", "1280x720-50 854x480-30~900"),
        ("1920x1080-30, 1280x720-30", "640x360-25", "1280x720-25"),
        ("ORIGINAL,1280x720-30,640x360", "640x360-25", ""),
        ("1280x720-30,junk,1280x720", "1080x1920-30", "406x720-30"),
        ("641x361-30", "641x361-30", "642x362-30"),
    ] {
        let ladder = Profile::parse(wanted, "", "").ladder(Resolution::parse(source).unwrap());
        assert_eq!(ladder.iter().map(ToString::to_string).collect::<Vec<_>>().join(" "), expected);
    }
}

/// Limit: A channel's resolutions
#[test]
fn a_profile_has_at_most_eight_sane_resolutions() {
    let listed: Vec<_> = (1..=9).map(|step| format!("{0}x{0}-30", 100 * step)).collect();
    let profile = Profile::parse(&format!("8193x2,2x2-241,{}", listed.join(",")), "", "");
    let mut ladder: Vec<_> =
        profile.ladder(Resolution::parse("8192x8192-240").unwrap()).iter().map(ToString::to_string).collect();
    ladder.sort();
    assert_eq!(ladder, listed[..8]);
}

#[test]
fn an_encoder_without_a_limit_announces_minus_one() {
    let text = Message::Register { capacity: 0, abilities: Abilities::default() }.to_string();
    assert!(text.lines().any(|line| line == "Capacity:-1"), "{text}");
}
