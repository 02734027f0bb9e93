use std::{fs, net::TcpStream, process::Command};

use redis::FromRedisValue;
use tempfile::TempDir;

use crate::{Process, eventually, free_port, seconds};

pub struct Redis {
    pub port: u16,
    pub process: Process,
    command: Command,
    _folder: TempDir,
}

impl Redis {
    pub fn start() -> Self {
        Self::start_with("redis-server", "", &[])
    }

    /// `config` holds lines of redis.conf. Nothing is saved, so a restart comes back empty.
    pub fn start_with(program: &str, config: &str, arguments: &[&str]) -> Self {
        let port = free_port();
        let folder = TempDir::new().unwrap();
        let file = folder.path().join("redis.conf");
        fs::write(&file, format!("port {port}\nbind 127.0.0.1\nsave \"\"\n{config}\n")).unwrap();
        let mut command = Command::new(program);
        command.arg(file).args(arguments).current_dir(&folder);
        let redis = Self { port, process: Process::spawn(&mut command), command, _folder: folder };
        redis.await_port();
        redis
    }

    /// Three masters that share the slots.
    pub fn cluster() -> Vec<Self> {
        let config = || format!("cluster-enabled yes\ncluster-port {}", free_port());
        let members: Vec<_> = (0..3).map(|_| Self::start_with("redis-server", &config(), &[])).collect();
        let addresses = members.iter().map(Self::address);
        crate::run(Command::new("redis-cli").args(["--cluster", "create"]).args(addresses).arg("--cluster-yes"));
        let is_up = |member: &Self| member.query::<String>(&["CLUSTER", "INFO"]).contains("cluster_state:ok");
        eventually("the Redis Cluster to form", || members.iter().all(is_up));
        members
    }

    pub fn restart(&mut self) {
        self.process.kill();
        self.process = Process::spawn(&mut self.command);
        self.await_port();
    }

    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port)
    }

    pub fn url(&self) -> String {
        format!("redis://{}", self.address())
    }

    pub fn query<T: FromRedisValue>(&self, words: &[&str]) -> T {
        let mut connection = redis::Client::open(self.url()).unwrap().get_connection_with_timeout(seconds(5)).unwrap();
        redis::cmd(words[0]).arg(&words[1..]).query(&mut connection).unwrap()
    }

    /// How often a command has run, from clients or from scripts.
    pub fn calls(&self, command: &str) -> u64 {
        let stats: String = self.query(&["INFO", "commandstats"]);
        let count = stats.split_once(&format!("cmdstat_{command}:calls=")).and_then(|(_, rest)| rest.split(',').next());
        count.map_or(0, |count| count.parse().unwrap())
    }

    /// Every command so far, those inside scripts too.
    pub fn commands(&self) -> u64 {
        let stats: String = self.query(&["INFO", "stats"]);
        stats.lines().find_map(|line| line.strip_prefix("total_commands_processed:")).unwrap().parse().unwrap()
    }

    fn await_port(&self) {
        eventually("Redis to listen", || TcpStream::connect(self.address()).is_ok());
    }
}
