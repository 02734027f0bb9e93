//! The playlists of a pulled HLS source.

use weir_protocol::hls::remote::{PlaylistReader, renditions};

use crate::{joined, messages};

/// Each message is one load of the playlist. Nothing that it names may be a local file.
pub fn remote_hls(input: &[u8]) -> bool {
    let base = "http://host/live/index.m3u8".parse().unwrap();
    let mut reader = PlaylistReader::default();
    let mut urls = Vec::new();
    for playlist in messages(input) {
        urls.extend(renditions(&base, playlist).into_iter().flat_map(|(main, audio)| [Some(main), audio]).flatten());
        for segment in reader.read(&base, playlist, 8).unwrap_or_default() {
            segment.encryption.iter().for_each(|key| _ = key.decrypt(&[7; 16], &mut playlist.to_vec()));
            urls.extend([Some(segment.media), segment.init].into_iter().flatten().map(|resource| resource.url));
            urls.extend(segment.encryption.map(|key| key.key_url));
        }
        assert!(!reader.reload_after().is_zero());
    }
    assert!(urls.iter().all(|url| matches!(url.scheme(), "http" | "https")));
    urls.iter().any(|url| *url != base)
}

pub fn remote_hls_seeds() -> Vec<Vec<u8>> {
    let master = "#EXTM3U\n#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID=\"a\",NAME=\"a\",DEFAULT=YES,URI=\"a.m3u8\"\n\
                  #EXT-X-STREAM-INF:BANDWIDTH=9,AUDIO=\"a\",RESOLUTION=16x9,FRAME-RATE=25.0\nv.m3u8\n";
    let media = "#EXTM3U\n#EXT-X-VERSION:6\n#EXT-X-TARGETDURATION:2\n#EXT-X-MEDIA-SEQUENCE:7\n\
                 #EXT-X-DISCONTINUITY-SEQUENCE:1\n#EXT-X-MAP:URI=\"i.mp4\",BYTERANGE=\"9@0\"\n\
                 #EXT-X-KEY:METHOD=AES-128,URI=\"k\",IV=0x01\n#EXT-X-PROGRAM-DATE-TIME:2026-01-01T00:00:00Z\n\
                 #EXTINF:2.0,title\n#EXT-X-BYTERANGE:9@9\n1.mp4\n";
    let longer = format!("{media}#EXT-X-DISCONTINUITY\n#EXTINF:2,\n//other/2.mp4\n#EXT-X-ENDLIST\n");
    vec![master.into(), joined([media, &longer])]
}
