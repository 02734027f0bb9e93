//! Real processes and independent clients for weir's tests. None of weir's own code is used here.

mod application;
mod bucket;
mod certificate;
mod client;
mod clock;
mod control;
pub mod ffmpeg;
mod frames;
mod geoip;
mod lossy_link;
mod node;
mod process;
mod proxy;
mod redis;
pub mod rtc;
mod s3;
mod signaling;
mod signing_key;
mod site;
mod transport;
mod web_server;

use std::{
    fs::File,
    net::{TcpListener, UdpSocket},
    ops::Range,
    sync::Mutex,
    thread::sleep,
    time::{Duration, Instant},
};

pub use application::Application;
pub use bucket::Bucket;
pub use certificate::Certificate;
pub use client::{Client, Heard, Raw, encode, number_of, numbered, sign, token};
pub use clock::Clock;
pub use control::Control;
pub use frames::{Frame, Frames};
pub use geoip::{write_countries, write_places};
pub use lossy_link::LossyLink;
pub use node::{ADMIN_TOKEN, NO_ENCODER, Node, Response, SECRET, channel_key, request, send, weir, weir_at};
pub use process::{Process, run};
pub use proxy::Proxy;
pub use redis::Redis;
pub use rustix::process::Signal;
pub use s3::S3;
pub use signaling::{OFFER, Signaling};
pub use signing_key::{SigningKey, expiring, unix_seconds};
pub use site::{SITE_DELAY, SITE_SECRET, Site};
pub use transport::{Playlist, Transport};
pub use web_server::{Call, WebServer};

/// How long to wait for what should happen at once. Generous, since it only ever delays a failure.
pub const PATIENCE: Duration = Duration::from_secs(20);

pub fn seconds(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

/// A condition often takes several steps, each of which may start an ffmpeg on a slow and busy machine.
#[track_caller]
pub fn eventually(what: &str, condition: impl FnMut() -> bool) {
    within(3 * PATIENCE, what, condition);
}

#[track_caller]
pub fn within(limit: Duration, what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < limit, "waited {limit:?} in vain for: {what}");
        sleep(Duration::from_millis(20));
    }
}

/// A port that stays this process's own, also while its server restarts. It lies below the range
/// that outgoing connections use, and a lock file keeps other test processes off it.
pub fn free_port() -> u16 {
    const PORTS: Range<u16> = 12_000..32_000;
    static LOCKS: Mutex<Vec<File>> = Mutex::new(Vec::new());
    let folder = std::env::temp_dir().join("weir-test-ports");
    std::fs::create_dir_all(&folder).unwrap();
    // Each process starts elsewhere, so that a test does not get the ports that the last one has just left.
    let start = std::process::id() as usize * 101 % PORTS.len();
    for port in PORTS.cycle().skip(start).take(PORTS.len()) {
        let lock = File::create(folder.join(port.to_string())).unwrap();
        let address = ("127.0.0.1", port);
        if lock.try_lock().is_ok() && TcpListener::bind(address).is_ok() && UdpSocket::bind(address).is_ok() {
            LOCKS.lock().unwrap().push(lock);
            return port;
        }
    }
    panic!("no free port");
}

/// An even port whose next is this process's own too, as RTP and RTCP need.
pub fn free_port_pair() -> u16 {
    let mut last = free_port();
    loop {
        let before = std::mem::replace(&mut last, free_port());
        if before.is_multiple_of(2) && last == before + 1 {
            return before;
        }
    }
}

/// For tests that open thousands of sockets.
pub fn raise_descriptor_limit() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
}
