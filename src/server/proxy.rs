//! The PROXY protocol, by which a trusted proxy names its client.

use std::{io, net::IpAddr, time::Duration};

use ppp::{v1, v2};
use tokio::{io::AsyncReadExt, net::TcpStream};

const V1_START: &[u8] = b"PROXY ";
const V1_MAX_LEN: usize = 107;
const V2_FIXED_LEN: usize = 16;

/// Reads a PROXY protocol header, and nothing past it. It is optional, since probes and other nodes
/// come from the proxies' network without one.
pub async fn read_header(socket: &mut TcpStream) -> io::Result<Option<IpAddr>> {
    let mut start = [0; V1_START.len()];
    loop {
        match socket.peek(&mut start).await? {
            0 => return Err(io::ErrorKind::UnexpectedEof.into()),
            seen if seen == start.len() => break,
            // Peeking cannot wait for more bytes.
            _ => tokio::time::sleep(Duration::from_millis(10)).await,
        }
    }
    if start == V1_START {
        read_v1(socket).await
    } else if v2::PROTOCOL_PREFIX.starts_with(&start) {
        read_v2(socket).await
    } else {
        Ok(None)
    }
}

async fn read_v1(socket: &mut TcpStream) -> io::Result<Option<IpAddr>> {
    let mut line = Vec::with_capacity(V1_MAX_LEN);
    while !line.ends_with(b"\n") && line.len() < V1_MAX_LEN {
        line.push(socket.read_u8().await?);
    }
    Ok(match v1::Header::try_from(&line[..]).map_err(io::Error::other)?.addresses {
        v1::Addresses::Tcp4(addresses) => Some(addresses.source_address.into()),
        v1::Addresses::Tcp6(addresses) => Some(addresses.source_address.into()),
        v1::Addresses::Unknown => None,
    })
}

async fn read_v2(socket: &mut TcpStream) -> io::Result<Option<IpAddr>> {
    let mut bytes = vec![0; V2_FIXED_LEN];
    socket.read_exact(&mut bytes).await?;
    bytes.resize(V2_FIXED_LEN + usize::from(u16::from_be_bytes([bytes[14], bytes[15]])), 0);
    socket.read_exact(&mut bytes[V2_FIXED_LEN..]).await?;
    let header = v2::Header::try_from(&bytes[..]).map_err(io::Error::other)?;
    Ok(match (header.command, header.addresses) {
        (v2::Command::Proxy, v2::Addresses::IPv4(addresses)) => Some(addresses.source_address.into()),
        (v2::Command::Proxy, v2::Addresses::IPv6(addresses)) => Some(addresses.source_address.into()),
        _ => None,
    })
}
