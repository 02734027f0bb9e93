//! Sites that are 80 ms apart, each with a Redis of its own.

mod access;
mod audience;
mod faces;
mod links;
mod partition;
mod route;
mod streams;

use weir_testkit::*;

/// Returns once `node` has heard of the stream's source, which takes a moment from another site.
#[track_caller]
fn await_stream(node: &Node, stream: &str) {
    let path = format!("/api/v1/health/{stream}");
    eventually("the stream to be known", || ![404, 503].contains(&node.admin("GET", &path).status));
}

/// What a new viewer of a stream that is not there is closed with.
fn miss(node: &Node, stream: &str) -> Option<u16> {
    let mut viewer = node.pull(stream);
    loop {
        if let Heard::Closed(code) = viewer.hear() {
            return code;
        }
    }
}
