//! One playlist or one segment, asked for as fast as it comes, from weir with a token and from nginx as a file.

use std::{fs, net::TcpStream, path::Path, process::Command};

use weir::cpu_seconds;
use weir_testkit::*;

use crate::{
    measure::{leads, spread},
    servers,
};

pub const NAME: &str = "HLS requests";
const HEAD: &str = "| Request | Over | weir, CPU µs | nginx, CPU µs | weir's lead |\n|---|---|--:|--:|--:|\n";
const SEGMENT_BYTES: usize = 750_000;
const SEGMENTS: u64 = 30;
/// The name, the scheme, and h2load's flag.
const PROTOCOLS: [(&str, &str, &str); 3] =
    [("HTTP", "http", "--h1"), ("HTTPS", "https", "--h1"), ("HTTP/2", "https", "--npn-list=h2")];

/// The server's CPU microseconds for each request.
fn turn(pid: u32, url: &str, flag: &str) -> f64 {
    let before = cpu_seconds(pid).unwrap();
    let report = run(Command::new("h2load").args(["--clients=100", "--duration=3", flag, url]));
    let cpu = cpu_seconds(pid).unwrap() - before;
    let statuses = report.lines().find_map(|line| line.strip_prefix("status codes: ")).unwrap();
    let served = statuses.strip_suffix(" 2xx, 0 3xx, 0 4xx, 0 5xx").expect(&report);
    cpu * 1e6 / served.parse::<f64>().unwrap()
}

pub fn table(nginx: &Path, turns: u8) -> String {
    let certificate = Certificate::issue();
    let tls_port = free_port();
    let node = Node::start_tls(&certificate, tls_port, &[("WEIR_WORKERS", "")]);
    let mut table = format!("\n{HEAD}");
    for (protocol, scheme, flag) in PROTOCOLS {
        let stream = format!("show-{scheme}-{}", flag.len());
        let mut publisher = node.push(&stream);
        (0..SEGMENTS).for_each(|number| publisher.put_bytes(&numbered(number, SEGMENT_BYTES)));
        eventually("the whole playlist", || node.playlist(&stream).paths.len() as u64 == SEGMENTS);
        let playlist = node.playlist(&stream);

        let folder = tempfile::tempdir().unwrap();
        let port = free_port();
        let mut command = Command::new(nginx);
        servers::nginx(&mut command, port, folder.path(), (scheme == "https").then_some(&certificate));
        let peer = Process::spawn(&mut command);
        eventually("nginx to listen", || TcpStream::connect(("127.0.0.1", port)).is_ok());

        for (request, path) in [("Playlist", &playlist.path), ("Segment", playlist.paths.last().unwrap())] {
            fs::write(folder.path().join(request), node.get(path).bytes).unwrap();
            let own_url =
                format!("{scheme}://127.0.0.1:{}{path}", if scheme == "https" { tls_port } else { node.port });
            let peer_url = format!("{scheme}://127.0.0.1:{port}/{request}");
            let both = |_| {
                publisher.say("H");
                (turn(node.process.pid(), &own_url, flag), turn(peer.pid(), &peer_url, flag))
            };
            let (own, other): (Vec<_>, Vec<_>) = (0..turns).map(both).unzip();
            let lead = leads(spread(other.iter().zip(&own).map(|(other, own)| other / own)));
            let [own, other] = [own, other].map(|turns| spread(turns)[1]);
            table += &format!("| {request} | {protocol} | {own:.1} | {other:.1} | {lead} |\n");
        }
    }
    table + "\n"
}
