//! Text messages, names and settings.

use std::{
    sync::LazyLock,
    time::{Duration, Instant},
};

use weir_config::{Listen, Sources};
use weir_media::{Bitrates, SECOND, Sample, Stamp};
use weir_protocol::{
    Position, StreamId, control, fragments,
    hls::{Directives, FileName},
    rtmp,
    rules::RuleSet,
    webrtc::signaling,
    ws_frames::{Container, Effect, Player, Request, Selection, Window},
};

use crate::{joined, lines, samples::make};

/// What is understood must be written so that it is read as the same.
pub fn messages(input: &[u8]) -> bool {
    let mut server = fragments::Server::default();
    let mut client = fragments::Client::default();
    let mut is_understood = false;
    for text in lines(input) {
        drop((
            text.parse::<StreamId>(),
            text.parse::<Position>(),
            text.parse::<Stamp>(),
            FileName::parse(text),
            Directives::parse(text),
        ));
        drop((rtmp::Address::parse(text), client.text(text)));
        if let Ok(Some(request)) = server.text(text) {
            if let fragments::Request::Pull(pull) = &request {
                let written = fragments::Message::Pull(pull.clone()).to_string();
                assert_eq!(fragments::Server::default().text(&written), Ok(Some(request)));
            }
            is_understood = true;
        }
        if let Ok(Some(message)) = control::Message::parse(text) {
            // Control characters are written as spaces on purpose.
            let is_plain = !text.contains(|letter: char| letter.is_control() && letter != '\n');
            assert!(
                control::Message::parse(&message.to_string()).is_ok_and(|again| again == Some(message)) || !is_plain
            );
            is_understood = true;
        }
        let (resolutions, source) = text.split_once(' ').unwrap_or((text, "1x1"));
        if let Some(source) = control::Resolution::parse(source) {
            let ladder = control::Profile::parse(resolutions, text, text).ladder(source);
            is_understood |= ladder.iter().any(|rung| rung.bits_per_second() > 0);
        }
        let asked = signaling::parse(text);
        assert!(!asked.request.contains('\n'));
        is_understood |= asked.message.is_ok_and(|message| message != signaling::ClientMessage::Unknown);
    }
    is_understood
}

pub fn message_seeds() -> Vec<Vec<u8>> {
    let texts = [
        "PULL:stream=a%20b&auth=t&max_initial_fragments=2&only_source=true&after=1-0000000000000002-3",
        "PUSH:stream=a&auth=t&origin=5|~|F:duration=1.5|~|H|~|CLOSE",
        "REGISTER\nCapacity: 3\nResumes: True|~|ERROR\nError-Code: A\nError-Message: b",
        "ENCODE-START\nStream-Channel: c\nStream-ID: i\nStream-Source-Type: WS\nStream-Source-URI: ws://h:1/c/k\n\
         Resolutions: ORIGINAL,640x360-30~800\nRecord: True\nPreviews: 256x144,3\nResume-Time: 7",
        "STREAM-AVAILABLE\nStream-Channel: c\nStream-ID: i\nStream-Type: HLS-VOD\nResolution: 2x2-1\nIndex-file: a/b\nStart-Time: 1.5",
        "PUBLISH-REQUEST\nRequest-ID: 1\nStream-Channel: c\nStream-Key: k\nUser-IP: ::1",
        "1280x720-30,640x360~900 1920x1080-60|~|rtmps://[::1]:1/a/b",
        "PUBLISH\nRequest-ID: 1\nStream-ID: a\nStream-Type: DUAL\nAuth: t",
        "ANSWER\nRequest-ID: 1\n\n{\"type\":\"answer\",\"sdp\":\"v=0\"}|~|CANDIDATE\nRequest-ID: 1\n\n{\"candidate\":\"c\"}",
    ];
    texts.map(Vec::from).into()
}

/// The first message is the value of every query parameter, and the others are a player's requests.
pub fn transport(input: &[u8]) -> bool {
    static SAMPLES: LazyLock<Vec<Sample>> = LazyLock::new(make);
    let samples = &*SAMPLES;
    let mut now = Instant::now();
    let mut texts = lines(input);
    let mut is_understood = false;
    let query = texts.next().unwrap_or_default();
    let choice = input.len();
    let selection = Selection::new(Container::ALL[choice % Container::ALL.len()], |_| Some(query.into()));
    let mut player = Player::new(selection, 0, now);
    let window = Window { end: SECOND, is_live: choice.is_multiple_of(2), ..Window::default() };
    player.open(samples[0].tracks.clone(), window);
    for (request, sample) in texts.filter_map(Request::parse).zip(samples.iter().cycle()) {
        now += Duration::from_millis(300);
        is_understood = true;
        player.selection.apply(&request);
        player.selection.measure(|| Bitrates::measure(samples.iter().map(|sample| &sample.frame)));
        player.request(request, window, now);
        player.offer(sample, now);
        player.tick(sample.frame.is_key, now, || window);
        while let Some(order) = player.next_effect() {
            assert!(!matches!(order, Effect::Seek(_, time) if !(0..=SECOND).contains(&time)), "{order:?}");
        }
    }
    is_understood
}

