//! Stored recordings, which a disk or a bucket may give back damaged.

use bytes::Bytes;
use weir_media::{Sample, mp4, stored, ts};
use weir_protocol::recordings::{
    Head, MediaName, Part, PartId, Placed, Presentation, Purpose, RecordingId, Show, coding_of, read_publish_playlist,
};

use crate::{joined, lines, messages, samples::make};

/// Segments, which are played as HLS and exported as one file.
pub fn stored(input: &[u8]) -> bool {
    let mut index = mp4::FileIndex::default();
    let mut has_any = false;
    for samples in messages(input).filter_map(|file| stored::read(&Bytes::copy_from_slice(file)).ok()) {
        for run in samples.chunk_by(|a, b| a.tracks == b.tracks) {
            ts::mux(&run[0].tracks, run, 0, 0);
            mp4::file_tracks(&run[0].tracks).iter().for_each(|track| drop(mp4::segment(track, run, 1)));
        }
        let sized = |sample: &Sample| (sample.clone(), sample.frame.data.len());
        let Ok(chunk) = index.add(&Vec::from_iter(samples.iter().map(sized)), has_any) else { return has_any };
        chunk.write(&samples);
        has_any = true;
    }
    index.finish(0, None);
    has_any
}

pub fn stored_seeds() -> Vec<Vec<u8>> {
    vec![joined(make().chunks(4).map(|samples| stored::write(samples).0))]
}

/// Each message is tried as a part's head, as an encoder's playlist, and as a name.
pub fn recording_index(input: &[u8]) -> bool {
    let part = PartId { fence: 1, number: 0 };
    let coding = coding_of(&Vec::from_iter(make().into_iter().map(|sample| (sample, 1))), 1);
    let mut parts = Vec::new();
    for text in lines(input) {
        drop((text.parse::<RecordingId>(), RecordingId::of_head_file(text), MediaName::parse(text)));
        let head = serde_json::from_str::<Head>(text).ok();
        let segments = head.as_ref().map_or_else(|| read_publish_playlist(text, 0, 0), |head| head.newest.clone());
        let place = |segment| Placed { part, segment, offset: 1, coding: coding.clone() };
        let placed = Vec::from_iter(segments.iter().map(place));
        let presentation = Presentation::new(&placed, false, text.len() % 2 == 0, 1);
        drop((
            presentation.playlist(None),
            presentation.multivariant(),
            presentation.manifest(0, weir_protocol::dash::Reader::Ffmpeg),
        ));
        parts.extend(
            head.inspect(|head| drop((head.file(), head.page_file(0)))).map(|head| Part::new(head.into(), None)),
        );
    }
    Show::of(parts).map(|show| (show.duration(), show.dates())).is_some()
}

pub fn recording_index_seeds() -> Vec<Vec<u8>> {
    const PLAYLIST: &str = "#EXTINF:2.0,\n0.ts\n#EXT-X-DISCONTINUITY\n#EXTINF:1.5,\n1.ts\n";
    let Ok(stream) = "a".parse() else { return Vec::new() };
    let recording = RecordingId::new(&stream, 1);
    let head = |fence: u64| {
        let mut head = Head::new(recording.clone(), stream.clone(), Purpose::Recording, PartId { fence, number: 0 });
        read_publish_playlist(PLAYLIST, 0, 0).into_iter().skip(fence as usize).for_each(|segment| head.push(segment));
        serde_json::json!(head).to_string()
    };
    vec![joined([head(0), head(1), PLAYLIST.into(), recording.to_string(), "v0_t1.m4s".into()])]
}
