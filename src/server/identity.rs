//! Who this node says it is.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use anyhow::{Context, Result, anyhow};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use weir_cluster::Member;
use weir_config::Settings;
use weir_protocol::Instance;

pub fn member(settings: &Settings, plain: Option<SocketAddr>, tls: Option<SocketAddr>) -> Result<Member> {
    // Plain first: a certificate rarely names a node's own address.
    let (scheme, mut address) =
        plain.map(|address| ("ws", address)).or(tls.map(|address| ("wss", address))).context("no listener")?;
    if address.ip().is_unspecified() {
        address.set_ip(own_address());
    }
    let host = rustix::system::uname().nodename().to_string_lossy().into_owned();
    Ok(Member {
        instance: Instance(u64::from_ne_bytes(random()?)),
        id: settings.node_id.clone().unwrap_or_else(|| format!("{host}-{}", address.port())),
        url: settings.advertise_url.as_ref().map_or_else(|| format!("{scheme}://{address}/"), |url| url.0.to_string()),
        version: env!("CARGO_PKG_VERSION").into(),
        draining: false,
        key: BASE64_URL_SAFE_NO_PAD.encode(random::<32>()?),
    })
}

fn random<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).map(|()| bytes).map_err(|error| anyhow!("the system gives no random numbers: {error}"))
}

/// The first address that another host could reach, IPv4 if there is one.
fn own_address() -> IpAddr {
    let interfaces = if_addrs::get_if_addrs().unwrap_or_default();
    let reachable = interfaces.iter().filter(|interface| !interface.is_loopback() && !interface.is_link_local());
    reachable.map(if_addrs::Interface::ip).min_by_key(IpAddr::is_ipv6).unwrap_or(Ipv4Addr::LOCALHOST.into())
}
