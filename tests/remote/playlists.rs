//! Pulled HLS, with all that its standard allows and the slips that players forgive.

use std::{
    collections::BTreeMap,
    fs,
    io::{Read, Write},
    net::TcpStream,
    process::Command,
    sync::{Mutex, atomic::Ordering::SeqCst},
    thread,
};

use aes::cipher::{BlockEncryptMut, KeyIvInit, block_padding::Pkcs7};
use flate2::{Compression, write::GzEncoder};
use serde_json::json;

use super::{origin::*, *};

const KEY: &[u8; 16] = b"0123456789abcdef";
const SEGMENTS: usize = 6;

fn show() -> PathBuf {
    clip("flv", &format!("{SOURCES} -t {SEGMENTS} {USUAL}"))
}

fn encryptor(iv: u128) -> cbc::Encryptor<aes::Aes128> {
    cbc::Encryptor::new(KEY.into(), &iv.to_be_bytes().into())
}

fn seal(files: &mut Files, name: &str, iv: u128) {
    let data = files.get_mut(name).unwrap();
    let length = data.len();
    data.resize(length / 16 * 16 + 16, 0);
    encryptor(iv).encrypt_padded_mut::<Pkcs7>(data, length).unwrap();
}

fn gzip(data: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(data).unwrap();
    encoder.finish().unwrap()
}

/// Each entry is a URL, behind any tags of its own.
fn listed(entries: impl IntoIterator<Item = impl AsRef<str>>) -> Vec<u8> {
    let entries: String = entries.into_iter().map(|entry| format!("#EXTINF:1,\n{}\n", entry.as_ref())).collect();
    format!("#EXTM3U\n#EXT-X-TARGETDURATION:1.0\n{entries}#EXT-X-ENDLIST\n").into()
}

/// The segments `{name}0.ts` and so on, with tags before some.
fn tagged(name: &str, tags: &[(usize, &str)]) -> Vec<u8> {
    let before =
        |number| tags.iter().filter(|tag| tag.0 == number).map(|tag| format!("{}\n", tag.1)).collect::<String>();
    listed((0..SEGMENTS).map(|number| format!("{}{name}{number}.ts", before(number))))
}

/// `sounds` are languages, each with a playlist of its name. The first is the default, and is listed last.
fn with_sounds(sounds: &[&str], variants: &str) -> Vec<u8> {
    let rendition = |(index, name)| {
        let default = if index == 0 { "YES" } else { "NO" };
        format!("#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID=\"g\",LANGUAGE=\"{name}\",DEFAULT={default},URI=\"{name}.m3u8\"\n")
    };
    let renditions: String = sounds.iter().enumerate().rev().map(rendition).collect();
    format!("#EXTM3U\n{renditions}{variants}#EXT-X-STREAM-INF:BANDWIDTH=9,AUDIO=\"g\"\nv.m3u8\n").into()
}

/// What the first viewer of an on-demand source gets, to the playlist's end.
fn watch(node: &Node, stream: &str, origin: &Origin) -> PathBuf {
    node.put_rule(stream, json!({"match": stream, "source": origin.url, "on_demand": true, "loop": false}));
    let mut socket = TcpStream::connect(("127.0.0.1", node.port)).unwrap();
    socket.set_read_timeout(Some(2 * PATIENCE)).unwrap();
    write!(socket, "GET /{stream}.ts?tkn={} HTTP/1.0\r\n\r\n", token(SECRET, "PULL", stream)).unwrap();
    let mut answer = vec![0; 1024];
    socket.read_exact(&mut answer).unwrap_or_else(|error| panic!("{stream}: {error} {:#?}", node.items("jobs")));
    origin.is_released.store(true, SeqCst);
    socket.read_to_end(&mut answer).unwrap_or_else(|error| panic!("{stream}: {error} {:#?}", node.items("jobs")));
    let path = node.data.path().join(format!("{stream}-seen.ts"));
    fs::write(&path, &answer[answer.windows(4).position(|run| run == b"\r\n\r\n").unwrap() + 4..]).unwrap();
    path
}

/// By how many seconds the last sound begins after the last picture.
fn skew(file: &Path) -> f64 {
    let last = |track: &str| {
        let entries = format!("-v error -of csv=p=0 -show_entries packet=pts_time -select_streams {track}:0");
        let times = run(Command::new("ffprobe").args(entries.split(' ')).arg(file));
        times.split([',', '\n']).filter_map(|time| time.parse().ok()).fold(f64::MIN, f64::max)
    };
    last("a") - last("v")
}

