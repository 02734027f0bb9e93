//! The loads.

#[derive(Debug, Clone, Copy)]
pub enum Peer {
    HlsWebsocketCdn,
    Nginx,
    NginxRtmp,
    MediaMtx,
    /// On its default settings, with which it holds frames for 350 ms.
    Srs,
    /// At its lowest delay.
    QuickSrs,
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
    pub peers: &'static [Peer],
    /// weir's `live.batch`. Empty for its default.
    pub batch: &'static str,
    pub is_relayed_too: bool,
    /// The load is behind a veth pair, and not on loopback.
    pub is_over_veth: bool,
    /// That match none of its streams.
    pub rules: usize,
    pub is_recorded: bool,
}

impl Work {
    pub fn title(&self) -> String {
        format!("{}, {} × {}", self.name, self.streams, self.viewers)
    }
}

const FRAGMENTS: Work = Work {
    name: "Fragments over ws",
    face: Face::Ws,
    streams: 1,
    viewers: 500,
    flags: "--size 750kB --fragments 10",
    peers: &[Peer::HlsWebsocketCdn],
    batch: "",
    is_relayed_too: true,
    is_over_veth: false,
    rules: 0,
    is_recorded: false,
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
const HLS: Work = Work { name: "HLS", face: Face::Hls, viewers: 1000, peers: &[Peer::Nginx], ..FRAGMENTS };
const RTMP: Work =
    Work { name: "RTMP", face: Face::Rtmp, flags: FRAMES, peers: &[Peer::QuickSrs, Peer::NginxRtmp], ..FRAGMENTS };
const HELD_RTMP: Work =
    Work { name: "RTMP, held 350 ms", peers: &[Peer::Srs], batch: "350ms", is_relayed_too: false, ..RTMP };
const MANY_RTMP: Work =
    Work { name: "Many RTMP", streams: 200, viewers: 2, peers: &[Peer::QuickSrs], is_relayed_too: false, ..RTMP };
const SRT: Work = Work { name: "SRT", face: Face::Srt, viewers: 100, peers: &[Peer::MediaMtx], ..RTMP };
const LOW_LATENCY: Work = Work { name: "Low-latency HLS", face: Face::Llhls, ..SRT };
const GROWTH: Work = Work {
    name: "Growth: base",
    streams: 10,
    viewers: 50,
    flags: "--size 100kB --fragments 8",
    peers: &[],
    is_relayed_too: false,
    ..FRAGMENTS
};
const LIGHT_FRAMES: &str = "--frames 150 --kbps 300";
const JOBS: Work = Work {
    name: "Growth: 20 jobs",
    face: Face::Rtmp,
    streams: 20,
    viewers: 1,
    flags: LIGHT_FRAMES,
    is_recorded: true,
    ..GROWTH
};
/// A viewer always has a reload waiting for each of its two tracks.
const WAITING: Work = Work {
    name: "Growth: 100 waiting requests",
    face: Face::Llhls,
    streams: 1,
    viewers: 50,
    flags: LIGHT_FRAMES,
    ..GROWTH
};

const fn over_veth(name: &'static str, work: Work) -> Work {
    Work { name, is_relayed_too: false, is_over_veth: true, ..work }
}

pub const WORKS: [Work; 29] = [
    FRAGMENTS,
    WSS,
    MANY,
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
    Work { name: "Frames as .mp4", face: Face::Mp4, flags: FRAMES, peers: &[], ..FRAGMENTS },
    RTMP,
    HELD_RTMP,
    MANY_RTMP,
    Work { name: "Many RTMP, held 350 ms", streams: 200, viewers: 2, ..HELD_RTMP },
    SRT,
    Work { name: "WebRTC", face: Face::Webrtc, viewers: 50, flags: FRAMES, peers: &[Peer::MediaMtx], ..FRAGMENTS },
    over_veth("veth: ws", FRAGMENTS),
    over_veth("veth: wss", WSS),
    over_veth("veth: HLS", HLS),
    over_veth("veth: low-latency HLS", LOW_LATENCY),
    over_veth("veth: RTMP", Work { peers: &[Peer::QuickSrs], ..RTMP }),
    GROWTH,
    Work { name: "Growth: 10× viewers", viewers: 500, ..GROWTH },
    Work { name: "Growth: 10× streams", streams: 100, ..GROWTH },
    Work { name: "Growth: 10× size", flags: "--size 1MB --fragments 8", ..GROWTH },
    Work { name: "Growth: 100 rules", rules: 100, streams: 100, viewers: 5, ..GROWTH },
    Work { name: "Growth: 1,000 rules", rules: 1000, streams: 100, viewers: 5, ..GROWTH },
    JOBS,
    Work { name: "Growth: 200 jobs", streams: 200, ..JOBS },
    WAITING,
    Work { name: "Growth: 1,000 waiting requests", viewers: 500, ..WAITING },
];
