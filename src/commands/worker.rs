//! `weir rtmp` and `weir encoder`: the workers of `weir serve`, each alone and linked to a coordinator.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use arc_swap::ArcSwap;
use weir_actors::{
    encoder::{self, Outlet, Workshop},
    ffmpeg::Ffmpeg,
    keyring,
    socket::prepare_dialer,
    store::Store,
    uplink::Uplink,
};
use weir_config::{Capacity, Listen, Sources};

use super::{
    secrets,
    serve::{self, Signals},
};
use crate::logging;

const NO_COORDINATOR: &str = "name the coordinator with WEIR_CONTROL_URL or CONTROL_BASE_URL";

/// It is a node with little else switched on. With a Redis URL, its channels can be watched on every node.
pub async fn rtmp(sources: Sources) -> Result<()> {
    let mut loaded = sources.load()?;
    ensure!(loaded.settings.control_url.is_some(), NO_COORDINATOR);
    let [listen, admin, rtc, tls] =
        ["listen", "admin.listen", "rtc.listen", "rtmp.tls_listen"].map(|key| loaded.is_default(key));
    let settings = &mut loaded.settings;
    // To the RTMP server that this replaces, these variables mean RTMPS.
    if tls && sources.environment.contains_key("SSL_CERT") {
        settings.rtmp_tls_listen = std::mem::replace(&mut settings.tls_listen, Listen(None));
    }
    let beside_rtmp = settings
        .rtmp_listen
        .0
        .or(settings.rtmp_tls_listen.0)
        .context("rtmp.listen and rtmp.tls_listen are both off")?;
    if listen {
        let ip = if settings.redis_url.is_some() { beside_rtmp.ip() } else { std::net::Ipv4Addr::LOCALHOST.into() };
        settings.listen = Listen(Some((ip, 0).into()));
    }
    [(admin, &mut settings.admin_listen), (rtc, &mut settings.rtc_listen)]
        .into_iter()
        .filter(|(is_default, _)| *is_default)
        .for_each(|(_, listen)| listen.0 = None);
    settings.encoder_capacity = Capacity::Off;
    serve::run_loaded(sources, loaded).await
}

/// When it stops, its jobs move to other encoders.
pub async fn encoder(sources: Sources) -> Result<()> {
    let loaded = sources.load()?;
    let settings = loaded.settings.clone();
    settings.check_for_storing()?;
    let _log = logging::start(settings.log_level, settings.log_format);
    let mut signals = Signals::listen()?;
    ensure!(settings.encoder_capacity != Capacity::Off, "encoder.capacity is off");
    let ffmpeg = Ffmpeg::find(&settings.ffmpeg).context("the encoder needs ffmpeg; install it, or set WEIR_FFMPEG")?;
    let keys = Arc::new(ArcSwap::from_pointee(keyring(&settings)));
    let uplink = Uplink::To(settings.control_url.clone().context(NO_COORDINATOR)?.0, keys.clone());
    if loaded.has_secret_files() {
        actix::spawn(secrets::follow(sources, keys.clone(), None));
    }
    prepare_dialer();
    let workshop = Workshop { store: Store::new(&settings), ffmpeg, outlet: Outlet::Remote, keys, settings };
    tokio::select! {
        never = encoder::run(workshop, uplink) => match never {},
        _ = signals.next() => Ok(()),
    }
}
