use std::time::{Duration, SystemTime};

use bytes::Bytes;
use weir_media::{Codec, Frame, Kind, MILLISECOND, Micros, SECOND, Sample, Track, Tracks, codec::aac};

use super::*;

fn base() -> Url {
    "http://host/live/index.m3u8?token=t".parse().unwrap()
}

fn live(first: u64, count: u64) -> String {
    let segments: String = (first..first + count).map(|number| format!("#EXTINF:2,\r\n{number}.ts\r\n")).collect();
    format!("\u{feff}#EXTM3U\r\n#EXT-X-TARGETDURATION:2.5\r\n#EXT-X-MEDIA-SEQUENCE:{first}\r\n{}", segments.trim())
}

fn segments(lines: &str) -> Result<Vec<Segment>, HlsError> {
    PlaylistReader::default().read(&base(), format!("#EXTM3U\n{lines}\n#EXT-X-ENDLIST").as_bytes(), 9)
}

#[test]
fn a_live_playlist_is_joined_near_its_end_and_each_segment_is_taken_once() {
    let mut reader = PlaylistReader::default();
    let mut read = |playlist: String| {
        let name = |segment: Segment| format!("{}{}", segment.sequence, if segment.is_overdue { "!" } else { "" });
        let segments = reader.read(&base(), playlist.as_bytes(), 9);
        segments.map(|segments| segments.into_iter().map(name).collect::<Vec<_>>().join(" "))
    };
    assert_eq!(read(live(0, 0)).unwrap(), "");
    assert_eq!(read(live(10, 5)).unwrap(), "12 13 14");
    assert_eq!(read(live(9, 5)).unwrap(), "");
    assert_eq!(read(live(11, 5)).unwrap(), "15");
    assert_eq!(read(live(30, 4)).unwrap(), "30! 31 32 33");
    assert_eq!(read(live(0, 3)), Err(HlsError::Restarted));
    assert_eq!(read(live(30, 4) + "\n#EXT-X-ENDLIST"), Err(HlsError::Ended));
}

#[test]
fn the_last_of_a_live_stream_is_played_once() {
    let playlist = live(30, 2) + "\n#EXT-X-ENDLIST";
    let count = |is_replay| {
        PlaylistReader::new(Variables::default(), is_replay)
            .read(&base(), playlist.as_bytes(), 9)
            .map(|read| read.len())
    };
    assert_eq!([count(false), count(true)], [Ok(2), Err(HlsError::Ended)]);
}

#[test]
fn no_part_of_a_playlist_can_name_a_local_file() {
    for lines in [
        "file:///video.ts",
        "#EXT-X-MAP:URI=\"file:///init.mp4\"\n1.mp4",
        "#EXT-X-KEY:METHOD=AES-128,URI=\"file:///key\"\n1.ts",
        "#EXT-X-DEFINE:NAME=\"a\",VALUE=\"file:\"\n{$a}///video.ts",
    ] {
        assert_eq!(segments(lines).err(), Some(HlsError::BadUrl));
    }
    let master = b"#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1\nfile:///index.m3u8\n";
    assert_eq!(Presentation::read(&base(), master).err(), Some(HlsError::BadUrl));
}

#[test]
fn a_key_covers_what_follows_it_and_drm_beside_it_is_passed_over() {
    let drm = "#EXT-X-KEY:METHOD=SAMPLE-AES,URI=\"skd://a\",KEYFORMAT=\"com.apple.streamingkeydelivery\"";
    let key = "#EXT-X-KEY:METHOD=AES-128, URI=\"a,b\"";
    let read = segments(&format!("#EXT-X-MAP:URI=i\n{key}\n{drm}\n0\n#EXT-X-MAP:URI=j\n1\n#EXT-X-KEY:METHOD=NONE\n2"));
    let covered = |segment: Segment| (segment.init.unwrap().key.is_some(), segment.key.is_some());
    assert_eq!(Vec::from_iter(read.unwrap().into_iter().map(covered)), [(false, true), (true, true), (true, false)]);
    assert_eq!(segments(&format!("{key}\n0\n{drm}\n1")).err(), Some(HlsError::Drm));
}

#[test]
fn ranges_follow_on_each_other_and_variables_are_filled_in() {
    let read =
        segments("#EXT-X-DEFINE:QUERYPARAM=\"token\"\n#EXT-X-BYTERANGE:5@2\na?{$token}\n#EXT-X-BYTERANGE:3\n{$b}");
    let read = Vec::from_iter(read.unwrap().into_iter().map(|segment| (segment.media.url.into(), segment.media.range)));
    let expected = [("http://host/live/a?t".to_owned(), Some(2..7)), ("http://host/live/%7B$b%7D".into(), Some(7..10))];
    assert_eq!(read, expected);
}

#[test]
fn the_best_variant_has_a_picture_that_can_be_read_and_all_sounds_of_its_group() {
    let master = "#EXTM3U\n\
        #EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID=\"g\",LANGUAGE=\"es-MX\",URI=\"es\"\n\
        #EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID=\"other\",URI=\"other\"\n\
        #EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID=\"g\",LANGUAGE=\"en\",DEFAULT=YES\n\
        #EXT-X-STREAM-INF:BANDWIDTH=9,CODECS=\"mp4a.40.2\"\nsound\n\
        #EXT-X-STREAM-INF:BANDWIDTH=8,CODECS=\"dvh1.05.06,ec-3\"\nforeign\n\
        #EXT-X-STREAM-INF:AVERAGE-BANDWIDTH=99,BANDWIDTH=1\nsmall\n\
        #EXT-X-STREAM-INF:BANDWIDTH=2,CODECS=\"avc1.42, mp4a.40.2\",AUDIO=\"g\"\n\n# a comment\nlarge";
    let variants = Presentation::read(&base(), master.as_bytes()).unwrap().unwrap().variants;
    assert_eq!(Vec::from_iter(variants.iter().map(|variant| &variant.url.path()[6..]))[..2], ["large", "small"]);
    let sounds = variants[0].sounds.iter().map(|sound| (sound.url.is_some(), sound.language.unwrap().to_string()));
    assert_eq!(Vec::from_iter(sounds), [(false, "eng".into()), (true, "spa".into())]);
}

