//! Starts each server on loopback, with its defaults but for ports, secrets and logs.

use std::{
    fmt, fs,
    net::TcpStream,
    path::{Path, PathBuf},
    process::Command,
};

use serde_json::json;
use weir_testkit::*;

use crate::{
    guards,
    works::{Face, Peer, Work},
};

const RTMP_MODULE: &str = "/usr/lib/nginx/modules/ngx_rtmp_module.so";
const SRS_LOWEST_DELAY: &str = "tcp_nodelay on; min_latency on; play { mw_latency 0; mw_msgs 0; } publish { mr off; }";

pub enum Server {
    Weir,
    /// The viewers are on a second node, which is the one that is measured.
    Relay,
    /// Each viewer has an RS256 token of its own, and there are 10,000 bans.
    Guarded,
    Peer(Peer, PathBuf),
}

pub struct Running {
    pub pid: u32,
    pub play_url: String,
    pub publish_url: String,
    _processes: Box<dyn std::any::Any>,
}

impl fmt::Display for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Weir => "weir",
            Self::Relay => "weir, relayed",
            Self::Guarded => "weir, with tokens and bans",
            Self::Peer(Peer::HlsWebsocketCdn, _) => "hls-websocket-cdn",
            Self::Peer(Peer::Nginx, _) => "nginx",
            Self::Peer(Peer::NginxRtmp, _) => "nginx-rtmp",
            Self::Peer(Peer::MediaMtx, _) => "MediaMTX",
            Self::Peer(Peer::Srs, _) => "SRS, default",
            Self::Peer(Peer::QuickSrs, _) => "SRS, lowest delay",
        })
    }
}

impl Server {
    pub fn checks_tokens(&self) -> bool {
        matches!(self, Self::Weir | Self::Relay | Self::Guarded | Self::Peer(Peer::HlsWebsocketCdn, _))
    }

    pub fn start(&self, work: &Work, certificate: &Certificate, folder: &Path) -> Running {
        let Self::Peer(peer, program) = self else { return self.start_weir(work, certificate, folder) };
        let face = work.face;
        let mut command = Command::new(program);
        let port = free_port();
        command.env_clear().current_dir(folder);
        let (play_url, publish_url) = match peer {
            Peer::HlsWebsocketCdn => hls_websocket_cdn(&mut command, port, (face == Face::Wss).then_some(certificate)),
            Peer::Nginx => nginx(&mut command, port, folder, (face == Face::Https).then_some(certificate)),
            Peer::NginxRtmp => nginx_rtmp(&mut command, port, folder),
            Peer::MediaMtx if face == Face::Llhls => mediamtx_hls(&mut command, port, folder),
            Peer::MediaMtx if face == Face::Srt => mediamtx_srt(&mut command, port, folder),
            Peer::MediaMtx => mediamtx(&mut command, port, folder),
            Peer::Srs => srs(&mut command, port, folder, ""),
            Peer::QuickSrs => srs(&mut command, port, folder, SRS_LOWEST_DELAY),
        };
        let mut process = Process::spawn(&mut command);
        eventually("the peer to listen", || {
            assert!(process.is_running(), "{self} exited");
            TcpStream::connect(("127.0.0.1", port)).is_ok()
        });
        Running { pid: process.pid(), play_url, publish_url, _processes: Box::new(process) }
    }

    fn start_weir(&self, work: &Work, certificate: &Certificate, folder: &Path) -> Running {
        let face = work.face;
        let redis = matches!(self, Self::Relay).then(Redis::start);
        let start = |_| {
            let tls = format!("127.0.0.1:{}", free_port());
            let redis = redis.as_ref().map(Redis::url).unwrap_or_default();
            let files = [("WEIR_TLS_CERT", &*certificate.cert_file), ("WEIR_TLS_KEY", &certificate.key_file)];
            // An empty setting is an unset one.
            let rest = [
                ("WEIR_TLS_LISTEN", &*tls),
                ("WEIR_REDIS_URL", &redis),
                ("WEIR_WORKERS", ""),
                ("WEIR_LIVE_BATCH", work.batch),
            ];
            let variables = [&files[..], &rest].concat();
            let node =
                if let Self::Guarded = self { guards::start(&variables, folder) } else { Node::start(&variables) };
            for number in 0..work.rules {
                node.put_rule(&number.to_string(), json!({"match": format!("other-{number}/*"), "record": true}));
            }
            if work.is_recorded {
                node.put_rule("all", json!({"match": "*", "record": true}));
            }
            let url = match face {
                Face::Wss | Face::Https => format!("wss://{tls}/"),
                Face::Rtmp => format!("rtmp://127.0.0.1:{}/", node.rtmp_port),
                Face::Srt => format!("srt://127.0.0.1:{}", node.srt_port),
                Face::Llhls => format!("http://127.0.0.1:{}/", node.port),
                _ => node.url(),
            };
            (node, url)
        };
        let nodes: Vec<_> = (0..1 + usize::from(redis.is_some())).map(start).collect();
        let (source, source_url) = &nodes[0];
        let (edge, play_url) = &nodes[nodes.len() - 1];
        let publish_url =
            if face == Face::Llhls { &format!("rtmp://127.0.0.1:{}/", source.rtmp_port) } else { source_url };
        let pid = edge.process.pid();
        let play_url = play_url.clone();
        let publish_url = publish_url.clone();
        Running { pid, play_url, publish_url, _processes: Box::new((nodes, redis)) }
    }
}

/// Each of these returns the URL to play from, and the one to publish to.
type Urls = (String, String);

