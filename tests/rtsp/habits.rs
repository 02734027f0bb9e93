//! Cameras' habits, alone and in random mixes: through the client's state machine on a virtual clock, and through a node.

use std::{
    io::{BufRead, BufReader, Write},
    net::{TcpListener, TcpStream},
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
};

use serde_json::json;
use weir_media::Kind;
use weir_protocol::rtsp::{Address, Client, Progress};
use weir_testkit::{ffmpeg::Decoded, *};

use super::{camera::*, footage::*};

fn url(address: &str) -> String {
    format!("rtsp://{USER}@{address}/live?sub=1")
}

fn connect(camera: &Camera<'_>) -> Result<Client, String> {
    let open = |address: Address| {
        let ports = if address.is_udp { vec![[2, 3], [4, 5]] } else { Vec::new() };
        Client::new(address, ports, 7)
    };
    let mut client = open(Address::parse(&url("camera")).unwrap());
    for _ in 0..30 {
        let answer = camera.answer(&String::from_utf8(client.take_output()).unwrap(), false).unwrap();
        match client.read(answer.as_bytes(), 0).map_err(|error| error.to_string())? {
            Progress::Moved(address) => client = open(address),
            Progress::GoesOn if client.is_playing() => return Ok(client),
            Progress::GoesOn => {}
        }
    }
    Err("the handshake does not end".into())
}

/// The connection cuts the bytes anywhere, and holds them up now and then.
fn play(camera: &Camera<'_>, rng: &mut fastrand::Rng) -> Result<(), String> {
    let mut client = connect(camera)?;
    let mut packets = camera.packets();
    if camera.has(Habit::OnlyUdp) {
        for index in (100..packets.len() - 3).step_by(17) {
            // A camera that changes its SSRC counts anew, so nothing says which packet was first.
            if packets[index].sent / SECOND == packets[index + 2].sent / SECOND
                && packets[index].sent % SECOND > 100_000
            {
                packets.swap(index, index + 2);
            }
        }
    }
    let (mut arrival, mut frames) = (0, Vec::new());
    for packet in &packets {
        let is_held_up = packet.sent > 2 * SECOND && rng.u32(..300) == 0;
        arrival = arrival.max(packet.sent + rng.i64(0..3000) + if is_held_up { 150_000 } else { 0 });
        if camera.has(Habit::OnlyUdp) {
            let copies = 1 + usize::from(rng.u32(..20) == 0);
            (0..copies).for_each(|_| client.receiver.push(Some(packet.track), &packet.bytes, arrival).unwrap());
        } else {
            let bytes = camera.interleaved(packet);
            for piece in bytes.chunks(rng.usize(1..2 * bytes.len())) {
                client.read(piece, arrival).map_err(|error| error.to_string())?;
            }
        }
        frames.extend(std::iter::from_fn(|| client.receiver.pop()).map(|sample| Got {
            is_video: sample.track().kind() == Kind::Video,
            decoded: sample.frame.dts,
            shown: sample.frame.dts + sample.frame.cts_offset,
            data: sample.frame.data.into(),
        }));
    }
    camera.judge(&frames)
}

struct Footage {
    pictures: [Vec<Picture>; Video::ALL.len()],
    sounds: [Sound; Audio::ALL.len()],
}

impl Footage {
    fn new() -> Self {
        Self { pictures: Video::ALL.map(Video::pictures), sounds: Audio::ALL.map(Audio::sound) }
    }

    fn camera(&self, video: Video, audio: Audio, habits: &[Habit]) -> Camera<'_> {
        let pictures = &self.pictures[Video::ALL.iter().position(|own| *own == video).unwrap()];
        let sound = &self.sounds[Audio::ALL.iter().position(|own| *own == audio).unwrap()];
        Camera { video, habits: habits.into(), pictures, sound }
    }

    fn any_camera(&self, rng: &mut fastrand::Rng) -> (Camera<'_>, String) {
        loop {
            let habits: Vec<_> = Habit::ALL.iter().copied().filter(|_| rng.u8(..5) == 0).collect();
            let (video, audio) = (rng.choice(Video::ALL).unwrap(), rng.choice(Audio::ALL).unwrap());
            let camera = self.camera(video, audio, &habits);
            if camera.is_sound() {
                return (camera, format!("{video:?}, {audio:?}, {habits:?}"));
            }
        }
    }
}

#[track_caller]
fn expect_none(failures: impl Iterator<Item = String>) {
    let failures: Vec<_> = failures.collect();
    assert!(failures.is_empty(), "{} failed:\n{}", failures.len(), failures[..failures.len().min(25)].join("\n"));
}

#[test]
fn each_habit_and_each_codec_gives_the_sources_pictures_and_sound() {
    let footage = Footage::new();
    let with_habits = Habit::ALL.iter().flat_map(|habit| Video::ALL.map(|video| (video, Audio::Aac, vec![*habit])));
    let cases = with_habits.chain(Audio::ALL.map(|audio| (Video::Baseline, audio, Vec::new())));
    expect_none(cases.filter_map(|(video, audio, habits)| {
        let camera = Some(footage.camera(video, audio, &habits)).filter(Camera::is_sound)?;
        let why = play(&camera, &mut fastrand::Rng::with_seed(1)).err()?;
        Some(format!("{video:?}, {audio:?}, {habits:?}: {why}"))
    }));
}

