//! Media to start from, and all that a node does with media once it is read.

use std::collections::BTreeMap;

use bytes::Bytes;
use weir_media::{codec::aac, picture::TestPicture, *};

/// A few short frames of H.264 and AAC.
pub fn make() -> Vec<Sample> {
    let video = TestPicture::default().samples();
    let audio = Track::new(1, Codec::Aac, aac::USUAL_CONFIG.to_vec().into()).unwrap();
    let tracks = Tracks::new(vec![video[0].track().clone(), audio], Vec::new());
    let both = |(index, sample): (usize, &Sample)| {
        let slice = vec![0, 0, 0, 4, if index == 0 { 0x65 } else { 0x41 }, 0x88, 0x84, 0x80].into();
        [
            Frame { data: slice, ..sample.frame.clone() },
            Frame { track: 1, is_key: true, data: vec![0x21; 9].into(), ..sample.frame.clone() },
        ]
    };
    video.iter().take(4).enumerate().flat_map(both).map(|frame| Sample { tracks: tracks.clone(), frame }).collect()
}

pub fn wrapped(sample: &Sample, header: impl AsRef<[u8]>) -> Vec<u8> {
    [header.as_ref(), &sample.frame.data].concat()
}

/// Returns whether there was a frame.
pub fn serve(assembler: &mut TrackAssembler) -> bool {
    assembler.start();
    let mut stamper = Stamper::new(4 * SECOND, 0, None);
    serve_stamped(std::iter::from_fn(|| assembler.pop()).filter_map(|sample| stamper.sample(sample)))
}

pub fn serve_stamped(samples: impl Iterator<Item = (Sample, Stamp)>) -> bool {
    let mut segmenter = ts::Segmenter::default();
    let mut packetizer = rtp::Packetizer::default();
    let mut depacketizer = rtp::Depacketizer::default();
    let mut echo = TrackAssembler::default();
    let mut survey = Survey::default();
    let mut packagers = BTreeMap::new();
    let mut has_any = false;
    for (sample, stamp) in samples {
        let relayed = Bytes::from(wrapped(&sample, sample.relay_header()));
        let tracks = sample.tracks.all();
        let track = sample.track();
        assert_eq!(SampleReader::default().read(&relayed).unwrap().frame.data, sample.frame.data);
        drop((
            mp4::init(tracks),
            matroska::init(tracks),
            flv::init(track),
            raw::init(track, true),
            track.codec_string(),
        ));
        drop((
            mp4::frame_header(&sample),
            matroska::frame_header(&sample),
            flv::frame_header(&sample),
            raw::frame_header(&sample),
        ));
        drop((codec::sei::has_captions(&sample), id3::tag(&sample), mp4::lead_in(&sample)));
        packetizer
            .packetize(&sample)
            .iter()
            .for_each(|batch| _ = depacketizer.push(batch, sample.frame.dts, &mut echo));
        segmenter.push(&sample, stamp);
        survey.push(&sample, stamp, !has_any);
        if mp4::why_unsupported(track).is_none() {
            let packager =
                packagers.entry(track.id).or_insert_with(|| mp4::Packager::new(Tier::Short, SECOND / 5, true));
            packager.push(&sample, stamp);
            while packager.pop().is_some() {}
        }
        has_any = true;
    }
    drop(survey.summary(4 * SECOND));
    while segmenter.pop(true).is_some() {}
    has_any
}