/// All of the show from its third second on, but for the seconds that are `missing`, with its sound in step.
#[track_caller]
fn expect_show(seen: &Path, missing: &[usize]) {
    let mut seconds: Vec<_> = frame_hashes(&show(), "v").chunks(25).map(Vec::from).collect();
    missing.iter().for_each(|second| seconds[*second].clear());
    let decoded = Decoded::of_file(seen);
    let is_whole = seconds.concat().ends_with(&decoded.pictures) && decoded.pictures.ends_with(&seconds[2..].concat());
    assert!(is_whole, "{} has {} pictures", seen.display(), decoded.pictures.len());
    let heard = decoded.sound.len() as f64 / 8000.0;
    assert!(heard > decoded.pictures.len() as f64 / 25.0 - 0.3, "{} has {heard} s of sound", seen.display());
    let off = skew(seen) - skew(&show());
    assert!(off.abs() < 0.06, "the sound of {} is {off} s off", seen.display());
}

fn expect_shows<const N: usize>(node: &Node, origins: [(&str, Origin, &[usize]); N]) {
    thread::scope(|scope| {
        for (stream, origin, missing) in &origins {
            scope.spawn(|| expect_show(&watch(node, stream, origin), missing));
        }
    });
}

fn plain(files: Files) -> Origin {
    Origin::start(files, |_| ())
}

#[test]
fn keys_come_and_go_and_cover_what_follows_them() {
    let mut ts = packaged(&show(), "index", "");
    let keys = [
        (1, "#EXT-X-KEY:METHOD=AES-128,URI=\"key\",IV=0x07"),
        (1, "#EXT-X-KEY:METHOD=SAMPLE-AES,URI=\"skd://one\",KEYFORMAT=\"com.apple.streamingkeydelivery\""),
        (3, "#EXT-X-KEY:METHOD=NONE"),
        (4, "#EXT-X-KEY:METHOD=AES-128,URI=\"data:text/plain;base64,MDEyMzQ1Njc4OWFiY2RlZg==\""),
    ];
    [(1, 7), (2, 7), (4, 4), (5, 5)]
        .into_iter()
        .for_each(|(number, iv)| seal(&mut ts, &format!("index{number}.ts"), iv));
    ts.extend([("index.m3u8".into(), tagged("index", &keys)), ("key".into(), [&KEY[..], b"\n"].concat())]);

    let mut mp4 = packaged(&show(), "index", "-hls_segment_type fmp4");
    let text = String::from_utf8(mp4.remove("index.m3u8").unwrap()).unwrap();
    Vec::from_iter(mp4.keys().cloned()).iter().for_each(|name| seal(&mut mp4, name, 7));
    let text = text.replace("#EXT-X-MAP", &format!("{}\n#EXT-X-MAP", keys[0].1));
    mp4.extend([("index.m3u8".into(), text.into()), ("key".into(), KEY.into())]);

    let samples = plain(with_encrypted_samples());
    samples.is_released.store(true, SeqCst);
    let mut peer = command();
    peer.args(["-allowed_extensions", "ALL", "-i", &samples.url]).args("-map 0:v -f framemd5 -".split(' '));
    assert!(run(&mut peer).contains(frame_hashes(&show(), "v").last().unwrap()), "ffmpeg cannot decrypt it");
    samples.is_released.store(false, SeqCst);
    expect_shows(&Node::start(&[]), [("ts", plain(ts), &[]), ("mp4", plain(mp4), &[]), ("samples", samples, &[])]);
}

