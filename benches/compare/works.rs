//! The loads.

#[derive(Debug, Clone, Copy)]
pub enum Peer {
    HlsWebsocketCdn,
    Nginx,
    NginxRtmp,
    MediaMtx,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Face {
    Ws,
    Wss,
    Hls,
    /// HLS over TLS.
    Https,
    Llhls,
    Mp4,
    Rtmp,
    Srt,
    Webrtc,
}

pub struct Work {
    pub name: &'static str,
    pub face: Face,
    pub streams: usize,
    /// Of each stream.
    pub viewers: usize,
    /// The rest of the flags for `weir bench`.
    pub flags: &'static str,
    pub peer: Option<Peer>,
    pub is_relayed_too: bool,
    /// The load is behind a veth pair, and not on loopback.
    pub is_over_veth: bool,
}

const FRAGMENTS: Work = Work {
    name: "Fragments over ws",
    face: Face::Ws,
    streams: 1,
    viewers: 500,
    flags: "--size 750kB --fragments 10",
    peer: Some(Peer::HlsWebsocketCdn),
    is_relayed_too: true,
    is_over_veth: false,
};
const MANY: Work = Work {
    name: "Many streams",
    streams: 1000,
    viewers: 5,
    flags: "--size 100kB --fragments 10",
    is_relayed_too: false,
    ..FRAGMENTS
};
const FRAMES: &str = "--frames 240 --kbps 2500";
const WSS: Work = Work { name: "Fragments over wss", face: Face::Wss, ..FRAGMENTS };
const HLS: Work = Work { name: "HLS", face: Face::Hls, viewers: 1000, peer: Some(Peer::Nginx), ..FRAGMENTS };
const RTMP: Work = Work { name: "RTMP", face: Face::Rtmp, flags: FRAMES, peer: Some(Peer::NginxRtmp), ..FRAGMENTS };
const SRT: Work = Work { name: "SRT", face: Face::Srt, viewers: 100, peer: Some(Peer::MediaMtx), ..RTMP };
const LOW_LATENCY: Work = Work { name: "Low-latency HLS", face: Face::Llhls, ..SRT };
const GROWTH: Work = Work {
    name: "Growth: base",
    streams: 10,
    viewers: 50,
    flags: "--size 100kB --fragments 8",
    peer: None,
    is_relayed_too: false,
    ..FRAGMENTS
};

const fn over_veth(name: &'static str, work: Work) -> Work {
    Work { name, is_relayed_too: false, is_over_veth: true, ..work }
}

pub const WORKS: [Work; 21] = [
    FRAGMENTS,
    WSS,
    MANY,
    // By then both servers have filled their buffers, and use their memory again.
    Work { name: "Many streams for 40 s", flags: "--size 100kB --fragments 40", ..MANY },
    Work {
        name: "A crowd",
        viewers: 15_000,
        flags: "--size 60kB --fragments 5 --interval 2s",
        is_relayed_too: false,
        ..FRAGMENTS
    },
    HLS,
    Work { name: "HLS over HTTPS", face: Face::Https, viewers: 500, is_relayed_too: false, ..HLS },
    LOW_LATENCY,
    Work { name: "Frames as .mp4", face: Face::Mp4, flags: FRAMES, peer: None, ..FRAGMENTS },
    RTMP,
    SRT,
    Work { name: "WebRTC", face: Face::Webrtc, viewers: 50, flags: FRAMES, peer: Some(Peer::MediaMtx), ..FRAGMENTS },
    over_veth("veth: ws", FRAGMENTS),
    over_veth("veth: wss", WSS),
    over_veth("veth: HLS", HLS),
    over_veth("veth: low-latency HLS", LOW_LATENCY),
    over_veth("veth: RTMP", RTMP),
    GROWTH,
    Work { name: "Growth: 10× viewers", viewers: 500, ..GROWTH },
    Work { name: "Growth: 10× streams", streams: 100, ..GROWTH },
    Work { name: "Growth: 10× size", flags: "--size 1MB --fragments 8", ..GROWTH },
];
