//! Starts the encoder that is built into a node.

use std::sync::Arc;

use anyhow::{Result, bail};
use weir_channels::Uplink;
use weir_config::Capacity;
use weir_core::{Media, context::NodeContext, grant::JobGrant, task};
use weir_jobs::{
    encoder::{self, EncoderContext, Slots},
    store::Store,
};

pub fn start(
    node: &Arc<NodeContext>,
    media: (Media, JobGrant),
    store: Store,
    slots: Slots,
    uplink: Uplink,
) -> Result<()> {
    let ffmpeg = match (node.ffmpeg.clone(), node.settings.encoder_capacity) {
        (_, Capacity::Off) | (None, Capacity::ByCores) => return Ok(()),
        (None, _) => bail!("the encoder needs ffmpeg; install it, or set WEIR_FFMPEG or WEIR_ENCODER_CAPACITY=off"),
        (Some(ffmpeg), _) => ffmpeg,
    };
    let node = node.clone();
    // A thread of its own, since it reads and cuts every rendition.
    actix::Arbiter::try_new()?.spawn_fn(move || {
        let context = EncoderContext {
            settings: node.settings.clone(),
            keys: node.keys.clone(),
            ffmpeg,
            store: store.clone(),
            slots,
            restarts: node.metrics.encoder_restarts.clone(),
            node: Some(media),
        };
        task::spawn(async move {
            // The spool may be on a disk that goes with the node, so a drain waits for it.
            let _guard = node.drain.connections.guard();
            tokio::select! {
                never = uplink.keep_linked(None, encoder::start(context)) => match never {},
                () = node.drain.begun() => {}
            }
            store.flush("").await;
        });
    });
    Ok(())
}
