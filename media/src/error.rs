use std::io;

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum MediaError {
    #[error("the media ends in the middle of a header")]
    Truncated,
    #[error("the media is not {0}")]
    NotA(&'static str),
    #[error("the media is broken: {0}")]
    Broken(&'static str),
    #[error("the media has a frame or a header of more than 32 MiB")]
    TooLarge,
    #[error("track {0} has no known codec; send codec_data first")]
    UnknownTrack(u8),
    #[error("the media has more than 16 tracks")]
    TooManyTracks,
    /// Each track is left out, for these reasons.
    #[error("{0}")]
    Unplayable(String),
    #[error("the file cannot be read: {0}")]
    Io(io::ErrorKind),
}

impl From<bytes::TryGetError> for MediaError {
    fn from(_: bytes::TryGetError) -> Self {
        Self::Truncated
    }
}

impl From<io::Error> for MediaError {
    fn from(error: io::Error) -> Self {
        Self::Io(error.kind())
    }
}