fn hls_websocket_cdn(command: &mut Command, port: u16, certificate: Option<&Certificate>) -> Urls {
    command.envs([("PUSH_SECRET", SECRET), ("PULL_SECRET", SECRET), ("LOG_INFO", "NO"), ("LOG_REQUESTS", "NO")]);
    command.envs([("HTTP_BIND_ADDRESS", "127.0.0.1"), ("TLS_BIND_ADDRESS", "127.0.0.1")]);
    command.env("HTTP_PORT", if certificate.is_some() { free_port() } else { port }.to_string());
    if let Some(certificate) = certificate {
        command.env("TLS_ENABLED", "YES").env("TLS_PORT", port.to_string());
        command.env("TLS_CERTIFICATE", &certificate.cert_file).env("TLS_PRIVATE_KEY", &certificate.key_file);
    }
    let url = format!("{}://127.0.0.1:{port}/", if certificate.is_some() { "wss" } else { "ws" });
    (url.clone(), url)
}

/// As one process, which is the only way that nginx-rtmp shares a stream without copying it between workers.
fn configure_nginx(command: &mut Command, folder: &Path, first: &str, last: &str) {
    let common =
        "daemon off; master_process off; pid pid; worker_rlimit_nofile 8192; events { worker_connections 4096; }";
    fs::write(folder.join("nginx.conf"), [first, common, last].join("\n")).unwrap();
    command.args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(folder);
}

pub fn nginx(command: &mut Command, port: u16, folder: &Path, certificate: Option<&Certificate>) -> Urls {
    let scheme = if certificate.is_some() { "https" } else { "http" };
    // The cipher that weir chooses too.
    let tls = certificate.map_or(String::new(), |Certificate { cert_file, key_file, .. }| {
        format!(
            " ssl http2; ssl_certificate {cert_file}; ssl_certificate_key {key_file}; ssl_protocols TLSv1.3; \
             ssl_conf_command Ciphersuites TLS_AES_128_GCM_SHA256"
        )
    });
    let spill: String =
        ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|name| format!("{name}_temp_path spill; ")).concat();
    let http = format!(
        "http {{ {spill}access_log off; sendfile on; tcp_nopush on; keepalive_requests 1000000; \
         server {{ listen 127.0.0.1:{port}{tls}; root .; }} }}"
    );
    configure_nginx(command, folder, "", &http);
    (format!("{scheme}://127.0.0.1:{port}/{{stream}}/index.m3u8"), format!("file://{}", folder.display()))
}

fn nginx_rtmp(command: &mut Command, port: u16, folder: &Path) -> Urls {
    let module = if Path::new(RTMP_MODULE).exists() { format!("load_module {RTMP_MODULE};") } else { String::new() };
    let rtmp = format!(
        "rtmp {{ access_log off; server {{ listen 127.0.0.1:{port}; chunk_size 4096; application live {{ live on; }} }} }}"
    );
    configure_nginx(command, folder, &module, &rtmp);
    let url = format!("rtmp://127.0.0.1:{port}/live/{{stream}}");
    (url.clone(), url)
}

fn srs(command: &mut Command, port: u16, folder: &Path, vhost: &str) -> Urls {
    let config = format!(
        "listen 127.0.0.1:{port}; max_connections 2000; daemon off; pid srs.pid; srs_log_tank console; srs_log_level error; \
         query_latest_version off; vhost __defaultVhost__ {{ {vhost} }}"
    );
    fs::write(folder.join("srs.conf"), config.replace(';', ";\n")).unwrap();
    command.args(["-c", "srs.conf"]);
    let url = format!("rtmp://127.0.0.1:{port}/live/{{stream}}");
    (url.clone(), url)
}

fn mediamtx(command: &mut Command, port: u16, folder: &Path) -> Urls {
    let config = format!(
        "logLevel: error\nrtsp: no\nrtmp: no\nhls: no\nsrt: no\nwebrtcAddress: 127.0.0.1:{port}\n\
         webrtcLocalUDPAddress: 127.0.0.1:{port}\nwebrtcIPsFromInterfaces: no\nwebrtcAdditionalHosts: [127.0.0.1]\n\
         paths:\n  all_others:\n"
    );
    fs::write(folder.join("mediamtx.yml"), config).unwrap();
    command.arg("mediamtx.yml");
    ["whep", "whip"].map(|face| format!("http://127.0.0.1:{port}/{{stream}}/{face}")).into()
}

/// Its RTMP listener only shows that it is up.
fn mediamtx_srt(command: &mut Command, port: u16, folder: &Path) -> Urls {
    let config = format!(
        "logLevel: error\nrtsp: no\nwebrtc: no\nhls: no\nrtmpAddress: 127.0.0.1:{port}\nsrtAddress: 127.0.0.1:{port}\npaths:\n  all_others:\n"
    );
    fs::write(folder.join("mediamtx.yml"), config).unwrap();
    command.arg("mediamtx.yml");
    let url = format!("srt://127.0.0.1:{port}");
    (url.clone(), url)
}

fn mediamtx_hls(command: &mut Command, port: u16, folder: &Path) -> Urls {
    let rtmp = format!("127.0.0.1:{}", free_port());
    let config = format!(
        "logLevel: error\nrtsp: no\nwebrtc: no\nsrt: no\nrtmpAddress: {rtmp}\nhlsAddress: 127.0.0.1:{port}\npaths:\n  all_others:\n"
    );
    fs::write(folder.join("mediamtx.yml"), config).unwrap();
    command.arg("mediamtx.yml");
    (format!("http://127.0.0.1:{port}/live/{{stream}}/index.m3u8"), format!("rtmp://{rtmp}/live/{{stream}}"))
}
