//! Starts the encoder that is built into a node. One that is off still stores a publish as it is.

use anyhow::{Result, ensure};
use weir_channels::Uplink;
use weir_config::Capacity;
use weir_core::task;
use weir_jobs::{
    encoder::{self, EncoderContext, Slots},
    scheduler::JobEnv,
};

/// `own` leads to this node's scheduler, and `uplink` to the coordinator that `control.url` names, if that is another.
pub fn start(env: &JobEnv, own: Uplink, uplink: Uplink) -> Result<()> {
    let JobEnv { node, media, grant, store, .. } = env.clone();
    let capacity = match node.settings.encoder_capacity {
        Capacity::ByCores if node.ffmpeg.is_none() => Capacity::Off,
        capacity => capacity,
    };
    ensure!(
        capacity == Capacity::Off || node.ffmpeg.is_some(),
        "the encoder needs ffmpeg; install it, or set WEIR_FFMPEG or WEIR_ENCODER_CAPACITY=off"
    );
    // A thread of its own, since it reads and cuts every rendition.
    actix::Arbiter::try_new()?.spawn_fn(move || {
        let context = EncoderContext {
            settings: node.settings.clone(),
            keys: node.keys.clone(),
            ffmpeg: node.ffmpeg.clone(),
            store: store.clone(),
            slots: Slots::new(capacity),
            restarts: node.metrics.encoder_restarts.clone(),
            node: Some((media, grant)),
            reads_streams: true,
        };
        let outside = matches!(uplink, Uplink::To(..)) && capacity != Capacity::Off;
        let outside = outside.then(|| encoder::start(EncoderContext { reads_streams: false, ..context.clone() }));
        task::spawn(async move { own.keep_linked(None, encoder::start(context)).await });
        task::spawn(encoder::clear_leftovers(store.clone()));
        task::spawn(async move {
            // The spool may be on a disk that goes with the node, so a drain waits for it.
            let _guard = node.drain.connections.guard();
            tokio::select! {
                Some(never) = async { Some(uplink.keep_linked(None, outside?).await) } => match never {},
                () = node.drain.begun() => {}
            }
            store.flush("").await;
        });
    });
    Ok(())
}
