//! The names that nodes and clients exchange.

use std::{borrow::Borrow, fmt, str::FromStr, sync::Arc};

use serde::{Deserialize, Serialize};

/// 32 hexadecimal digits that stand for a text where that is not safe, as in a path. No two texts get the same.
pub fn digest(text: &str) -> String {
    crate::digest::Digest::of(&[text.as_bytes()]).to_string()
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum IdError {
    #[error("the stream id is empty")]
    EmptyStream,
    #[error("the stream id is longer than {} characters", StreamId::MAX_CHARS)]
    LongStream,
    #[error("not a valid {0}")]
    Malformed(&'static str),
}

/// Any text of 1 to 255 characters. Log it with `?`, which escapes control characters.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct StreamId(Arc<str>);

impl StreamId {
    pub const MAX_CHARS: usize = 255;

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The stream whose tracks are this one's renditions. `None` if the name leaves no room for that.
    pub fn ladder(&self) -> Option<Self> {
        self.derived("ladder")
    }

    /// The stream that this is the ladder of.
    pub fn ladder_source(&self) -> Option<Self> {
        self.source_of("ladder")
    }

    /// The rendition for WebRTC viewers who cannot play this stream's video.
    pub fn realtime(&self) -> Option<Self> {
        self.derived("realtime")
    }

    /// The stream that this is that rendition of.
    pub fn realtime_source(&self) -> Option<Self> {
        self.source_of("realtime")
    }

    fn derived(&self, kind: &str) -> Option<Self> {
        format!("hls/{}/{kind}", self.0.replace('%', "%25").replace('/', "%2F")).parse().ok()
    }

    fn source_of(&self, kind: &str) -> Option<Self> {
        let escaped = self.0.strip_prefix("hls/")?.strip_suffix(kind)?.strip_suffix('/')?;
        let source: Self = escaped.replace("%2F", "/").replace("%25", "%").parse().ok()?;
        (source.derived(kind).as_ref() == Some(self)).then_some(source)
    }
}

impl FromStr for StreamId {
    type Err = IdError;

    fn from_str(text: &str) -> Result<Self, IdError> {
        match text.chars().count() {
            0 => Err(IdError::EmptyStream),
            1..=Self::MAX_CHARS => Ok(Self(text.into())),
            _ => Err(IdError::LongStream),
        }
    }
}

impl Borrow<str> for StreamId {
    fn borrow(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for StreamId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// One run of one node. A node that restarts under the same name is a new instance.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Instance(pub u64);

impl fmt::Display for Instance {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl FromStr for Instance {
    type Err = IdError;

    fn from_str(text: &str) -> Result<Self, IdError> {
        u64::from_str_radix(text, 16).map(Self).map_err(|_| IdError::Malformed("node instance"))
    }
}

/// One publisher's turn as a stream's source.
///
/// The source node mints it, so publishing works while the directory is away. It names that node,
/// so no two nodes can mint the same one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Epoch {
    pub micros: u64,
    pub node: Instance,
}

impl Epoch {
    /// Follows the wall clock, but outranks `floor` whatever that clock says.
    pub fn mint(node: Instance, unix_micros: u64, floor: Option<Epoch>) -> Self {
        Self { micros: floor.map_or(0, |floor| floor.micros.saturating_add(1)).max(unix_micros), node }
    }
}

impl fmt::Display for Epoch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.micros, self.node)
    }
}

impl FromStr for Epoch {
    type Err = IdError;

    fn from_str(text: &str) -> Result<Self, IdError> {
        let parse =
            |(micros, node): (&str, &str)| Some(Self { micros: micros.parse().ok()?, node: node.parse().ok()? });
        text.split_once('-').and_then(parse).ok_or(IdError::Malformed("epoch"))
    }
}

/// An item's place in its stream. It is the same on every node, and it only rises.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Position {
    pub epoch: Epoch,
    pub seq: u64,
}

impl Position {
    pub const BEFORE_ALL: Self = Self { epoch: Epoch { micros: 0, node: Instance(0) }, seq: 0 };

    pub fn first(epoch: Epoch) -> Self {
        Self { epoch, seq: 0 }
    }

    pub fn next(self) -> Self {
        Self { seq: self.seq.saturating_add(1), ..self }
    }

    /// How many items lie between `earlier` and this one, as far as the two numbers can tell.
    pub fn gap_since(self, earlier: Self) -> u64 {
        if self.epoch == earlier.epoch { self.seq.saturating_sub(earlier.next().seq) } else { self.seq }
    }
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.epoch, self.seq)
    }
}

impl FromStr for Position {
    type Err = IdError;

    fn from_str(text: &str) -> Result<Self, IdError> {
        let parse = |(epoch, seq): (&str, &str)| Some(Self { epoch: epoch.parse().ok()?, seq: seq.parse().ok()? });
        text.rsplit_once('-').and_then(parse).ok_or(IdError::Malformed("position"))
    }
}

macro_rules! serialised_as_text {
    ($($name:ty),*) => {$(
        impl TryFrom<String> for $name {
            type Error = IdError;

            fn try_from(text: String) -> Result<Self, IdError> {
                text.parse()
            }
        }
    )*};
}
serialised_as_text!(StreamId, Instance, Epoch);

impl From<Instance> for String {
    fn from(instance: Instance) -> Self {
        instance.to_string()
    }
}

impl From<Epoch> for String {
    fn from(epoch: Epoch) -> Self {
        epoch.to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stream_id_is_measured_in_characters() {
        assert!("🎥".repeat(255).parse::<StreamId>().is_ok());
        assert_eq!("x".repeat(256).parse::<StreamId>(), Err(IdError::LongStream));
        assert_eq!("".parse::<StreamId>(), Err(IdError::EmptyStream));
    }

    #[test]
    fn an_epoch_rises_even_on_a_slow_clock() {
        let earlier = Epoch::mint(Instance(9), 500, None);
        assert!(Epoch::mint(Instance(1), 100, Some(earlier)) > earlier);
        assert_eq!(Epoch::mint(Instance(1), 900, Some(earlier)).micros, 900);
    }

    #[test]
    fn positions_survive_their_text_form() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..500 {
            let epoch = Epoch { micros: rng.u64(..), node: Instance(rng.u64(..)) };
            let position = Position { epoch, seq: rng.u64(..) };
            assert_eq!(position.to_string().parse(), Ok(position));
        }
    }
}