#[test]
fn a_cookie_goes_only_where_and_while_it_may() {
    let now = SystemTime::UNIX_EPOCH + Duration::from_secs(1 << 30);
    let mut cookies = Cookies::default();
    for header in [
        "own=old",
        "own=1",
        "wide=2; domain=.cdn.example; Path=/live",
        "foreign=3; Domain=other.example",
        "safe=4; Secure",
        "gone=5; Max-Age=0",
        "stale=6; Expires=Thu, 01-Jan-1998 00:00:00 GMT",
    ] {
        cookies.set(&"https://a.cdn.example/live/index.m3u8".parse().unwrap(), header, now);
    }
    let sent = |url: &str| cookies.header(&url.parse().unwrap(), now).unwrap_or_default();
    assert_eq!(sent("https://a.cdn.example/live/1.ts"), "own=1; wide=2; safe=4");
    assert_eq!(sent("http://a.cdn.example/lively"), "own=1");
    assert_eq!(sent("http://b.cdn.example/live"), "wide=2");
    assert_eq!(sent("https://other.example/live") + &sent("https://bcdn.example/live"), "");
}

/// One second of a lane. Each frame holds the number of its moment in the show, which is the same in every lane.
fn second(lane: usize, number: i64, clock: Micros) -> Vec<Sample> {
    let (codec, init) = if lane == 0 { (Codec::Vp8, &[][..]) } else { (Codec::Aac, &aac::USUAL_CONFIG[..]) };
    let tracks = Tracks::new(vec![Track::new(0, codec, Bytes::copy_from_slice(init)).unwrap()], Vec::new());
    let frame = |moment: i64| Frame {
        dts: moment * 40 * MILLISECOND + clock,
        data: moment.to_be_bytes().to_vec().into(),
        ..Frame::default()
    };
    (25 * number..25 * number + 25).map(|moment| Sample { tracks: tracks.clone(), frame: frame(moment) }).collect()
}

#[test]
fn lanes_stay_in_step_through_jumps_marked_or_not_and_gaps_and_the_wrap_of_the_clock() {
    const WRAP: Micros = (1 << 33) * 100 / 9;
    let sounds = [(); 2].map(|()| Sound { url: Some(base()), language: None });
    for seed in 0..300 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let jumps = [0, 0, 0, 0, -2, -7, -900, 100, 5000];
        let mut clock = 9000 * SECOND;
        let clocks = [(); 4].map(|()| {
            clock += rng.choice(jumps).unwrap() * SECOND;
            clock
        });
        let mut interleaver = Interleaver::new(&sounds, Vec::new());
        let mut next = [0; 3];
        // What each moment's frames were shifted to.
        let mut placed = std::collections::BTreeMap::<i64, Vec<Micros>>::new();
        let mut pictures = Vec::new();
        while next[0] < 32 || !interleaver.is_empty(0) {
            for (lane, next) in next.iter_mut().enumerate() {
                while interleaver.is_empty(lane) && *next < 32 {
                    let clock = clocks[*next as usize / 8] + if lane == 2 { WRAP } else { 0 };
                    match lane > 0 && (2..5).contains(&(*next % 8)) && rng.u8(..8) == 0 {
                        true => interleaver.pass_over(lane, None),
                        false => interleaver.push(lane, runs(second(lane, *next, clock), *next % 8 == 0 && rng.bool())),
                    }
                    *next += 1;
                }
                if *next == 32 && interleaver.is_empty(lane) {
                    interleaver.pass_over(lane, None);
                }
            }
            let sample = interleaver.pop().unwrap();
            assert_eq!(sample.tracks.all().len(), 3);
            placed
                .entry(i64::from_be_bytes(sample.frame.data[..].try_into().unwrap()))
                .or_default()
                .push(sample.frame.dts);
            pictures.extend((sample.track().kind() == Kind::Video).then_some(sample.frame.dts));
        }
        assert_eq!(pictures.len(), 800);
        assert!(pictures.windows(2).all(|pair| (20_000..=40_000).contains(&(pair[1] - pair[0]))), "seed {seed}");
        assert!(placed.values().all(|times| times.iter().all(|time| *time == times[0])), "seed {seed}");
        assert!(placed.values().filter(|times| times.len() == 3).count() > 500, "seed {seed}");
    }
}

#[test]
fn a_segment_whose_clock_starts_anew_in_its_middle_keeps_its_order() {
    let mut interleaver = Interleaver::new(&[], Vec::new());
    interleaver.push(0, runs([second(0, 0, 500 * SECOND), second(0, 1, 0)].concat(), false));
    let times = Vec::from_iter(std::iter::from_fn(|| interleaver.pop()).map(|sample| sample.frame.dts));
    assert_eq!(times, Vec::from_iter((0..50).map(|moment| 500 * SECOND + moment * 40 * MILLISECOND)));
}