/// The show in SAMPLE-AES, which ffmpeg reads and does not write.
fn with_encrypted_samples() -> Files {
    let encrypt = |blocks: &mut dyn Iterator<Item = &mut [u8]>| {
        let mut cipher = encryptor(7);
        blocks.for_each(|block| cipher.encrypt_block_mut(block.into()));
    };
    let number = |bytes: &[u8]| bytes.iter().fold(0, |number, byte| number << 8 | usize::from(*byte));
    let flv = fs::read(show()).unwrap();
    let (mut sealed, mut rest) = (flv[..13].to_vec(), &flv[13..]);
    while let Some(head) = rest.split_off(..11) {
        let mut body = rest.split_off(..number(&head[1..4]) + 4).unwrap().split_last_chunk::<4>().unwrap().0.to_vec();
        if head[0] == 8 && body[1] == 1 && body.len() > 18 {
            encrypt(&mut body[18..].chunks_exact_mut(16));
        } else if head[0] == 9 && body[1] == 1 {
            let mut units = &body.split_off(5)[..];
            while let Some(length) = units.split_off(..4) {
                let mut unit = units.split_off(..number(length)).unwrap().to_vec();
                if unit.len() > 48 && [1, 5].contains(&(unit[0] & 31)) {
                    encrypt(&mut unit[32..].chunks_mut(160).filter(|run| run.len() > 16).map(|run| &mut run[..16]));
                    unit = unit.iter().fold(Vec::new(), |mut escaped, byte| {
                        escaped.extend((escaped.ends_with(&[0, 0]) && *byte <= 3).then_some(3).iter().chain([byte]));
                        escaped
                    });
                }
                body.extend([&(unit.len() as u32).to_be_bytes()[..], &unit].concat());
            }
        }
        let [length, whole] = [0, 11].map(|more| (body.len() as u32 + more).to_be_bytes());
        sealed.extend([&head[..1], &length[1..], &head[4..], &body, &whole].concat());
    }
    let file = tempfile::NamedTempFile::with_suffix(".flv").unwrap();
    fs::write(&file, sealed).unwrap();
    let mut files = packaged(file.path(), "index", "");
    for table in
        files.values_mut().flat_map(|file| file.chunks_mut(188)).filter(|packet| packet.starts_with(b"G\x50\0"))
    {
        (table[17], table[22]) = (0xdb, 0xcf);
        let end = 4 + usize::from(table[7]);
        let sum = crc::Crc::<u32>::new(&crc::CRC_32_MPEG_2).checksum(&table[5..end]);
        table[end..end + 4].copy_from_slice(&sum.to_be_bytes());
    }
    let playlist =
        tagged("index", &[(0, "#EXT-X-KEY:METHOD=SAMPLE-AES,URI=\"key\",IV=0x00000000000000000000000000000007")]);
    files.extend([("index.m3u8".into(), playlist), ("key".into(), KEY.into())]);
    files
}

/// The show's sound as bare frames, in segments of three seconds that each have their time in a tag.
fn packed(name: &str, start: f64) -> Files {
    let adts = fs::read(clip("aac", &format!("-i {} -vn -c copy", show().display()))).unwrap();
    let mut rest = &adts[..];
    let length = |frame: &[u8]| Some((u32::from_be_bytes(*frame.get(2..)?.first_chunk()?) >> 5 & 0x1fff) as usize);
    let frames: Vec<_> = std::iter::from_fn(|| rest.split_off(..length(rest)?)).collect();
    let segment = |(number, frames): (usize, &[&[u8]])| {
        let tag = b"ID3\x04\0\0\0\0\0\x3fPRIV\0\0\0\x35\0\0com.apple.streaming.transportStreamTimestamp\0";
        let ticks = (start * 90_000.0) as u64 + number as u64 * 141 * 1920;
        (format!("{name}{number}.aac"), [&tag[..], &ticks.to_be_bytes(), &frames.concat()].concat())
    };
    let mut files: Files = frames.chunks(141).enumerate().map(segment).collect();
    files.insert(format!("{name}.m3u8"), listed(files.keys()));
    files
}

