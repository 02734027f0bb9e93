use super::*;

const FRAME_TICKS: u64 = 3600;

/// 25 frames a second, with a keyframe each second.
fn stream(frames: u64, time: impl Fn(u64) -> u64) -> Vec<u8> {
    let mut picture = crate::picture::TestPicture::default();
    let mut out = Vec::new();
    for first in (0..frames).step_by(25) {
        let mut samples = picture.samples();
        samples.truncate((frames - first) as usize);
        (first..).zip(&mut samples).for_each(|(index, sample)| sample.frame.dts = micros(time(index) as i64));
        out.extend(mux(&samples[0].tracks, &samples, first / 25, 0));
    }
    out
}

fn cut(input: &[u8], chunk: usize) -> Result<Vec<Segment>, CutError> {
    let mut cutter = Cutter::new(2.0, 1 << 20);
    let mut segments = Vec::new();
    for bytes in input.chunks(chunk) {
        segments.extend(cutter.push(bytes)?);
    }
    segments.push(cutter.finish()?);
    Ok(segments)
}

fn durations(input: &[u8]) -> Vec<f64> {
    cut(input, 1000).unwrap().iter().map(|segment| segment.duration).collect()
}

#[test]
fn the_segments_are_the_input_however_it_is_read() {
    let input = stream(125, |index| index * FRAME_TICKS);
    for chunk in [1, 187, 188, 189, 100_000] {
        let segments = cut(&input, chunk).unwrap();
        assert_eq!(segments.iter().map(|segment| &segment.data[..]).collect::<Vec<_>>().concat(), input);
        assert_eq!(segments.iter().map(|segment| segment.duration).collect::<Vec<_>>(), [2.0, 2.0, 1.0]);
    }
}

#[test]
fn a_wrap_or_a_jump_of_the_clock_is_not_elapsed_time() {
    assert_eq!(durations(&stream(100, |index| TIMESTAMP_MASK - 90_000 + index * FRAME_TICKS)), [2.0, 2.0]);
    assert_eq!(durations(&stream(100, |index| index % 30 * FRAME_TICKS)), [2.0, 2.0]);
}

#[test]
fn keyframes_without_a_flag_or_tables_still_start_whole_segments() {
    let whole = stream(100, |index| index * FRAME_TICKS);
    let (tables, rest) = whole.split_at(2 * PACKET_SIZE);
    let video = rest.as_chunks::<PACKET_SIZE>().0.iter().filter(|packet| packet[1] & 0x1f == 1);
    let unflag = |mut packet: [u8; PACKET_SIZE]| {
        packet[5] &= if packet[1] & 0x40 != 0 { !0x40 } else { 0xff };
        packet
    };
    let input: Vec<u8> = tables.iter().copied().chain(video.copied().flat_map(unflag)).collect();
    let segments = cut(&input, 1000).unwrap();
    assert_eq!(segments.len(), 2);
    assert!(segments[1].data.starts_with(tables));
}

#[test]
fn junk_is_skipped_and_other_formats_are_named() {
    let input = stream(100, |index| index * FRAME_TICKS);
    let (head, tail) = input.split_at(20 * PACKET_SIZE);
    assert_eq!(cut(&[b"Gjunk", head, b"more", tail].concat(), 500), cut(&input, 500));
    for wrong in [&b""[..], b"\0\0\0\x20ftypisom", &[0x47; 5000], &[0; 100_000]] {
        assert_eq!(cut(wrong, 500), Err(CutError::NotTransportStream));
    }
    assert_eq!(cut(&input[..2 * PACKET_SIZE].repeat(2), 500), Err(CutError::NoMedia));
}

#[test]
fn damaged_input_gives_whole_packets_and_real_durations() {
    let mut rng = fastrand::Rng::with_seed(7);
    for _ in 0..300 {
        let mut input = stream(60, |index| index * FRAME_TICKS);
        for _ in 0..40 {
            let at = rng.usize(..input.len() / PACKET_SIZE) * PACKET_SIZE + rng.usize(..30);
            input[at] = rng.u8(..);
        }
        for segment in cut(&input, 4096).unwrap_or_default() {
            assert!(segment.duration > 0.0 && segment.data.len() % PACKET_SIZE == 0 && !segment.data.is_empty());
        }
    }
}
