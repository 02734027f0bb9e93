use std::{collections::BTreeMap, env, net::TcpStream, path::Path, process::Command};

use serde_json::Value;

use crate::{Certificate, Client, PATIENCE, Process, Redis, eventually, free_port};

pub const SECRET: &str = "the secret of the tests";
/// For a test of where work goes, or of a node that cannot do it.
pub const NO_ENCODER: (&str, &str) = ("WEIR_ENCODER_CAPACITY", "off");
pub const ADMIN_TOKEN: &str = "the-admin-token-of-the-tests";

/// The binary that Cargo built for this test, with an empty environment but for the secrets.
pub fn weir() -> Command {
    weir_at(&env::current_exe().unwrap().parent().unwrap().with_file_name("weir"))
}

/// The same for another build of it.
pub fn weir_at(program: &Path) -> Command {
    let mut command = Command::new(program);
    command.env_clear().env("WEIR_SECRET", SECRET).env("WEIR_ADMIN_TOKEN", ADMIN_TOKEN);
    command
}

pub fn channel_key(channel: &str) -> String {
    crate::run(weir().args(["token", "key", channel])).trim().into()
}

pub struct Node {
    pub id: String,
    pub port: u16,
    pub admin_port: u16,
    pub rtmp_port: u16,
    pub srt_port: u16,
    pub process: Process,
    pub data: tempfile::TempDir,
    command: Command,
}

impl Node {
    pub fn start(variables: &[(&str, &str)]) -> Self {
        Self::start_on(free_port(), variables)
    }

    pub fn start_on(port: u16, variables: &[(&str, &str)]) -> Self {
        let srt_port = free_port();
        let mut command = weir();
        command.env("WEIR_SRT_LISTEN", format!("127.0.0.1:{srt_port}"));
        Self { srt_port, ..Self::start_command(command, port, variables) }
    }

    /// With a TLS listener too.
    pub fn start_tls(certificate: &Certificate, tls_port: u16, variables: &[(&str, &str)]) -> Self {
        let tls = [
            ("WEIR_TLS_LISTEN", &*format!("127.0.0.1:{tls_port}")),
            ("WEIR_TLS_CERT", &certificate.cert_file),
            ("WEIR_TLS_KEY", &certificate.key_file),
        ];
        Self::start(&[&tls, variables].concat())
    }

    /// With the RTSP server, which is off by default.
    pub fn start_rtsp(variables: &[(&str, &str)]) -> Self {
        Self::start(&[&[("WEIR_RTSP_LISTEN", &*format!("127.0.0.1:{}", crate::free_port_pair()))], variables].concat())
    }

    /// `command` runs weir with the arguments that are added to it.
    pub fn start_command(mut command: Command, port: u16, variables: &[(&str, &str)]) -> Self {
        let id = format!("node-{port}");
        let admin_port = free_port();
        command
            .arg("serve")
            .env("WEIR_NODE_ID", &id)
            .env("WEIR_WORKERS", "2")
            .env("WEIR_RTC_LISTEN", format!("127.0.0.1:{port}"));
        command
            .env("WEIR_LISTEN", format!("127.0.0.1:{port}"))
            .env("WEIR_ADMIN_LISTEN", format!("127.0.0.1:{admin_port}"));
        let rtmp_port = free_port();
        let data = tempfile::tempdir().unwrap();
        command.env("WEIR_RTMP_LISTEN", format!("127.0.0.1:{rtmp_port}")).env("WEIR_DATA_DIR", data.path());
        command.envs(variables.iter().copied());
        Self { rtmp_port, data, ..Self::adopt(command, id, port, admin_port) }
    }

    /// Runs a command that is complete, and will listen on these ports.
    pub fn adopt(mut command: Command, id: String, port: u16, admin_port: u16) -> Self {
        let mut node = Self {
            id,
            port,
            admin_port,
            rtmp_port: 0,
            srt_port: 0,
            data: tempfile::tempdir().unwrap(),
            process: Process::spawn(&mut command),
            command,
        };
        node.await_ready();
        node
    }

    /// Nodes on one Redis that all know each other.
    pub fn cluster<const N: usize>(redis: &Redis, variables: &[(&str, &str)]) -> [Self; N] {
        let url = redis.url();
        [(); N].map(|()| Self::start(&[&[("WEIR_REDIS_URL", url.as_str())], variables].concat()))
    }

    pub fn restart(&mut self) {
        self.process.kill();
        self.process = Process::spawn(&mut self.command);
        self.await_ready();
    }

    /// Restarts it as another build, with the same settings.
    pub fn restart_as(&mut self, program: &Path) {
        self.set_program(program);
        self.restart();
    }

    pub fn restart_as_today(&mut self) {
        self.set_program(weir().get_program().as_ref());
        self.restart();
    }

    /// For its next start.
    pub fn set_variable(&mut self, name: &str, value: &str) {
        self.command.env(name, value);
    }

    fn set_program(&mut self, program: &Path) {
        let mut command = Command::new(program);
        let variables = self.command.get_envs().filter_map(|(name, value)| Some((name, value?)));
        command.args(self.command.get_args()).env_clear().envs(variables);
        self.command = command;
    }

    pub fn url(&self) -> String {
        format!("ws://127.0.0.1:{}/", self.port)
    }

