//! HLS players. Each file comes from any node, as it would behind a load balancer.

use std::{
    io::{Read, Write},
    net::TcpStream,
    thread::sleep,
};

use memchr::memmem;
use weir_protocol::conformance;
use weir_testkit::*;

use super::viewers::Visit;

impl Visit<'_> {
    pub fn playlist_path(&self, name: &str) -> String {
        format!("/hls/{}/{name}.m3u8?tkn={}", self.stream, self.token())
    }

    pub fn classic(&mut self) {
        let master = self.playlist(&self.playlist_path("master"));
        self.segments(&master.paths[0]);
    }

    pub fn segments(&mut self, path: &str) {
        let (mut next, mut before) = (None, None);
        while self.goes_on() {
            let playlist = self.playlist(path);
            let [was, is] = [before.as_ref().unwrap_or(&playlist.text), &playlist.text]
                .map(|text| conformance::playlist::Playlist::read(&conformance::playlist::lines(text).unwrap()));
            assert_eq!(conformance::rules::of_change(&was, &is), [], "{before:?} became {}", playlist.text);
            before = Some(playlist.text.clone());
            let first = playlist.numbers("#EXT-X-MEDIA-SEQUENCE")[0] as u64;
            let next = next.get_or_insert(first);
            // A player that the playlist has left behind starts again.
            let Some(known) = next.checked_sub(first) else { return };
            for path in playlist.paths.iter().skip(known as usize) {
                self.download(path);
                *next += 1;
            }
            sleep(seconds(1));
        }
    }

    /// Follows the parts of the video and of the sound, and waits on the video's hint.
    pub fn low_latency(&mut self) {
        let master = self.playlist(&self.playlist_path("llhls"));
        let tracks = master.uris("#EXT-X-MEDIA:").into_iter().take(1).chain([master.paths[0].clone()]);
        let mut tracks: Vec<_> = tracks.map(|path| (path, None::<String>)).collect();
        while self.goes_on() {
            let mut hints = Vec::new();
            for (path, last) in &mut tracks {
                let playlist = self.playlist(path);
                let parts = playlist.uris("#EXT-X-PART:");
                // The same for a part that is no longer listed.
                let known = last.as_ref().map_or(0, |last| parts.iter().position(|part| part == last).unwrap() + 1);
                parts[known..].iter().for_each(|part| self.download(part));
                *last = parts.last().cloned();
                hints = playlist.uris("#EXT-X-PRELOAD-HINT");
            }
            _ = self.get(self.node, &hints[0]);
        }
    }

    fn playlist(&self, path: &str) -> Playlist {
        Playlist::parse(path, String::from_utf8(self.get(self.node, path).unwrap()).unwrap())
    }

    fn download(&mut self, path: &str) {
        let node = self.pick_node();
        self.received.push(self.get(node, path).unwrap());
    }

    /// Unless the status is 200, the error is what the node said.
    fn get(&self, node: usize, path: &str) -> Result<Vec<u8>, String> {
        if !self.is_tls {
            let got = request("GET", self.port(node), path, &[]);
            return if got.status == 200 { Ok(got.bytes) } else { Err(got.body) };
        }
        let socket = TcpStream::connect(("127.0.0.1", self.port(node))).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).and(socket.set_nodelay(true)).unwrap();
        let mut socket = self.soak.cluster.certificate.connect(socket);
        socket.write_all(format!("GET {path} HTTP/1.1\r\nhost: node\r\nconnection: close\r\n\r\n").as_bytes()).unwrap();
        // This fails unless the node ends TLS properly, so a body is never cut short.
        let mut response = Vec::new();
        socket.read_to_end(&mut response).unwrap();
        let body = response.split_off(memmem::find(&response, b"\r\n\r\n").unwrap() + 4);
        if response.starts_with(b"HTTP/1.1 200") { Ok(body) } else { Err(String::from_utf8_lossy(&body).into()) }
    }
}
