//! The RTSP listeners.

use std::{net::SocketAddr, sync::Arc};

use anyhow::Result;
use weir_config::Loaded;
use weir_core::{
    Face,
    face::{Handles, Listener, StartFace},
    net,
    session::Connection,
};

use super::{
    ports::Ports,
    session::{self, Context},
    settings::RtspSettings,
};

pub struct Rtsp {
    context: Arc<Context>,
    listeners: Vec<Listener>,
    address: Option<SocketAddr>,
}

impl StartFace for Rtsp {
    type Settings = RtspSettings;

    fn start(handles: &mut Handles, settings: RtspSettings, config: &Loaded) -> Result<Self> {
        let plain = net::listen_tcp("rtsp.listen", settings.listen)?;
        let tls = net::listen_tcp("rtsp.tls_listen", settings.tls_listen)?;
        let for_udp = plain.as_ref().filter(|_| settings.udp).map(|socket| socket.local_addr()).transpose()?;
        let ports = for_udp.map(|address| Ports::open(address, &handles.runtime)).transpose();
        let listener = |is_tls| move |socket| Listener { socket, is_tls };
        let listeners: Vec<_> = plain.map(listener(false)).into_iter().chain(tls.map(listener(true))).collect();
        let address = listeners.first().map(|first| first.socket.local_addr()).transpose()?;
        let context = Context {
            access: handles.access.clone(),
            clients: handles.clients.clone(),
            media: handles.media.clone(),
            ingest: handles.servers.first(),
            ports: net::unless_default_is_taken(config, "rtsp.udp", ports)?,
        };
        Ok(Self { context: context.into(), listeners, address })
    }
}

impl Face for Rtsp {
    fn name(&self) -> &'static str {
        "rtsp"
    }

    fn take_listeners(&mut self) -> Vec<Listener> {
        std::mem::take(&mut self.listeners)
    }

    fn accept(self: Arc<Self>, connection: Connection) {
        session::start(&self.context, self.name(), connection);
    }

    fn address(&self) -> Option<SocketAddr> {
        self.address
    }
}
