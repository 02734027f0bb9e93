//! How a face wants to read a stream.

use weir_media::{Sounds, Track};
use weir_protocol::{fragments::Edge, fragments::RelayRequest};

use crate::feed::{Form, Start};

#[derive(Debug, Clone, Copy)]
pub struct SubscribeOptions {
    /// Another node gets the source's own items, whatever this says.
    pub form: Form,
    pub start: Start,
    /// For a face that carries one video track, from the last keyframe on. It says why the face cannot carry a track,
    /// if it cannot.
    pub track_filter: Option<fn(&Track) -> Option<&'static str>>,
    /// Which sounds pass the `track_filter`. A language that the stream lacks at the start is an error.
    pub sounds: Sounds,
    /// A frame may wait for the next few, so that they take one write. A `track_filter` implies it.
    pub takes_batches: bool,
    /// If the stream is not live, play the stored file of its name.
    pub or_file: bool,
    /// Play the stored file even if a stream of its name is live.
    pub only_file: bool,
    /// The viewer's socket can take `sendfile`.
    pub zero_copy: bool,
    /// Only while the source is on this node.
    pub only_source: bool,
    /// Set if the viewer is a node with this one as its fixed upstream.
    pub edge: Option<Edge>,
    /// It counts only with the grant of a node of this cluster.
    pub relay: Option<RelayRequest>,
}

impl SubscribeOptions {
    /// From the newest item.
    pub fn new(form: Form) -> Self {
        Self {
            form,
            start: Start::NEWEST,
            track_filter: None,
            sounds: Sounds::First,
            takes_batches: false,
            or_file: false,
            only_file: false,
            zero_copy: false,
            only_source: false,
            edge: None,
            relay: None,
        }
    }
}
