//! Load on the fragment face.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use futures_util::{StreamExt, TryStreamExt, future::try_join_all, stream};
use weir_config::Settings;
use weir_core::relay::FragmentClient;
use weir_protocol::{
    StreamId,
    fragments::{Fragment, Message, Reply},
};

use super::{
    Args, CONCURRENT_CONNECTS,
    meter::{Meter, Report, time_joins},
    synthetic::{SyntheticFragments, ViewerStats},
};
use crate::commands::target::{Intent, Target, parse_url};

const WATCH: Intent = Intent::Pull { after: None, buffered: None };

pub async fn run(args: &Args, settings: &Settings, ids: &[StreamId], mut meter: Meter) -> Result<Report> {
    let fragments = &SyntheticFragments::new(args, settings)?;
    let count = args.fragments.get();
    let edge = target(&args.url, settings)?;
    let publishers = connect(&target(args.publish_url(), settings)?, ids.iter(), Intent::Push).await?;
    let mut viewers = connect(&edge, args.watched(ids), WATCH).await?;

    meter.begin();
    let publish = async |(index, mut client)| {
        for number in 0..count {
            wait(&mut client, meter.start + fragments.due(index, number)).await?;
            client.send(&fragments.pack(number)).await.context("a publisher failed")?;
        }
        // The last fragment gets its interval too, before closing all viewers competes with it.
        wait(&mut client, meter.start + fragments.due(index, count)).await?;
        client.socket.send_text(Message::Close);
        client.socket.linger(Duration::from_secs(5)).await;
        anyhow::Ok(())
    };
    let join = async || {
        let first = next(&mut edge.open(&ids[0], WATCH).await?).await?;
        ensure!(first.is_some(), "the stream ended");
        Ok(())
    };
    let (_, delays, joins) = tokio::try_join!(
        try_join_all(publishers.into_iter().enumerate().map(publish)),
        try_join_all(viewers.iter_mut().map(|client| watch(client, fragments, count, &meter))),
        time_joins(args.joiners, fragments.due(0, count), join),
    )?;
    meter.finish(delays.concat(), joins)
}

pub fn target(url: &str, settings: &Settings) -> Result<Target> {
    parse_url(url).map(|url| Target::new(url, settings)).map_err(|fix| anyhow!("{url}: {fix}"))
}

async fn connect(target: &Target, ids: impl Iterator<Item = &StreamId>, intent: Intent) -> Result<Vec<FragmentClient>> {
    stream::iter(ids).map(|id| target.open(id, intent)).buffered(CONCURRENT_CONNECTS).try_collect().await
}

/// It does not wait for the stream's end, at which some servers reset the connection.
async fn watch(
    client: &mut FragmentClient,
    fragments: &SyntheticFragments,
    count: usize,
    meter: &Meter,
) -> Result<Vec<u32>> {
    let mut stats = ViewerStats::default();
    while stats.last < Some(count as u64 - 1)
        && let Some(Fragment { data, .. }) = next(client).await.context("a viewer failed")?
    {
        fragments.receive(&data, &mut stats)?;
        meter.progress.inc(data.len() as u64);
    }
    Ok(stats.delays)
}

/// `None` at the stream's end.
async fn next(viewer: &mut FragmentClient) -> Result<Option<Fragment>> {
    loop {
        match viewer.receive().await? {
            Reply::Fragment(fragment, _) => return Ok(Some(fragment)),
            Reply::Ended => return Ok(None),
            _ => {}
        }
    }
}

/// Keeps the connection alive meanwhile.
pub async fn wait(publisher: &mut FragmentClient, until: Instant) -> Result<()> {
    while let Ok(reply) = tokio::time::timeout_at(until.into(), publisher.receive()).await {
        reply.context("a publisher failed")?;
    }
    Ok(())
}