#[test]
fn habits_in_random_mixes_give_the_sources_pictures_and_sound() {
    let footage = Footage::new();
    expect_none((0..400).filter_map(|seed| {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (camera, name) = footage.any_camera(&mut rng);
        Some(format!("seed {seed}: {name}: {}", play(&camera, &mut rng).err()?))
    }));
}

/// Plays once, as fast as the socket takes it, and then answers what else is asked.
fn serve(camera: &Camera<'_>, mut socket: TcpStream, has_played: &AtomicBool) -> std::io::Result<()> {
    let mut reader = BufReader::new(socket.try_clone()?);
    loop {
        let mut request = String::new();
        while !request.ends_with("\r\n\r\n") {
            if reader.read_line(&mut request)? == 0 {
                return Ok(());
            }
        }
        let answer = camera.answer(&request, has_played.load(Relaxed)).unwrap_or_default();
        socket.write_all(answer.as_bytes())?;
        if request.starts_with("PLAY") && answer.starts_with("RTSP/1.0 200") && !has_played.swap(true, Relaxed) {
            socket.write_all(&Vec::from_iter(camera.packets().iter().flat_map(|packet| camera.interleaved(packet))))?;
        }
    }
}

/// All that a node has of a camera's stream, as a viewer gets it.
fn pull(node: &Node, stream: &str, camera: &Camera<'_>) -> Frames {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let has_played = AtomicBool::new(false);
    node.put_rule(stream, json!({"match": stream, "source": url(&listener.local_addr().unwrap().to_string())}));
    thread::scope(|scope| {
        scope.spawn(|| {
            let listener = listener;
            while !has_played.load(Relaxed) {
                drop(serve(camera, listener.accept().unwrap().0, &has_played));
            }
        });
        eventually("media", || {
            node.items("streams").iter().any(|item| item["id"] == stream && item["shape"].is_string())
        });
        let mut viewer = node.watch(&format!("{stream}.raw"), "");
        viewer.ask(json!({"type": "request_codec_data"}), "codec_data");
        let mut viewer = viewer.play_all();
        let is_picture = |message: &&Vec<u8>| message[0] == 0 && message[1] != 2;
        let last = camera.expected().last().unwrap().units.last().unwrap();
        while !viewer.binaries.last().filter(is_picture).is_some_and(|picture| picture.ends_with(last)) {
            assert!(viewer.hear());
        }
        assert_eq!(node.admin("DELETE", &format!("/api/v1/rules/{stream}")).status, 204);
        viewer.frames()
    })
}

#[test]
fn a_node_pulls_cameras_with_mixed_habits_and_their_pictures_decode() {
    let footage = Footage::new();
    let node = Node::start(&[("WEIR_GRACE", "10m"), ("WEIR_LIVE_WINDOW", "10m")]);
    let mut rng = fastrand::Rng::with_seed(27);
    let cameras =
        std::iter::repeat_with(|| footage.any_camera(&mut rng)).filter(|(camera, _)| !camera.has(Habit::OnlyUdp));
    expect_none(cameras.take(8).enumerate().filter_map(|(index, (camera, name))| {
        let mut frames = pull(&node, &format!("camera-{index}"), &camera);
        let got = |frame: &Frame| Got {
            is_video: frame.track == 0,
            decoded: 1000 * frame.millis,
            shown: 1000 * (frame.millis + i64::from(frame.offset)),
            data: frame.data.clone(),
        };
        if let Err(why) = camera.judge(&Vec::from_iter(frames.frames.iter().filter(|frame| frame.kind != 2).map(got))) {
            return Some(format!("{name}: {why}"));
        }
        // Where GOPs are open, the first pictures after a keyframe need some from before it.
        if matches!(camera.video, Video::Baseline | Video::BFrames | Video::Slices | Video::H265) {
            frames.tracks.truncate(1);
            frames.frames.retain(|frame| frame.track == 0);
            let (source, decoded) = (Decoded::of_file(&camera.video.file()), Decoded::of(&frames.to_matroska()));
            assert!(
                decoded.pictures.len() > 200
                    && decoded.pictures.iter().all(|picture| source.pictures.contains(picture)),
                "{name}"
            );
        }
        None
    }));
    assert!(node.process.children().is_empty());
}

#[test]
fn sound_plays_without_a_picture_that_never_comes_and_that_is_noted() {
    let (pictures, sound) = (Video::Baseline.pictures(), Audio::Alaw.sound());
    let camera = Camera { video: Video::Baseline, habits: Vec::new(), pictures: &pictures, sound: &sound };
    let mut client = connect(&camera).unwrap();
    let mut samples = Vec::new();
    for packet in camera.packets().iter().filter(|packet| packet.track == 1) {
        client.read(&camera.interleaved(packet), packet.sent).unwrap();
        samples.extend(std::iter::from_fn(|| client.receiver.pop()));
    }
    assert_eq!(samples.len(), 7 * 25);
    assert_eq!(samples[1].tracks.notes(), ["video track 0 (H264) is left out: none of its packets has come"]);
}
