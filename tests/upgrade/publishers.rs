//! Publishers that send the source in real time, and move on when their node goes. Each returns its count of pictures.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread::sleep,
    time::{Duration, Instant},
};

use weir_testkit::{ffmpeg::*, *};

use super::{nodes::Nodes, source};
use crate::media;

const PICTURES_PER_FRAGMENT: usize = 25;

/// It stays until it is told to go.
pub fn fragments(nodes: &Nodes, stream: &str, is_over: &AtomicBool) -> usize {
    let pieces = media::fragments(&clip("ts", &format!("-i {} -c copy", source().display())));
    let mut at = 0;
    let mut client = nodes.pick(at).1.push(stream);
    let mut sent = 0;
    while !is_over.load(Relaxed) {
        client.put_bytes(&pieces[sent]);
        sent += 1;
        match client.hear_within(seconds(1)) {
            Heard::Nothing => {}
            Heard::Closed(Some(1012)) => {
                let (index, node) = nodes.pick(at + 1);
                at = index;
                client = node.push(stream);
            }
            other => panic!("the publisher heard {other:?}"),
        }
    }
    client.say("CLOSE");
    sent * PICTURES_PER_FRAGMENT
}

/// A new source starts at a keyframe, so it moves at the first one after its node has left the service.
pub fn frames(nodes: &Nodes, stream: &str, is_over: &AtomicBool) -> usize {
    let source = Frames::read(&source(), false);
    let connect = |node: &Node| {
        let mut client = node.publish(&format!("{stream}.raw"));
        client.say(source.codec_data());
        source.frames.iter().filter(|frame| frame.kind == 2).for_each(|init| client.send(&init.message()));
        client
    };
    let mut at = 1;
    let mut client = connect(&nodes.pick(at).1);
    let mut sent = 0;
    let start = Instant::now();
    for frame in source.frames.iter().filter(|frame| frame.kind != 2) {
        sleep(Duration::from_millis(frame.millis as u64).saturating_sub(start.elapsed() + seconds(1)));
        if frame.track == 0 && frame.kind == 1 {
            if is_over.load(Relaxed) {
                break;
            }
            let (index, node) = nodes.pick(at);
            if index != at {
                at = index;
                client = connect(&node);
            }
        }
        client.send(&frame.message());
        sent += usize::from(frame.track == 0);
    }
    client.finish();
    sent
}
