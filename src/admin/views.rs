//! What the admin API shows.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use weir_core::session::LinkQuality;
use weir_protocol::cmcd::Playback;

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct Page<T> {
    pub items: Vec<T>,
    /// Pass it as `cursor` for the next page. Null on the last.
    pub next: Option<String>,
    /// Nodes that did not answer, and `site NAME` for each site that is out of reach, so whatever only they hold is missing.
    pub unreachable: Vec<String>,
    /// Something may be missing: a node did not answer, or Redis does not, so that not even the nodes are known.
    pub partial: bool,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct NodeView {
    pub id: String,
    /// Null without `site.name`.
    pub site: Option<String>,
    /// Differs each time that the node starts.
    pub instance: String,
    pub url: String,
    pub version: String,
    pub draining: bool,
    /// RFC 3339.
    pub started_at: String,
    /// How many seconds its machine's clock is ahead of Redis's. It goes by Redis's.
    pub clock_offset: f64,
    pub load: Load,
    /// The settings in which all nodes must agree and this one does not, each with the nodes that have another value.
    #[serde(default)]
    pub differences: std::collections::BTreeMap<String, Vec<String>>,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct Load {
    pub viewers: usize,
    pub publishers: usize,
    /// Streams that this node relays from another.
    pub relays_in: usize,
    /// Relay links that this node feeds.
    pub relays_out: usize,
    /// Bits per second, with what goes between nodes and to and from encoders.
    pub bitrate_in: u64,
    pub bitrate_out: u64,
    /// The parts of those two that are publishers' and viewers'.
    pub bitrate_from_publishers: u64,
    pub bitrate_to_viewers: u64,
    /// 1 is one core fully used.
    pub cpu_cores: f64,
    pub memory_bytes: Option<u64>,
    /// The part of the memory budget that is in use.
    pub buffer_bytes: usize,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum StreamState {
    Live,
    /// The publisher has vanished or cannot be reached, and viewers are waiting.
    Waiting,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct StreamView {
    pub id: String,
    /// Null if it comes from a fixed upstream, or its node has gone.
    pub source_node: Option<String>,
    /// The site of that node.
    pub site: Option<String>,
    pub state: StreamState,
    /// The form of the source's media: `fragments`, `frames` or `rtp`. Null until it has sent any.
    pub shape: Option<String>,
    /// Changes with each publisher.
    pub epoch: Option<String>,
    /// Bits per second, over the last few seconds.
    pub bitrate: u64,
    /// On all nodes together.
    pub viewers: usize,
    /// Why tracks of the source do not reach viewers: on every face, or on one face while it is watched there.
    pub left_out: Vec<String>,
    /// The names of the rules that match it, the strongest first.
    pub rules: Vec<String>,
    /// The nodes that carry it, nearest to the source first.
    pub nodes: Vec<StreamOnNode>,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct StreamOnNode {
    pub id: String,
    pub site: Option<String>,
    pub viewers: usize,
    /// Nodes that this one feeds.
    pub relays: usize,
    /// From the source down to this node. Empty while its link is broken.
    pub path: Vec<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Opening,
    Publisher,
    Viewer,
    /// It plays a channel with the channel's key, or pushes a rendition
    Encoder,
    Relay,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct SessionView {
    pub id: String,
    pub node: String,
    pub site: Option<String>,
    /// The protocol that it speaks.
    pub face: String,
    pub role: Role,
    pub stream: Option<String>,
    pub address: String,
    /// RFC 3339.
    pub started_at: String,
    /// Media sent or received.
    pub bytes: u64,
    /// Its token's subject, and the id by which that token is banned. Null if it needed none.
    pub sub: Option<String>,
    pub jti: Option<String>,
    /// Set for an HLS viewer, whose requests may go to any node.
    pub viewer: Option<String>,
    /// Items that it missed by reading too slowly.
    pub skipped: u64,
    /// Null unless it speaks SRT.
    pub link: Option<LinkView>,
    /// Null unless its player sends CMCD.
    pub playback: Option<PlaybackView>,
}

/// What a viewer's player has last reported. A figure that it does not send is null.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct PlaybackView {
    /// Bits per second that it gets through its link.
    pub throughput: Option<u64>,
    /// Bits per second of the rendition that it plays.
    pub bitrate: Option<u64>,
    pub buffer_ms: Option<u32>,
    pub first_picture_ms: Option<u32>,
    pub stalls: u32,
    /// It has stalled within the last minute.
    pub stalling: bool,
}

impl From<&Playback> for PlaybackView {
    fn from(playback: &Playback) -> Self {
        let bits = |kilobits| u64::from(kilobits) * 1000;
        Self {
            throughput: playback.figures.throughput.map(bits),
            bitrate: playback.figures.bitrate.map(bits),
            buffer_ms: playback.figures.buffer,
            first_picture_ms: playback.figures.start_delay,
            stalls: playback.stalls(),
            stalling: playback.is_stalling(std::time::Instant::now()),
        }
    }
}

/// The connection of a session. The counts are of packets, in the direction of the media.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct LinkView {
    /// Null until it has been measured.
    pub round_trip_ms: Option<f64>,
    /// How long a lost packet is waited for, as both ends agreed.
    pub latency_ms: u64,
    /// They did not arrive the first time.
    pub lost: u64,
    pub retransmitted: u64,
    /// They were given up.
    pub dropped: u64,
}

impl From<&LinkQuality> for LinkView {
    fn from(link: &LinkQuality) -> Self {
        Self {
            round_trip_ms: link.round_trip.map(|time| time.as_micros() as f64 / 1000.0),
            latency_ms: link.latency.as_millis() as u64,
            lost: link.lost_packets,
            retransmitted: link.resent_packets,
            dropped: link.dropped_packets,
        }
    }
}

/// One event of the feed. Its `type` is also the name of the server-sent event.
#[derive(Debug, Serialize, ToSchema)]
pub struct EventView {
    /// `stream.live`, `stream.lost`, `stream.ended`, `node.joined`, `node.draining`, `node.left`,
    /// or `resync`: events may have been missed, so read the lists again.
    pub r#type: &'static str,
    pub stream: Option<String>,
    pub node: Option<String>,
    /// RFC 3339.
    pub time: String,
}

/// A field that is left out comes from the next rule that matches.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct RuleView {
    #[schema(read_only)]
    pub name: String,
    /// `api`, or `file` for one from the settings.
    #[schema(read_only)]
    pub origin: String,
    /// The fields that count for none of its streams now, each with the rule that decides it. Left out if there are none.
    #[serde(default, skip_serializing_if = "std::collections::BTreeMap::is_empty")]
    #[schema(read_only)]
    pub overridden_by: std::collections::BTreeMap<String, String>,
    #[serde(flatten)]
    #[schema(value_type = super::RuleFields)]
    pub fields: std::collections::BTreeMap<String, serde_json::Value>,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct RecordingView {
    pub id: String,
    pub stream: String,
    /// RFC 3339, of its first frame.
    pub started_at: String,
    /// RFC 3339, of its last frame so far.
    pub ended_at: String,
    /// The second at which it begins, on the clock of `from` and `to`. It is 0 until its start is deleted.
    #[serde(default)]
    pub offset: f64,
    /// The second at which it ends, on the same clock.
    #[serde(default)]
    pub end_offset: f64,
    /// In seconds, without its breaks.
    pub duration: f64,
    /// What it takes in storage.
    pub bytes: u64,
    /// False while it may still grow.
    pub finished: bool,
    /// A node that is away may hold more of it, or a part is damaged. So its times and its size may be too small.
    #[serde(default)]
    pub partial: bool,
    /// Any node serves this to a play token for the stream.
    pub hls_path: String,
    pub dash_path: String,
    /// The same, as one file. `from` and `to` choose a piece, in seconds or as RFC 3339 times.
    pub mp4_path: String,
}
