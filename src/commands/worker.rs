//! `weir rtmp` and `weir encoder`: the workers of `weir serve`, each alone and linked to a coordinator.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use arc_swap::ArcSwap;
use weir_channels::Uplink;
use weir_config::{Capacity, Listen, Sources};
use weir_core::{context::keyring, ffmpeg::Ffmpeg, socket::prepare_dialer};
use weir_faces::rtmp::RtmpSettings;
use weir_jobs::{
    encoder::{self, EncoderContext},
    store::Store,
};

use super::{
    secrets,
    serve::{self, Signals},
};
use crate::logging;

const NO_COORDINATOR: &str = "name the coordinator with WEIR_CONTROL_URL or CONTROL_BASE_URL";

/// It is a node with little else switched on. With a Redis URL, its channels can be watched on every node.
pub async fn rtmp(mut sources: Sources) -> Result<()> {
    let given = sources.load()?;
    let settings = &given.settings;
    ensure!(settings.control_url.is_some(), NO_COORDINATOR);
    let mut rtmp: RtmpSettings = given.group()?;
    // To the RTMP server that this replaces, these variables mean RTMPS.
    let moves_tls = given.is_default("rtmp.tls_listen") && sources.environment.contains_key("SSL_CERT");
    let mut set = |key: &str, listen: Listen| {
        sources.flags.push((key.into(), listen.0.map_or("off".into(), |address| address.to_string())));
    };
    if moves_tls {
        rtmp.tls_listen = settings.tls_listen;
        set("rtmp.tls_listen", rtmp.tls_listen);
        set("tls.listen", Listen(None));
    }
    let beside_rtmp = rtmp.listen.0.or(rtmp.tls_listen.0).context("rtmp.listen and rtmp.tls_listen are both off")?;
    if given.is_default("listen") {
        let ip = if settings.redis_url.is_some() { beside_rtmp.ip() } else { std::net::Ipv4Addr::LOCALHOST.into() };
        set("listen", Listen(Some((ip, 0).into())));
    }
    ["admin.listen", "rtc.listen", "srt.listen"]
        .into_iter()
        .filter(|key| given.is_default(key))
        .for_each(|key| set(key, Listen(None)));
    sources.flags.push(("encoder.capacity".into(), "off".into()));
    serve::run(sources).await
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
    let store = Store::new(&settings)?;
    actix::spawn(encoder::clear_leftovers(store.clone()));
    let context = EncoderContext {
        store: store.clone(),
        slots: encoder::Slots::new(settings.encoder_capacity),
        ffmpeg: Some(ffmpeg),
        restarts: Default::default(),
        node: None,
        reads_streams: true,
        keys,
        settings,
    };
    tokio::select! {
        never = uplink.keep_linked(None, encoder::start(context)) => match never {},
        _ = signals.next() => {}
    }
    store.flush("").await;
    Ok(())
}
