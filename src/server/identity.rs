//! Who this node says it is.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use anyhow::{Context, Result};
use weir_actors::random;
use weir_cluster::Member;
use weir_config::Settings;
use weir_protocol::Instance;

pub fn member(settings: &Settings, plain: Option<SocketAddr>, tls: Option<SocketAddr>) -> Result<Member> {
    // Plain first: a certificate rarely names a node's own address.
    let (scheme, mut address) =
        plain.map(|address| ("ws", address)).or(tls.map(|address| ("wss", address))).context("no listener")?;
    if address.ip().is_unspecified() {
        address.set_ip(own_addresses()[0]);
    }
    let host = rustix::system::uname().nodename().to_string_lossy().into_owned();
    Ok(Member {
        instance: Instance(random::number()),
        id: settings.node_id.clone().unwrap_or_else(|| format!("{host}-{}", address.port())),
        url: settings.advertise_url.as_ref().map_or_else(|| format!("{scheme}://{address}/"), |url| url.0.to_string()),
        version: env!("CARGO_PKG_VERSION").into(),
        draining: false,
        key: random::text(32),
    })
}

/// The addresses that WebRTC peers are told to try.
pub fn rtc_addresses(settings: &Settings, bound: SocketAddr) -> Vec<SocketAddr> {
    let public = &settings.rtc_public_address.0;
    if !public.is_empty() {
        public.iter().map(|(ip, port)| SocketAddr::new(*ip, port.unwrap_or(bound.port()))).collect()
    } else if bound.ip().is_unspecified() {
        own_addresses()
            .into_iter()
            .filter(|ip| ip.is_ipv4() || bound.is_ipv6())
            .map(|ip| SocketAddr::new(ip, bound.port()))
            .collect()
    } else {
        vec![bound]
    }
}

/// Those that another host could reach, IPv4 first, or else loopback.
fn own_addresses() -> Vec<IpAddr> {
    const MOST: usize = 8;
    let interfaces = if_addrs::get_if_addrs().unwrap_or_default();
    let reachable = interfaces.iter().filter(|interface| !interface.is_loopback() && !interface.is_link_local());
    let mut addresses: Vec<_> = reachable.map(if_addrs::Interface::ip).collect();
    addresses.sort_by_key(IpAddr::is_ipv6);
    addresses.truncate(MOST);
    if addresses.is_empty() { vec![Ipv4Addr::LOCALHOST.into()] } else { addresses }
}
