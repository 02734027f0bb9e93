//! Where a stream is cut, for sources of any pace.

use crate::{
    Codec, Frame, MILLISECOND, Micros, PreviousSource, ROUNDING, SECOND, Sample, Stamp, Stamper, Survey, Tier, Track,
    Tracks,
    codec::aac,
    mp4::{Packager, Part, PartEnd},
    picture::TestPicture,
};

const TARGET: Micros = 4 * SECOND;
const PART_TARGET: Micros = 171 * MILLISECOND;
const NOW_MILLIS: u64 = 1_800_000_000_000;

/// Uneven video, and audio that runs a little ahead of it or behind.
fn source(rng: &mut fastrand::Rng, keyframe_interval: Micros, stamper: &mut Stamper) -> Vec<(Sample, Stamp)> {
    let video = TestPicture::default().samples()[0].track().clone();
    let tracks =
        Tracks::new(vec![video, Track::new(1, Codec::Aac, aac::USUAL_CONFIG.to_vec().into()).unwrap()], Vec::new());
    let skew = rng.i64(-100..100) * MILLISECOND;
    let mut times = [SECOND; 2];
    let mut key_due = 0;
    let mut items = Vec::new();
    while times[0] < 50 * SECOND {
        let track = usize::from(times[1] + skew < times[0] && !items.is_empty());
        let dts = times[track];
        let is_key = track == 1 || dts >= key_due;
        if track == 0 && is_key {
            key_due = dts + keyframe_interval;
        }
        times[track] += if track == 0 { rng.i64(10..90) * MILLISECOND } else { 21_333 };
        let frame = Frame { track: track as u8, dts, is_key, data: vec![rng.u8(..); 20].into(), ..Frame::default() };
        items.extend(stamper.sample(Sample { tracks: tracks.clone(), frame }));
    }
    items
}

fn parts(items: &[(Sample, Stamp)], track: u8, tier: Tier, is_whole: bool) -> Vec<Part> {
    let mut packager = Packager::new(tier, PART_TARGET, is_whole);
    items
        .iter()
        .filter(|(sample, _)| sample.frame.track == track)
        .for_each(|(sample, stamp)| packager.push(sample, *stamp));
    std::iter::from_fn(|| packager.pop()).collect()
}

#[test]
fn any_keyframe_interval_has_a_tier_that_fits_and_any_late_joiner_makes_the_same_parts() {
    let mut rng = fastrand::Rng::with_seed(12);
    for _ in 0..25 {
        let interval = rng.i64(200..21_000) * MILLISECOND;
        let items = source(&mut rng, interval, &mut Stamper::new(TARGET, NOW_MILLIS, None));
        let mut survey = Survey::default();
        items.iter().zip(0..).for_each(|((sample, stamp), index)| _ = survey.push(sample, *stamp, index == 0));
        let summary = survey.summary(TARGET).unwrap();
        assert!(summary.has_independent_segments && summary.measures.len() == 2, "{interval}");
        assert!(interval > 4 * SECOND || summary.tier == Tier::Short, "{interval}");
        for track in 0..2 {
            let all = parts(&items, track, summary.tier, true);
            assert!(all.ends_with(&parts(&items[rng.usize(..items.len() / 2)..], track, summary.tier, false)));
            assert!(all.iter().all(|part| part.duration <= PART_TARGET && (part.index > 0 || part.is_independent)));
            let is_exempt = |part: &Part| part.is_independent || part.end != PartEnd::Open;
            assert!(all.iter().all(|part| is_exempt(part) || part.duration * 100 >= PART_TARGET * 85));
            assert!(
                all.windows(2)
                    .all(|pair| pair[1].stamp.segment == pair[0].stamp.segment + u64::from(pair[1].index == 0))
            );
            for segment in all.chunk_by(|one, other| one.stamp.segment == other.stamp.segment) {
                assert!(
                    segment.iter().map(|part| part.duration).sum::<Micros>() <= summary.tier.target(TARGET) + ROUNDING
                );
            }
        }
        assert!(items.iter().all(|(_, stamp)| stamp.to_string().parse() == Ok(*stamp) && stamp.segment < 1 << 31));
    }
}

#[test]
fn a_source_on_a_clock_that_is_behind_goes_on_with_the_next_number_and_a_later_date() {
    let end_date = NOW_MILLIS as Micros * MILLISECOND;
    let past = PreviousSource {
        open_break: None,
        next_segment: 900,
        discontinuity_sequence: 5,
        next_numbers: [800, 700, 600],
        next_numbers_of: Default::default(),
        end: Some(77 * SECOND),
        end_date,
    };
    let mut stamper = Stamper::new(TARGET, NOW_MILLIS - 3_600_000, Some(past));
    let (_, first) = source(&mut fastrand::Rng::with_seed(1), SECOND, &mut stamper).remove(0);
    assert_eq!((first.segment, first.discontinuity_sequence, first.time), (900, 6, 77 * SECOND));
    assert_eq!((first.cuts.map(|cut| cut.number), first.date), ([800, 700, 600], end_date + 1));
}