#[test]
fn every_audio_rendition_plays_in_step_and_one_that_is_broken_is_named() {
    let video = packaged(&show(), "v", "-an -copyts");
    // ffmpeg's MPEG-TS begins at 1.4 s, and the show's sound 59 ms into that.
    let mut files = [video.clone(), packed("en", 1.459), packaged(&show(), "es", "-vn -copyts")]
        .into_iter()
        .flatten()
        .collect::<Files>();
    files.insert("index.m3u8".into(), with_sounds(&["en", "fr", "es"], "#EXT-X-STREAM-INF:BANDWIDTH=99\ngone.m3u8\n"));
    let languages = plain(files.clone());
    let node = Node::start(&[]);
    node.put_rule("all", json!({"match": "all", "source": languages.url}));
    eventually("media", || has_media(&node, "all"));
    let left_out = || node.api("streams/all")["left_out"].to_string();
    eventually("the causes", || {
        left_out().contains("audio rendition fra is left out: the server answered with HTTP status 404")
    });
    assert!(left_out().contains("the best variant is left out"));
    languages.is_released.store(true, SeqCst);
    let master = format!("/hls/all/llhls.m3u8?tkn={}", token(SECRET, "PULL", "all"));
    eventually("both sounds", || {
        let offered = request("GET", node.port, &master, &[]).body;
        let sounds: Vec<_> = offered.lines().filter(|line| line.contains("TYPE=AUDIO")).collect();
        matches!(sounds[..], [first, second] if first.contains("LANGUAGE=\"en") && second.contains("LANGUAGE=\"") )
    });

    // The clock starts anew after three seconds. Only the video's playlist says so, and counts from elsewhere.
    let mut spliced = Files::new();
    for (name, options) in [("v", "-an"), ("en", "-vn")] {
        let [before, after] =
            [900, 0].map(|offset| packaged(&show(), name, &format!("{options} -copyts -output_ts_offset {offset}")));
        spliced.extend(after.into_iter().chain(
            before.into_iter().filter(|(file, _)| ["0.ts", "1.ts", "2.ts"].iter().any(|end| file.ends_with(end))),
        ));
    }
    spliced
        .insert("v.m3u8".into(), tagged("v", &[(0, "#EXT-X-DISCONTINUITY-SEQUENCE:4"), (3, "#EXT-X-DISCONTINUITY")]));
    spliced.insert("index.m3u8".into(), with_sounds(&["en"], ""));
    files.insert("index.m3u8".into(), with_sounds(&["en"], ""));
    let ac3 = packaged(&show(), "index", "-c:a ac3");
    expect_shows(&node, [("packed", plain(files), &[]), ("spliced", plain(spliced), &[]), ("ac3", plain(ac3), &[])]);
    assert_eq!(node.metric("conversion_failures_total"), 0);
}

#[test]
fn gaps_init_sections_ranges_cookies_compression_and_old_http_are_taken() {
    let ts = packaged(&show(), "index", "");
    let mut holes = ts.clone();
    holes.insert("index.m3u8".into(), tagged("index", &[(2, "#EXT-X-GAP")]));
    holes.remove("index4.ts");

    // The tables are only in the init section, and each segment is a range of a file that the server sends whole.
    let mut ranges = Files::from([("tables".into(), ts["index0.ts"][..3 * 188].to_vec())]);
    let entry = |number| {
        let name = format!("index{number}.ts");
        let media = ts[&name].chunks(188).filter(|packet| packet[1] & 0x1f == 1).collect::<Vec<_>>().concat();
        ranges.insert(name.clone(), [&[7; 99][..], &media, &[7; 999]].concat());
        format!("#EXT-X-MAP:URI=\"tables\"\n#EXT-X-BYTERANGE:{}@99\n{name}", media.len())
    };
    let playlist = listed((0..SEGMENTS).map(entry));
    ranges.insert("index.m3u8".into(), playlist);

    let guarded = Origin::start(ts.clone(), |exchange| {
        if exchange.asked.get("cookie").is_some_and(|cookie| cookie == "seat=12") {
            exchange.set_body(gzip(&exchange.body));
            exchange.headers.insert("Content-Encoding", "gzip".into());
        } else {
            exchange.refuse(if exchange.name == "index.m3u8" {
                "HTTP/1.1 302 Found"
            } else {
                "HTTP/1.1 403 Forbidden"
            });
            exchange.headers.extend([("Set-Cookie", "seat=12; Path=/".into()), ("Location", "index.m3u8".into())]);
        }
    });
    // Its bodies end with their connection.
    let old = Origin::start(ts, |exchange| {
        exchange.status = if exchange.name.ends_with(".ts") { "HTTP/1.0 200 OK" } else { "HTTP/1.1 200 OK" };
        exchange.headers.clear();
        exchange.closes = true;
    });
    let node = Node::start(&[]);
    // The job and its error go soon after their viewer.
    let seen = watch(&node, "holes", &plain(holes));
    await_error(&node, "holes", "a segment was left out: the server answered with HTTP status 404");
    expect_show(&seen, &[2, 4]);
    expect_shows(&node, [("ranges", plain(ranges), &[]), ("guarded", guarded, &[]), ("old", old, &[])]);
}

