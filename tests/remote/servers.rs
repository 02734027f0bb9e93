//! The other servers, on loopback.

use std::{fs, net::TcpStream, process::Command};

use tempfile::TempDir;
use weir_testkit::*;

use super::HIDDEN;

pub struct Server {
    pub process: Process,
    pub folder: TempDir,
    command: Command,
    ports: Vec<u16>,
}

impl Server {
    fn start(mut command: Command, config: (&str, String), ports: Vec<u16>) -> Self {
        let folder = TempDir::new().unwrap();
        fs::write(folder.path().join(config.0), config.1).unwrap();
        let server = Self { process: Process::spawn(command.current_dir(folder.path())), folder, command, ports };
        server.await_ports();
        server
    }

    /// After its process was killed.
    pub fn start_again(&mut self) {
        self.process = Process::spawn(&mut self.command);
        self.await_ports();
    }

    fn await_ports(&self) {
        eventually("the server to listen", || {
            self.ports.iter().all(|port| TcpStream::connect(("127.0.0.1", *port)).is_ok())
        });
    }
}

/// Whoever reads from it needs a password, and over SRT a passphrase.
pub struct MediaMtx {
    pub server: Server,
    pub certificate: Certificate,
    pub rtsp: u16,
    pub rtmp: u16,
    pub rtmps: u16,
    pub hls: u16,
    pub srt: u16,
}

impl MediaMtx {
    pub fn start() -> Self {
        let certificate = Certificate::issue();
        let Certificate { cert_file, key_file, .. } = &certificate;
        let [rtsp, rtmp, rtmps, hls, srt] = [(); 5].map(|()| free_port());
        let rtp = free_port_pair();
        let rtcp = rtp + 1;
        let config = format!(
            "logLevel: warn\nwebrtc: no\nrtspTransports: [udp, tcp]\nrtspAuthMethods: [digest]\n\
             rtspAddress: 127.0.0.1:{rtsp}\nrtpAddress: 127.0.0.1:{rtp}\nrtcpAddress: 127.0.0.1:{rtcp}\n\
             rtmpAddress: 127.0.0.1:{rtmp}\nrtmpsAddress: 127.0.0.1:{rtmps}\nrtmpEncryption: optional\n\
             rtmpServerKey: {key_file}\nrtmpServerCert: {cert_file}\n\
             hlsAddress: 127.0.0.1:{hls}\nsrtAddress: 127.0.0.1:{srt}\n\
             authInternalUsers:\n\
             - {{user: any, permissions: [{{action: publish}}]}}\n\
             - {{user: me, pass: '{HIDDEN}@1', permissions: [{{action: read}}]}}\n\
             paths:\n  all_others:\n    srtReadPassphrase: {HIDDEN}-to-read\n    srtPublishPassphrase: {HIDDEN}-to-publish\n"
        );
        let mut command = Command::new("mediamtx");
        command.arg("mediamtx.yml");
        let server = Server::start(command, ("mediamtx.yml", config), vec![rtsp, rtmp, rtmps, hls]);
        Self { server, certificate, rtsp, rtmp, rtmps, hls, srt }
    }

    pub fn read_url(&self, scheme: &str, path: &str) -> String {
        let password = format!("{HIDDEN}%401");
        match scheme {
            "rtmp" => format!("rtmp://127.0.0.1:{}/{path}?user=me&pass={password}", self.rtmp),
            "rtmps" => format!("rtmps://localhost:{}/{path}?user=me&pass={password}", self.rtmps),
            "http" => format!("http://me:{password}@127.0.0.1:{}/{path}/index.m3u8", self.hls),
            "srt" => {
                format!("srt://127.0.0.1:{}?streamid=read:{path}:me:{password}&passphrase={HIDDEN}-to-read", self.srt)
            }
            _ => format!("{scheme}://me:{password}@127.0.0.1:{}/{path}", self.rtsp),
        }
    }
}

/// Its application `live` takes any stream, and writes HLS of it. It serves its folder over HTTP.
pub struct Nginx {
    pub server: Server,
    pub rtmp: u16,
    pub http: u16,
}

impl Nginx {
    pub fn start() -> Self {
        let [rtmp, http] = [(); 2].map(|()| free_port());
        let spill: String = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|name| format!("{name}_temp_path spill; "))
            .concat();
        let config = format!(
            "load_module /usr/lib/nginx/modules/ngx_rtmp_module.so; daemon off; master_process off; pid pid; events {{}}
             rtmp {{ access_log off; server {{ listen 127.0.0.1:{rtmp};
               application live {{ live on; hls on; hls_path hls; hls_fragment 1s; hls_playlist_length 6s; }} }} }}
             http {{ {spill}access_log off; server {{ listen 127.0.0.1:{http}; root .;
               location /loop {{ return 302 /loop?key={HIDDEN}; }}
               location /local {{ return 302 file:///index.m3u8; }}
               location /moved {{ return 302 /sealed/index.m3u8; }} }} }}"
        );
        let mut command = Command::new("nginx");
        command.args("-e stderr -c nginx.conf -p .".split(' '));
        Self { server: Server::start(command, ("nginx.conf", config), vec![rtmp, http]), rtmp, http }
    }

    pub fn rtmp_url(&self, stream: &str) -> String {
        format!("rtmp://127.0.0.1:{}/live/{stream}", self.rtmp)
    }
}
