//! The RTMP listeners, and the address at which encoders reach them.

use std::{net::SocketAddr, sync::Arc};

use anyhow::Result;
use weir_config::Loaded;
use weir_core::{
    Face, Runtime,
    channel::Origin,
    face::{Handles, Listener, StartFace},
    net,
    session::Connection,
};
use weir_protocol::control::IngestProtocol;

use super::{
    session::{self, Context},
    settings::RtmpSettings,
};

pub struct Rtmp {
    /// Unset if RTMP is off.
    context: Option<Arc<Context>>,
    listeners: Vec<Listener>,
    /// Of the first listener, which is the one that encoders use.
    address: Option<SocketAddr>,
}

impl StartFace for Rtmp {
    type Settings = RtmpSettings;

    fn start(handles: &mut Handles, settings: RtmpSettings, config: &Loaded) -> Result<Self> {
        let plain = net::listen_tcp_if_free(config, "rtmp.listen", settings.listen)?;
        let tls = net::listen_tcp("rtmp.tls_listen", settings.tls_listen)?;
        let listener = |is_tls| move |socket| Listener { socket, is_tls };
        let listeners: Vec<_> = plain.map(listener(false)).into_iter().chain(tls.map(listener(true))).collect();
        let address = listeners.first().map(|first| first.socket.local_addr()).transpose()?;
        let origin =
            address.map(|address| origin(&handles.runtime, &settings, address, listeners[0].is_tls)).transpose()?;
        let context = |origin| {
            Arc::new(Context {
                ingest: handles.servers.register(origin),
                access: handles.access.clone(),
                clients: handles.clients.clone(),
                media: handles.media.clone(),
            })
        };
        Ok(Self { context: origin.map(context), listeners, address })
    }
}

fn origin(runtime: &Runtime, settings: &RtmpSettings, bound: SocketAddr, is_tls: bool) -> Result<Origin> {
    let advertised = settings.advertise.as_ref();
    let host = match advertised.filter(|host| host.name != "0.0.0.0") {
        Some(host) => host.name.clone(),
        None if bound.ip().is_unspecified() => url::Url::parse(&runtime.url())?.host_str().unwrap_or_default().into(),
        None => bound.ip().to_string(),
    };
    Ok(Origin {
        ingest: IngestProtocol::Rtmp,
        host: Origin::url_host(&host),
        port: advertised.map(|host| host.port).filter(|port| *port > 0).unwrap_or(bound.port()),
        is_tls: is_tls || settings.advertise_tls,
        reports_silence: true,
        node: Some(runtime.instance()),
    })
}

impl Face for Rtmp {
    fn name(&self) -> &'static str {
        "rtmp"
    }

    fn take_listeners(&mut self) -> Vec<Listener> {
        std::mem::take(&mut self.listeners)
    }

    fn accept(self: Arc<Self>, connection: Connection) {
        if let Some(context) = &self.context {
            session::start(context, self.name(), connection);
        }
    }

    fn address(&self) -> Option<SocketAddr> {
        self.address
    }
}
