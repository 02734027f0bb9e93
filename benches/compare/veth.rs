//! A second network for the load, behind a veth pair with the MTU and the offloads of a network card.

use std::{fs, process::Command};

use weir_testkit::*;

/// The servers stay on 127.0.0.1. The far side has no loopback, so it reaches that address over the pair.
const NEAR: &str = "ip link add near mtu 1500 type veth peer name far mtu 1500 netns $FAR
    ip address add 192.0.2.1/24 dev near
    ip link set near up
    echo 1 >/proc/sys/net/ipv4/conf/near/route_localnet";
const FAR: &str = "ip address add 192.0.2.2/24 dev far
    ip link set far up
    echo 1 >/proc/sys/net/ipv4/conf/far/route_localnet
    ip route add 127.0.0.0/8 via 192.0.2.1";

pub struct Veth {
    /// The far network lasts as long as this process.
    holder: Process,
}

impl Veth {
    pub fn new() -> Self {
        let links = run(Command::new("ip").args(["-oneline", "link"]));
        assert_eq!(links.lines().count(), 1, "run this through scripts/benchmark, which gives it a network of its own");
        let holder = Process::spawn(Command::new("unshare").args(["--net", "sleep", "infinity"]));
        let network = |process: &str| fs::read_link(format!("/proc/{process}/ns/net")).unwrap();
        let far = holder.pid().to_string();
        eventually("the second network", || network(&far) != network("self"));
        run(Command::new("sh").args(["-ec", NEAR]).env("FAR", &far));
        let veth = Self { holder };
        run(&mut veth.enter(Command::new("sh").args(["-ec", FAR])));
        veth
    }

    /// The same command on the far side.
    pub fn enter(&self, command: &Command) -> Command {
        let mut entering = Command::new("nsenter");
        entering.arg(format!("--net=/proc/{}/ns/net", self.holder.pid()));
        entering.arg(command.get_program()).args(command.get_args());
        entering.envs(command.get_envs().filter_map(|(name, value)| Some((name, value?))));
        entering
    }
}

impl Drop for Veth {
    /// The kernel would remove the pair only some time after its network has gone.
    fn drop(&mut self) {
        run(Command::new("ip").args(["link", "delete", "near"]));
    }
}