pub fn transport_seeds() -> Vec<Vec<u8>> {
    let requests = [
        "all,!aac,|maxres,~640x360,>1,<0.5mbps,minbps",
        r#"{"type":"request_codec_data","supported_codecs":["H264","AAC"]}"#,
        r#"{"type":"play","seek_time":20,"ff_to":500}"#,
        r#"{"type":"set_speed","play_rate":2.5}"#,
        r#"{"type":"tracks","video":"0","audio":"none","seek_time":"live"}"#,
        r#"{"type":"fast_forward","ff_add":100}|~|{"type":"pause"}|~|{"type":"seek","seek_time":9}|~|{"type":"hold"}"#,
        r#"{"type":"codec_data","data":{"codecs":["aac"],"tracks":[1]}}"#,
    ];
    vec![joined(requests)]
}

/// A list of rules, and then the names of streams.
pub fn rules(input: &[u8]) -> bool {
    let mut texts = lines(input);
    let Some(Ok(rules)) = texts.next().map(RuleSet::of_setting) else { return false };
    for stream in texts.filter_map(|name| name.parse::<StreamId>().ok()) {
        let policy = rules.policy(&stream);
        drop((policy.has_renditions(), policy.rewind(), rules.backups(&stream), rules.keeps_on_air(&stream)));
    }
    true
}

pub fn rule_seeds() -> Vec<Vec<u8>> {
    let rules = r#"[{"match": "live/*-*", "record": true, "dvr": "2h", "renditions": "640x360-30", "previews": "256x144,3"},
        {"name": "gate", "match": "gate", "source": "rtsp://a:b@c/d", "restream": ["rtmp://a/b/c"], "backup": ["spare"]},
        {"match": "film", "source": "udp://239.1.1.1:9?program=2", "restream": "srt://a:9?mode=listener&pbkeylen=32",
         "loop": false, "silent_audio": false, "start": "2030-01-01T00:00:00+02:00", "end": "2031-01-01T00:00:00.5Z"}]"#;
    vec![joined([rules, "live/a-b", "gate"])]
}

/// Each message is `NAME=value`, as a variable and as a flag. Those that name a file to read are left out.
pub fn settings(input: &[u8]) -> bool {
    let pairs =
        lines(input).filter_map(|text| text.split_once('=')).filter(|(name, _)| !name.to_uppercase().contains("FILE"));
    let (flags, variables): (Vec<_>, Vec<_>) = pairs
        .map(|(name, value)| (name.to_owned(), value.to_owned()))
        .partition(|(name, _)| Sources::default().specs().any(|spec| spec.key == name));
    let is_given = !flags.is_empty() || !variables.is_empty();
    let Ok(loaded) = Sources { flags, environment: variables.into_iter().collect(), ..Sources::default() }.load()
    else {
        return false;
    };
    loaded.entries.iter().for_each(|entry| drop(entry.shown()));
    drop(loaded.settings.check_for_serving([Listen(None); 2], [Listen(None); 2], Listen(None)));
    is_given
}

pub fn setting_seeds() -> Vec<Vec<u8>> {
    let texts = [
        "listen=[::1]:80|~|grace=1m 500ms|~|memory_budget=2GiB|~|limit.exempt=10.0.0.0/8,::1|~|rtc.codecs=vp8",
        "redis.url=redis+sentinel://user:pass%20word@a:1,b/master|~|relay.upstream=wss://a/b",
        "rtc.turn=turn:a:3478|~|rtc.turn_username=a|~|rtc.turn_password=b|~|rtc.public_address=192.0.2.1:9|~|rtmp.advertise=a:1",
        "channel.resolutions=ORIGINAL,640x360-30|~|channel.previews=256x144,3|~|encoder.capacity=2",
        "WEIR_LIVE_WINDOW=30|~|HTTP_PORT=81|~|HTTP_BIND_ADDRESS=127.0.0.1|~|PUB_REG_REDIS_ENABLED=YES|~|REDIS_HOST=a",
    ];
    texts.map(Vec::from).into()
}
