//! Opens the UDP port, and gives each worker a share of its callers.

use std::{
    net::{SocketAddr, UdpSocket},
    sync::Arc,
};

use anyhow::Result;
use weir_config::Loaded;
use weir_core::{
    Face,
    face::{Handles, StartFace},
    net,
    socket::DatagramSocket,
    task,
};
use weir_protocol::srt::Options;

use super::{
    port::Port,
    session::{self, Context},
    settings::SrtSettings,
};

pub struct Srt {
    address: Option<SocketAddr>,
}

impl StartFace for Srt {
    type Settings = SrtSettings;

    fn start(handles: &mut Handles, settings: SrtSettings, config: &Loaded) -> Result<Self> {
        let sockets = net::listen_udp_if_free(config, "srt.listen", settings.listen, handles.runtime.workers().len())?;
        let address = sockets.first().map(UdpSocket::local_addr).transpose()?;
        let options = Options {
            latency: settings.latency.0,
            passphrase: settings.passphrase.map(|passphrase| passphrase.0),
            key_length: None,
            max_stall: handles.clients.keepalive().silence,
        };
        let context = Arc::new(Context {
            access: handles.access.clone(),
            clients: handles.clients.clone(),
            media: handles.media.clone(),
            runtime: handles.runtime.clone(),
            ingest: handles.servers.first(),
        });
        for (worker, socket) in handles.runtime.workers().iter().zip(sockets) {
            let socket = DatagramSocket::new(socket)?;
            let context = context.clone();
            let options = options.clone();
            worker.spawn_fn(move || {
                task::spawn(Port::serve(socket, move |incoming| session::start(&context, &options, incoming)));
            });
        }
        Ok(Self { address })
    }
}

impl Face for Srt {
    fn name(&self) -> &'static str {
        session::FACE
    }

    fn address(&self) -> Option<SocketAddr> {
        self.address
    }
}