    /// With the channel's own key.
    pub fn rtmp_url(&self, channel: &str) -> String {
        format!("rtmp://127.0.0.1:{}/{channel}/{}", self.rtmp_port, channel_key(channel))
    }

    pub fn rtmp_play_url(&self, stream: &str) -> String {
        format!("rtmp://127.0.0.1:{}/{stream}/{}", self.rtmp_port, crate::token(SECRET, "PULL", stream))
    }

    /// `action` is `publish` or `read`. The URL has a token for that.
    pub fn srt_url(&self, action: &str, stream: &str) -> String {
        let token = crate::token(SECRET, if action == "publish" { "PUSH" } else { "PULL" }, stream);
        format!("srt://127.0.0.1:{}?streamid={action}:{stream}:{token}", self.srt_port)
    }

    /// `action` is `PUSH` or `PULL`. The URL has a token for that.
    pub fn rtsp_url(&self, action: &str, stream: &str) -> String {
        format!("rtsp://{}/{stream}?tkn={}", self.rtsp_address(), crate::token(SECRET, action, stream))
    }

    pub fn rtsp_address(&self) -> &str {
        let (_, address) = self.command.get_envs().find(|(name, _)| *name == "WEIR_RTSP_LISTEN").expect("RTSP is off");
        address.unwrap().to_str().unwrap()
    }

    pub fn connect(&self) -> Client {
        Client::connect(self.port).unwrap()
    }

    #[track_caller]
    pub fn push(&self, stream: &str) -> Client {
        self.connect().begin("PUSH", stream, "")
    }

    #[track_caller]
    pub fn pull(&self, stream: &str) -> Client {
        self.connect().begin("PULL", stream, "")
    }

    pub fn admin(&self, method: &str, path: &str) -> Response {
        request(method, self.admin_port, path, &[("authorization", &format!("Bearer {ADMIN_TOKEN}"))])
    }

    pub fn post(&self, path: &str, body: &Value) -> Response {
        let headers = [("authorization", &*format!("Bearer {ADMIN_TOKEN}")), ("content-type", "application/json")];
        send("POST", self.admin_port, &format!("/api/v1/{path}"), &headers, &body.to_string())
    }

    pub fn try_put_rule(&self, name: &str, rule: &Value) -> Response {
        let headers = [("authorization", &*format!("Bearer {ADMIN_TOKEN}"))];
        send("PUT", self.admin_port, &format!("/api/v1/rules/{name}"), &headers, &rule.to_string())
    }

    #[track_caller]
    pub fn put_rule(&self, name: &str, rule: Value) {
        let response = self.try_put_rule(name, &rule);
        assert_eq!(response.status, 200, "{}", response.body);
    }

    #[track_caller]
    pub fn api(&self, path: &str) -> Value {
        let response = self.admin("GET", &format!("/api/v1/{path}"));
        assert_eq!(response.status, 200, "{}", response.body);
        response.json()
    }

    #[track_caller]
    pub fn items(&self, path: &str) -> Vec<Value> {
        self.api(path)["items"].as_array().unwrap().clone()
    }

    /// `name` includes its labels.
    #[track_caller]
    pub fn metric(&self, name: &str) -> u64 {
        self.admin("GET", "/metrics").metric(name).expect(name)
    }

    fn await_ready(&mut self) {
        eventually("the node to listen", || {
            assert!(self.process.is_running(), "the node exited");
            TcpStream::connect(("127.0.0.1", self.admin_port)).is_ok()
        });
        eventually("the node to be ready, or to miss Redis", || {
            request("GET", self.admin_port, "/readyz", &[]).status == 200
                || self.process.output().contains("takes no clients until it has reached Redis")
        });
    }
}

pub struct Response {
    /// After any redirects.
    pub path: String,
    pub status: u16,
    pub headers: BTreeMap<String, String>,
    pub body: String,
    pub bytes: Vec<u8>,
}

impl Response {
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap()
    }

    pub fn metric(&self, name: &str) -> Option<u64> {
        self.body
            .lines()
            .find_map(|line| line.strip_prefix(&format!("weir_{name} ")))
            .map(|value| value.parse().unwrap())
    }
}

pub fn request(method: &str, port: u16, path: &str, headers: &[(&str, &str)]) -> Response {
    send(method, port, path, headers, "")
}

pub fn send(method: &str, port: u16, path: &str, headers: &[(&str, &str)], body: &str) -> Response {
    let config = ureq::Agent::config_builder().http_status_as_error(false).proxy(None).timeout_global(Some(PATIENCE));
    let request = ureq::http::Request::builder().method(method).uri(format!("http://127.0.0.1:{port}{path}"));
    let request = headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
    let agent = config.build().new_agent();
    let mut response =
        if body.is_empty() { agent.run(request.body(()).unwrap()) } else { agent.run(request.body(body).unwrap()) }
            .unwrap();
    let headers =
        response.headers().iter().map(|(name, value)| (name.to_string(), value.to_str().unwrap().into())).collect();
    let bytes = response.body_mut().read_to_vec().unwrap();
    let path = ureq::ResponseExt::get_uri(&response).path_and_query().unwrap().to_string();
    Response { path, status: response.status().as_u16(), headers, body: String::from_utf8_lossy(&bytes).into(), bytes }
}