#[test]
fn a_request_that_fails_in_any_way_is_made_again_and_nothing_is_lost() {
    let counts = Mutex::new(BTreeMap::<String, usize>::new());
    let origin = Origin::start(packaged(&show(), "index", ""), move |exchange| {
        let count = *counts.lock().unwrap().entry(exchange.name.clone()).and_modify(|count| *count += 1).or_insert(1);
        if exchange.name == "index.m3u8" {
            // It is live, and grows by a segment every third load.
            let length = SEGMENTS.min(3 + count / 3);
            let text = String::from_utf8(listed((0..length).map(|number| format!("index{number}.ts")))).unwrap();
            exchange.set_body(if length < SEGMENTS { text.replace("#EXT-X-ENDLIST", "") } else { text });
        }
        match (exchange.name.as_str(), count) {
            ("index.m3u8", 3) | ("index2.ts", 1) => exchange.refuse("HTTP/1.1 503 Service Unavailable"),
            ("index.m3u8", 5) => exchange.set_body(""),
            ("index3.ts", 1) => {
                exchange.body.truncate(5000);
                exchange.closes = true;
            }
            ("index4.ts", 1) => exchange.refuse("HTTP/1.1 404 Not Found"),
            // It never answers.
            ("index5.ts", 1) => exchange.status = "",
            _ => {}
        }
    });
    expect_shows(&Node::start(&[]), [("shaky", origin, &[])]);
}

/// Limit: A pulled playlist, and a segment of it
#[test]
fn what_cannot_be_played_is_refused_with_its_cause() {
    let ts = packaged(&show(), "index", "");
    let with = |tag: &str, more: &[(&str, Vec<u8>)]| {
        let mut files = ts.clone();
        files.insert("index.m3u8".into(), tagged("index", &[(0, tag)]));
        files.extend(more.iter().map(|(name, data)| (name.to_string(), data.clone())));
        files
    };
    let key = "#EXT-X-KEY:METHOD=AES-128,URI=\"key\"";
    let bomb = gzip(&[b'#'; 1 << 20]).repeat(200);
    let compressed = |exchange: &mut Exchange| _ = exchange.headers.insert("Content-Encoding", "gzip".into());
    let html = [0, 1, 2].map(|number| (["index0.ts", "index1.ts", "index2.ts"][number], b"<html></html>".repeat(99)));
    let refusals = [
        (plain(with("#EXT-X-KEY:METHOD=SAMPLE-AES,URI=\"k\",KEYFORMAT=\"urn:uuid:1\"", &[])), "protected by DRM"),
        (plain(with(key, &[])), "a key cannot be fetched: the server answered with HTTP status 404"),
        (plain(with(key, &[("key", KEY.into())])), "cannot be decrypted with its key"),
        (plain(with("", &[("index.m3u8", ts["index0.ts"].repeat(999))])), "does not give an HLS playlist"),
        (plain(with("", &html)), "neither MPEG-TS, MP4 nor packed audio"),
        (plain(packaged(&show(), "index", "-an -c:v mpeg2video -g 25")), "(MPEG video) is left out"),
        (Origin::start(with("", &[("index.m3u8", bomb.clone())]), compressed), "larger than 16777216 bytes"),
        (Origin::start(with("", &[("index0.ts", bomb.clone())]), compressed), "larger than 67108864 bytes"),
    ];
    let node = Node::start(&[]);
    for (number, (origin, _)) in refusals.iter().enumerate() {
        origin.is_released.store(true, SeqCst);
        node.put_rule(&number.to_string(), json!({"match": number.to_string(), "source": origin.url}));
    }
    refusals.iter().enumerate().for_each(|(number, (_, cause))| await_error(&node, &number.to_string(), cause));
    assert!(node.items("streams").is_empty());
    drop(node);

    let small = Node::start(&[("WEIR_MEMORY_BUDGET", "32MiB")]);
    let bombs = Origin::start(with("", &html.map(|(name, _)| (name, bomb.clone()))), compressed);
    bombs.is_released.store(true, SeqCst);
    small.put_rule("bombs", json!({"match": "bombs", "source": bombs.url}));
    await_error(&small, "bombs", "memory budget");
}
