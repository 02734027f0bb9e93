//! A pulled HLS source: its playlists, cookies and segments.

use std::time::SystemTime;

use url::Url;
use weir_media::{Container, Demuxer, SegmentDemuxer, TrackAssembler, mp4, ts};
use weir_protocol::hls::remote::{Cipher, Cookies, Interleaver, KeySource, PlaylistReader, Presentation, Sound, runs};

use crate::{
    joined, lines, messages,
    samples::{make, wrapped},
};

fn base() -> Url {
    "http://host.example/live/index.m3u8?q=1".parse().unwrap()
}

/// Each message is one load of the playlist. Nothing that it names may be a local file.
pub fn remote_hls(input: &[u8]) -> bool {
    let mut reader = PlaylistReader::default();
    let mut urls = Vec::new();
    for playlist in messages(input) {
        if let Ok(Some(Presentation { variants, variables })) = Presentation::read(&base(), playlist) {
            reader = PlaylistReader::new(variables, false);
            for variant in variants {
                urls.extend(variant.sounds.into_iter().filter_map(|sound| sound.url).chain([variant.url]));
            }
        }
        for segment in reader.read(&base(), playlist, 8).unwrap_or_default() {
            let (init, init_key) = segment.init.map(|init| (init.resource.url, init.key)).unzip();
            urls.extend(init.into_iter().chain([segment.media.url]));
            for key in segment.key.into_iter().chain(init_key.flatten()) {
                let mut data = playlist.to_vec();
                key.cipher(playlist).into_iter().for_each(|mut cipher| cipher.decrypt(&mut data));
                Cipher::unpad(&mut data);
                urls.extend(if let KeySource::Url(url) = key.source { Some(url) } else { None });
            }
        }
        assert!(!reader.reload_after().is_zero());
    }
    assert!(urls.iter().all(|url| matches!(url.scheme(), "http" | "https")));
    !urls.is_empty()
}

pub fn remote_hls_seeds() -> Vec<Vec<u8>> {
    let master = "#EXTM3U\n#EXT-X-DEFINE:NAME=\"n\",VALUE=\"v\"\n#EXT-X-DEFINE:QUERYPARAM=\"q\"\n\
                  #EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID=\"a\",NAME=\"a\",LANGUAGE=\"en\",DEFAULT=YES,URI=\"a.m3u8?{$q}\"\n\
                  #EXT-X-STREAM-INF:BANDWIDTH=9,AUDIO=\"a\",CODECS=\"avc1.42,mp4a.40.2\",RESOLUTION=16x9\n{$n}.m3u8\n";
    let media = "#EXTM3U\n#EXT-X-VERSION:6\n#EXT-X-TARGETDURATION:2\n#EXT-X-MEDIA-SEQUENCE:7\n#EXT-X-DEFINE:IMPORT=\"n\"\n\
                 #EXT-X-KEY:METHOD=AES-128,URI=\"k\",IV=0x01\n#EXT-X-MAP:URI=\"i.mp4\",BYTERANGE=\"9@0\"\n\
                 #EXT-X-KEY:METHOD=SAMPLE-AES,URI=\"data:text/plain;base64,AAAAAAAAAAAAAAAAAAAAAA==\"\n\
                 #EXTINF:2.0,title\n#EXT-X-BYTERANGE:9@9\n{$n}1.mp4\n";
    let longer = format!("{media}#EXT-X-DISCONTINUITY\n#EXT-X-GAP\n#EXTINF:2,\n//other/2.mp4\n#EXT-X-ENDLIST\n");
    vec![master.into(), joined([master, media, &longer])]
}

/// Each message is a `Set-Cookie`. None may reach a server of another domain.
pub fn cookies(input: &[u8]) -> bool {
    let mut cookies = Cookies::default();
    lines(input).for_each(|header| cookies.set(&base(), header, SystemTime::UNIX_EPOCH));
    assert_eq!(cookies.header(&"https://otherhost.example/live/".parse().unwrap(), SystemTime::UNIX_EPOCH), None);
    cookies.header(&base(), SystemTime::UNIX_EPOCH).is_some()
}

pub fn cookie_seeds() -> Vec<Vec<u8>> {
    vec![joined([
        "a=1; Path=/live; Max-Age=9",
        "b=2; Domain=.host.example; Secure; Expires=Wed, 21-Oct-2099 07:28:00 GMT",
    ])]
}

/// Each message is a segment, behind a byte that says whose it is and what the playlist says of it.
pub fn segments(input: &[u8]) -> bool {
    let playlist = b"#EXTM3U\n#EXT-X-KEY:METHOD=SAMPLE-AES,URI=k\n1.ts";
    let key = PlaylistReader::default().read(&base(), playlist, 1).unwrap().remove(0).key.unwrap();
    let cipher = key.cipher(&[7; 16]).unwrap();
    let mut interleaver = Interleaver::new(&[Sound { url: Some(base()), language: None }], Vec::new());
    let mut has_frames = false;
    for (flags, segment) in messages(input).filter_map(<[u8]>::split_first) {
        let lane = usize::from(flags & 1);
        let Some(container) = Container::of(segment) else {
            interleaver.pass_over(lane, (flags & 2 != 0).then(String::new));
            continue;
        };
        let mut demuxer = SegmentDemuxer::new(container, true);
        let mut assembler = TrackAssembler::default();
        let media = demuxer.begin(segment);
        let _ = demuxer.push(media, &mut assembler).and_then(|()| demuxer.end(true, &mut assembler));
        let mut samples: Vec<_> = std::iter::from_fn(|| assembler.pop()).collect();
        samples.iter_mut().filter(|_| flags & 4 != 0).for_each(|sample| cipher.decrypt_sample(sample));
        interleaver.push(lane, runs(samples, flags & 2 != 0));
        while let Some(sample) = interleaver.pop() {
            has_frames |= sample.track().id == sample.frame.track;
        }
    }
    has_frames
}

pub fn segment_seeds() -> Vec<Vec<u8>> {
    let samples = make();
    let tracks = &samples[0].tracks;
    let ts = ts::mux(&ts::carried(tracks), &samples, 0, 0);
    let frames = samples.iter().flat_map(|sample| wrapped(sample, mp4::frame_header(sample)));
    let mp4: Vec<_> = mp4::init(tracks.all()).into_iter().chain(frames).collect();
    let tag =
        b"ID3\x04\0\0\0\0\0\x3fPRIV\0\0\0\x35\0\0com.apple.streaming.transportStreamTimestamp\0\0\0\0\0\0\0\0\x09";
    let packed = [&tag[..], &b"\xff\xf1\x4c\x80\x01\xbf\xfc\x21\x10\x04\x60\x8c\x1c".repeat(9)].concat();
    let listed = [(4, &ts), (5, &packed), (2, &mp4), (3, &packed), (1, &Vec::new()), (0, &ts)];
    vec![joined(listed.map(|(flags, segment)| [&[flags][..], segment].concat()))]
}
