use super::{breaks::Breaks, captions::Captions, scte35::Action, *};
use crate::{Frame, SECOND, Sample, picture::TestPicture};

fn sealed(command: u8, body: &[u8], descriptors: &[u8]) -> Vec<u8> {
    let length = (11 + body.len() + 2 + descriptors.len() + 4) as u8;
    let header = [0xfc, 0x30, length, 0, 0, 0, 0, 0, 0, 0, 0xff, 0xf0, body.len() as u8, command];
    let content = [&header[..], body, &[0, descriptors.len() as u8], descriptors].concat();
    [&content[..], &crc::Crc::<u32>::new(&crc::CRC_32_MPEG_2).checksum(&content).to_be_bytes()].concat()
}

/// A `time_signal` at one second, with a segmentation of this type that lasts ten.
fn signal(id: u8, kind: u8) -> Vec<u8> {
    let content = [&b"CUEI"[..], &[0, 0, 0, id, 0x7f, 0xff, 0, 0, 0x0d, 0xbb, 0xa0, 0, 0, kind, 0, 0]].concat();
    sealed(6, &[0xfe, 0, 1, 0x5f, 0x90], &[&[2, content.len() as u8], &content[..]].concat())
}

#[test]
fn a_section_is_read_and_moved_and_no_changed_one_panics() {
    let splice = scte35::read(&signal(3, 0x34)).unwrap();
    assert_eq!(
        (splice.action, splice.id, splice.ticks, splice.duration),
        (Action::Out, 3, Some(90_000), Some(10 * SECOND))
    );
    assert_eq!(scte35::read(&sealed(0, &[], &[])).unwrap().action, Action::Nothing);
    let mut rng = fastrand::Rng::with_seed(5);
    for _ in 0..5000 {
        let section = if rng.bool() { signal(1, 0x22) } else { scte35::write(1, true, SECOND, Some(SECOND)) };
        assert_eq!(scte35::on_clock(&section, 90_000), section);
        let ticks = rng.u64(..1 << 33);
        assert_eq!(scte35::read(&scte35::on_clock(&section, ticks)).unwrap().ticks, Some(ticks));
        let mut body = section[14..section.len() - 4].to_vec();
        let at = rng.usize(..body.len());
        body[at] = rng.u8(..);
        body.truncate(rng.usize(at..=body.len()));
        let changed = sealed(section[13], &body, &[]);
        let mut breaks = Breaks::default();
        breaks.take(&scte35::on_clock(&changed, ticks), SECOND);
        breaks.marks(Some((2 * SECOND, 0)));
    }
}

#[test]
fn advertisements_inside_a_break_do_not_end_it_and_its_time_does() {
    let mut breaks = Breaks::default();
    let mut step = |seconds: i64, sections: &[Vec<u8>]| {
        sections.iter().for_each(|section| _ = breaks.take(section, seconds * SECOND));
        let name = |mark: &Mark| format!("{mark:?}").split([' ', '(']).next().unwrap().to_owned();
        breaks.marks(Some((seconds * SECOND, 0))).iter().map(name).collect::<Vec<_>>().join(" ")
    };
    assert_eq!(step(1, &[signal(1, 0x22), signal(1, 0x22), signal(2, 0x30)]), "Out Signal");
    assert_eq!(step(5, &[signal(2, 0x31)]), "Signal During");
    assert_eq!(step(11, &[]), "In");
    assert_eq!(step(13, &[signal(9, 0x10)]), "Signal");
    assert_eq!(step(15, &[]), "");
}

fn captioned(picture: &Sample, number: i64, field: u8, pair: [u8; 2]) -> Sample {
    let odd = pair.map(|byte| byte | u8::from(byte.count_ones() % 2 == 0) << 7);
    let data =
        [&b"\0\0\0\x12\x06\x04\x0e\xb5\x00\x31GA94\x03\x41\xff"[..], &[0xfc | field], &odd, b"\xff\x80"].concat();
    Sample {
        tracks: picture.tracks.clone(),
        frame: Frame { dts: number * SECOND, data: data.into(), ..Frame::default() },
    }
}

#[test]
fn captions_roll_up_on_their_own_channel_and_no_bytes_panic() {
    let picture = TestPicture::default().samples().remove(0);
    let mut captions = Captions::default();
    let (roll_up, next_row, service) = ([0x15, 0x25], [0x15, 0x2d], [0x01, 0x03]);
    let pairs = [roll_up, *b"ab", next_row, *b"cd", service, *b"no", roll_up, next_row, *b"ef"];
    let mut told = Vec::new();
    for (number, pair) in (1..).zip(pairs) {
        captions.take(&captioned(&picture, number, 1, pair));
        told.extend(captions.changes(number * SECOND).map(|(channel, text)| format!("{channel} {text}")));
    }
    assert_eq!(told, ["CC3 ab", "CC3 ab\ncd", "CC3 cd", "CC3 cd\nef"]);
    let mut rng = fastrand::Rng::with_seed(6);
    for number in 10..30_000 {
        let first = if rng.bool() { rng.u8(0x10..0x20) } else { rng.u8(..0x80) };
        captions.take(&captioned(&picture, number, rng.u8(..2), [first, rng.u8(..0x80)]));
        assert!(captions.changes(number * SECOND).all(|(_, text)| text.lines().count() <= 15));
    }
}

#[test]
fn markup_is_left_out_and_text_that_looks_like_it_is_kept() {
    for (markup, data, plain) in [
        (Markup::SubRip, &b"{\\an8}<font color=\"red\">a</font> < b {c}"[..], "a < b {c}"),
        (Markup::WebVtt, b"<v Ann>1 &lt; 2 &amp;lt;", "1 < 2 &lt;"),
        (Markup::WebmWebVtt, b"id\nline:0\nhello\nthere", "hello\nthere"),
        (Markup::SubStation, b"0,0,Default,,0,0,0,,{\\i1}one, two\\Nthree", "one, two\nthree"),
        (Markup::TimedText, b"\0\x02hi\0\0\0\x08styl", "hi"),
        (Markup::TimedText, b"\0\0", "\n"),
    ] {
        assert_eq!(markup.plain(data), plain);
    }
}
