use std::time::{Duration, Instant};

use weir_media::{SECOND, picture::TestPicture};

use super::*;

/// The seconds that it takes to be sent four seconds of a file, after these requests.
fn seconds_for(requests: &[&str]) -> f64 {
    let start = Instant::now();
    let mut picture = TestPicture::default();
    let samples: Vec<_> = (0..5).flat_map(|_| picture.samples()).take(101).collect();
    let mut player = Player::new(Selection::new(Container::Raw, |_| None), 0, start);
    let mut now = start;
    let window = Window { end: 60 * SECOND, ..Window::default() };
    player.open(samples[0].tracks.clone(), window);
    requests.iter().for_each(|text| player.request(Request::parse(text).unwrap(), window, now));
    for sample in &samples {
        while let Verdict::Wait(due) = player.offer(sample, now) {
            now = due.unwrap() + Duration::from_nanos(1);
        }
    }
    ((now - start).as_secs_f64() * 100.0).round() / 100.0
}

#[test]
fn after_a_lead_of_one_second_frames_go_at_the_speed_that_was_set() {
    let play = r#"{"type":"play"}"#;
    assert_eq!(seconds_for(&[play]), 3.0);
    assert_eq!(seconds_for(&[play, r#"{"type":"set_speed","play_rate":2}"#]), 1.5);
    assert_eq!(seconds_for(&[r#"{"type":"set_speed","play_rate":"0.5"}"#, play]), 6.0);
    assert_eq!(seconds_for(&[play, r#"{"type":"set_speed","play_rate":"fast-forward"}"#]), 0.0);
    assert_eq!(seconds_for(&[play, r#"{"type":"set_speed","play_rate":-1}"#]), 3.0);
    assert_eq!(seconds_for(&[play, r#"{"type":"fast_forward","ff_to":3000}"#]), 1.0);
}

#[test]
fn no_request_in_any_state_panics() {
    let mut rng = fastrand::Rng::with_seed(1);
    let samples = TestPicture::default().samples();
    let now = Instant::now();
    let kinds = "play pause hold stop tracks seek fast_forward set_speed request_codec_data codec_data info".split(' ');
    let fields = "seek_time ff_to ff_add play_rate video audio meta supported_codecs data paused".split(' ');
    let values = r#"1e308 -1 0 0.01 "live" "NaN" "!,|,," "all,|maxres" null [] ["é"] {"codecs":[1]} {"codecs":["aac"],"tracks":[1e9]}"#.split(' ');
    let [kinds, fields, values] = [kinds, fields, values].map(Vec::from_iter);
    for container in Container::ALL {
        let mut player = Player::new(Selection::new(container, |_| None), 0, now);
        let window = Window { end: SECOND, is_live: rng.bool(), ..Window::default() };
        player.open(samples[0].tracks.clone(), window);
        for _ in 0..3000 {
            let [kind, field, value] = [&kinds, &fields, &values].map(|list| rng.choice(list).unwrap());
            if let Some(request) = Request::parse(&format!(r#"{{"type":"{kind}","{field}":{value}}}"#)) {
                player.selection.apply(&request);
                player.request(request, window, now);
            }
            player.offer(rng.choice(&samples).unwrap(), now);
            player.tick(rng.bool(), now, || window);
            while let Some(order) = player.next_effect() {
                assert!(!matches!(order, Effect::Seek(_, time) if !(0..=SECOND).contains(&time)), "{order:?}");
            }
        }
    }
}
