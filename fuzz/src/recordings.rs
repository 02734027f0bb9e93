//! Stored recordings, which a disk or a bucket may give back damaged.

use bytes::Bytes;
use weir_media::{Sample, mp4, stored, ts};
use weir_protocol::files::{folder_of, read_spool_entry, spool_entry};
use weir_protocol::recordings::{
    Clip, Head, MediaName, Part, PartId, Placed, Presentation, Purpose, RecordingId, Show, coding_of,
    read_publish_playlist,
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

/// The messages are `from`, `to`, and the heads of a show's parts.
pub fn clip(input: &[u8]) -> bool {
    let mut texts = lines(input);
    let [from, to] = [(); 2].map(|()| texts.next().filter(|text| !text.is_empty()));
    let Ok(clip) = Clip::parse(|name| if name == "from" { from } else { to }.map(Into::into)) else { return false };
    let heads = texts.filter_map(|text| serde_json::from_str::<Head>(text).ok());
    let Some(show) = Show::of(heads.map(|head| Part::new(head.into(), None)).collect()) else { return false };
    drop(clip.check_whole(&show));
    show.parts.iter().filter(|part| clip.overlaps(part.offset, part.duration, part.head.dates)).count() > 0
}

pub fn clip_seeds() -> Vec<Vec<u8>> {
    let heads = recording_index_seeds().concat();
    [["0.5", "2030-01-31T20:15:00Z"], ["", "1e3"]]
        .map(|[from, to]| joined([from.as_bytes(), to.as_bytes(), &heads]))
        .into()
}

/// A file that an earlier process has left for the bucket.
pub fn spool(input: &[u8]) -> bool {
    let Some((name, data)) = read_spool_entry(input) else { return false };
    assert!(name.contains(folder_of(name)) && spool_entry(name, data) == input);
    true
}

pub fn spool_seeds() -> Vec<Vec<u8>> {
    let digest = "7ac9d1fd8ede9c63158856d983f5ef9f";
    let names = [
        format!("recordings/index/{digest}/1-2-0.json"),
        format!("rewind/{digest}-1/2-0/0.frames"),
        "hls/a/0.ts".into(),
    ];
    names.map(|name| spool_entry(&name, b"data\n")).into()
}
