//! Load on the fragment face. Every viewer compares every byte.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, future::try_join_all, stream};
use weir_actors::fragments::FragmentClient;
use weir_config::Settings;
use weir_protocol::{
    StreamId,
    fragments::{Fragment, Message, Reply},
};

use super::{
    Args,
    meter::{Meter, Report, delay},
};
use crate::commands::target::{Intent, Target, parse_url};

const CONCURRENT_CONNECTS: usize = 64;
/// Each fragment starts with its number and the time that it was sent.
const STAMP_BYTES: usize = 16;

struct Run<'a> {
    args: &'a Args,
    meter: &'a Meter,
    filler: Bytes,
}

pub async fn run(args: &Args, settings: &Settings, ids: &[StreamId], mut meter: Meter) -> Result<Report> {
    let size = args.size.as_u64() as usize;
    ensure!(
        (STAMP_BYTES..=settings.fragments_max_size.0).contains(&size),
        "--size must be from {STAMP_BYTES} bytes to fragments.max_size"
    );
    let target =
        |url: &str| parse_url(url).map(|url| Target::new(url, settings)).map_err(|fix| anyhow!("{url}: {fix}"));
    let publishers = connect(&target(args.publish_url())?, ids.iter(), Intent::Push).await?;
    let watched = ids.iter().flat_map(|id| std::iter::repeat_n(id, args.viewers.get()));
    let viewers = connect(&target(&args.url)?, watched, Intent::Pull { after: None, buffered: None }).await?;

    let filler = std::iter::repeat_with(|| fastrand::u8(..)).take(size - STAMP_BYTES).collect();
    meter.begin();
    let run = Run { args, meter: &meter, filler };
    let publishing = try_join_all(publishers.into_iter().enumerate().map(|(index, client)| run.publish(client, index)));
    let (_, delays) = tokio::try_join!(publishing, try_join_all(viewers.into_iter().map(|client| run.watch(client))))?;
    meter.finish(delays.concat())
}

async fn connect(target: &Target, ids: impl Iterator<Item = &StreamId>, intent: Intent) -> Result<Vec<FragmentClient>> {
    stream::iter(ids).map(|id| target.open(id, intent)).buffered(CONCURRENT_CONNECTS).try_collect().await
}

impl Run<'_> {
    async fn publish(&self, mut client: FragmentClient, index: usize) -> Result<()> {
        // Real streams do not all cut their fragments at the same moment.
        let phase = index as f64 / self.args.streams.get() as f64;
        let due = |number: usize| self.meter.start + self.args.interval.mul_f64(number as f64 + phase);
        for number in 0..self.args.fragments.get() {
            wait(&mut client, due(number)).await?;
            let stamp = [number as u64, self.meter.start.elapsed().as_micros() as u64].map(u64::to_be_bytes);
            let data = [stamp.as_flattened(), &self.filler].concat().into();
            client
                .send(&Fragment { duration: self.args.interval.as_secs_f64().max(0.001), data })
                .await
                .context("a publisher failed")?;
        }
        // The last fragment gets its interval too, before closing all viewers competes with it.
        wait(&mut client, due(self.args.fragments.get())).await?;
        client.socket.send_text(Message::Close);
        client.socket.linger(Duration::from_secs(5)).await;
        Ok(())
    }

    /// Returns each fragment's delay in microseconds.
    async fn watch(&self, mut client: FragmentClient) -> Result<Vec<u32>> {
        let (mut delays, mut last) = (Vec::new(), None);
        loop {
            match client.receive().await.context("a viewer failed")? {
                Reply::Fragment(Fragment { data, .. }, _) => {
                    let (stamp, rest) = data.split_at_checked(STAMP_BYTES).context("a fragment was cut short")?;
                    let [number, sent] = [0, 1].map(|field| u64::from_be_bytes(stamp.as_chunks().0[field]));
                    ensure!(rest == self.filler, "a fragment changed on its way");
                    ensure!(last.replace(number) < Some(number), "a fragment was repeated or out of order");
                    delays.push(delay(self.meter.start, sent));
                    self.meter.progress.inc(data.len() as u64);
                }
                Reply::Ended => return Ok(delays),
                _ => {}
            }
        }
    }
}

async fn wait(publisher: &mut FragmentClient, until: Instant) -> Result<()> {
    while let Ok(reply) = tokio::time::timeout_at(until.into(), publisher.receive()).await {
        reply.context("a publisher failed")?;
    }
    Ok(())
}
