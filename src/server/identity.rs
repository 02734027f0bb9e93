//! Who this node says it is.

use std::net::SocketAddr;

use anyhow::{Context, Result};
use weir_cluster::Member;
use weir_config::Settings;
use weir_core::{agreement, net::own_addresses, random};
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
        settings: Some(agreement::shared_settings(settings).into()),
        site: settings.site_name.clone().map(|name| name.0),
    })
}
