//! RTP as a stream's shape: a publisher's packets, without what belongs to one connection.

mod batch;
mod clock;
mod depacketizer;
mod joiner;
mod keyframe;
mod packetizer;
mod payload;
pub mod session;

pub use batch::{Batch, BatchError, BatchWriter, Layers, Packet};
pub use clock::Clock;
pub use depacketizer::Depacketizer;
pub(crate) use depacketizer::track_of;
pub use packetizer::{MAX_BATCH_PACKETS, Packetizer, needs_transcoding};
pub use payload::vp8_data;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Audio,
    Video,
}

impl Kind {
    pub const BOTH: [Self; 2] = [Self::Audio, Self::Video];

    /// Ticks per second: Opus always counts at 48 kHz, and video at 90 kHz.
    pub fn clock_rate(self) -> u32 {
        match self {
            Self::Audio => 48_000,
            Self::Video => 90_000,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Codec {
    Opus,
    Vp8,
    Vp9 {
        profile: u8,
    },
    Av1 {
        profile: u8,
    },
    /// The profile, its constraints and the level, as in `profile-level-id`.
    H264 {
        profile: [u8; 3],
    },
    H265 {
        profile: u8,
    },
}

impl Codec {
    pub fn kind(self) -> Kind {
        if self == Self::Opus { Kind::Audio } else { Kind::Video }
    }

    /// As SDP writes it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Opus => "opus",
            Self::Vp8 => "VP8",
            Self::Vp9 { .. } => "VP9",
            Self::Av1 { .. } => "AV1",
            Self::H264 { .. } => "H264",
            Self::H265 { .. } => "H265",
        }
    }

    /// Whether a receiver that agreed to `self` can be sent `source`. H.264 decoders take more
    /// profiles than they list, and every encoder's claim differs a little, so those need not match.
    pub fn accepts(self, source: Self) -> bool {
        self == source || matches!((self, source), (Self::H264 { .. }, Self::H264 { .. }))
    }
}

impl From<Codec> for crate::Codec {
    fn from(codec: Codec) -> Self {
        match codec {
            Codec::Opus => Self::Opus,
            Codec::Vp8 => Self::Vp8,
            Codec::Vp9 { .. } => Self::Vp9,
            Codec::Av1 { .. } => Self::Av1,
            Codec::H264 { .. } => Self::H264,
            Codec::H265 { .. } => Self::H265,
        }
    }
}

/// What a source sends: at most one track of each kind. Its video may come in several [`Layers`].
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Tracks {
    pub audio: Option<Codec>,
    pub video: Option<Codec>,
}

impl Tracks {
    pub fn codecs(self) -> impl Iterator<Item = Codec> {
        self.audio.into_iter().chain(self.video)
    }

    pub fn of(self, kind: Kind) -> Option<Codec> {
        self.codecs().find(|codec| codec.kind() == kind)
    }

    pub fn set(&mut self, codec: Codec) {
        *(if codec.kind() == Kind::Audio { &mut self.audio } else { &mut self.video }) = Some(codec);
    }
}

/// One moment on both the publisher's wall clock and a track's clock. It is what keeps tracks in sync.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct SyncPoint {
    /// Seconds since 1900, with 32 bits of fraction.
    pub ntp: u64,
    pub timestamp: u32,
}

impl SyncPoint {
    /// The same line, at another timestamp.
    pub fn at(self, timestamp: u32, kind: Kind) -> Self {
        let ticks = i64::from(timestamp.wrapping_sub(self.timestamp) as i32);
        Self { ntp: self.ntp.wrapping_add_signed((ticks << 32) / i64::from(kind.clock_rate())), timestamp }
    }
}

#[cfg(test)]
mod tests;
