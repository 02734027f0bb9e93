//! `weir status`

use std::{net::Ipv4Addr, time::Duration};

use anyhow::{Context, Result, anyhow, bail};
use bytesize::ByteSize;
use comfy_table::{Table, presets};
use serde::de::DeserializeOwned;
use url::Url;
use weir_config::Settings;
use weir_core::socket::http_client;

use super::terminal::{bitrate, print, printable};
use crate::admin::views::{NodeView, Page, StreamState, StreamView};

const PAGE_SIZE: usize = 1000;
const MAX_PAGE_BYTES: usize = 256 << 20;

/// Print the cluster's nodes and streams
#[derive(clap::Args)]
#[command(after_help = "Example:\n  WEIR_ADMIN_TOKEN=change-me weir status --url http://127.0.0.1:9090")]
pub struct Args {
    /// Any node's admin listener; by default the one in the settings
    #[arg(short, long)]
    url: Option<Url>,
    /// Only streams whose id contains this
    #[arg(long, value_name = "TEXT", default_value = "", hide_default_value = true)]
    search: String,
    /// The most streams to print
    #[arg(long, default_value_t = 100, value_name = "COUNT")]
    streams: usize,
}

pub async fn run(args: Args, settings: &Settings) -> Result<()> {
    let base = match (args.url, settings.admin_listen.0) {
        (Some(url), _) => url,
        (None, Some(mut address)) => {
            address.set_ip(if address.ip().is_unspecified() { Ipv4Addr::LOCALHOST.into() } else { address.ip() });
            format!("http://{address}").parse()?
        }
        (None, None) => bail!("admin.listen is off; name another node with --url"),
    };
    let api = Api { base, token: settings.admin_tokens().into_iter().next() };
    let (nodes, streams) =
        tokio::try_join!(api.list("nodes", "", usize::MAX), api.list("streams", &args.search, args.streams))?;
    let node_header =
        ["NODE", "STATE", "VERSION", "PUBLISHERS", "VIEWERS", "RELAYS IN/OUT", "IN", "OUT", "CPU", "MEMORY"];
    let unreachable = nodes.unreachable.iter().map(|id| vec![id.clone(), "unreachable".into()]);
    print(&table(&node_header, nodes.items.iter().map(node_row).chain(unreachable)))?;
    if streams.items.is_empty() {
        return print("\nNo streams.");
    }
    let stream_header = ["STREAM", "STATE", "SOURCE", "SHAPE", "BITRATE", "VIEWERS", "VIEWERS BY NODE"];
    let more = if streams.next.is_some() { "\nThere are more; raise --streams or narrow --search." } else { "" };
    print(&format!("\n{}{more}", table(&stream_header, streams.items.iter().map(stream_row))))
}

struct Api {
    base: Url,
    token: Option<String>,
}

impl Api {
    async fn list<T: DeserializeOwned>(&self, name: &str, search: &str, most: usize) -> Result<Page<T>> {
        let mut all = Page { items: Vec::new(), next: Some(String::new()), unreachable: Vec::new() };
        while let Some(cursor) = all.next.take_if(|_| all.items.len() < most) {
            let mut url = self.base.join(&format!("api/v1/{name}"))?;
            let limit = PAGE_SIZE.min(most - all.items.len()).to_string();
            url.query_pairs_mut().extend_pairs([("search", search), ("cursor", &cursor), ("limit", &limit)]);
            let page: Page<T> = self.get(&url).await.with_context(|| format!("cannot ask {}", self.base))?;
            all.items.extend(page.items);
            all.next = page.next;
            all.unreachable = page.unreachable;
        }
        Ok(all)
    }

    async fn get<T: DeserializeOwned>(&self, url: &Url) -> Result<T> {
        let request = http_client().get(url.as_str()).timeout(Duration::from_secs(10));
        let request = self.token.iter().fold(request, |request, token| request.bearer_auth(token));
        let mut response = request.send().await.map_err(|error| anyhow!("{error}"))?;
        match response.status().as_u16() {
            200 => Ok(serde_json::from_slice(&response.body().limit(MAX_PAGE_BYTES).await?)?),
            401 => bail!("it wants its admin token; set WEIR_ADMIN_TOKEN to it"),
            status => bail!("it answered with HTTP status {status}; is this the admin listener?"),
        }
    }
}

fn node_row(node: &NodeView) -> Vec<String> {
    let load = &node.load;
    vec![
        node.id.clone(),
        if node.draining { "draining" } else { "ready" }.into(),
        node.version.clone(),
        load.publishers.to_string(),
        load.viewers.to_string(),
        format!("{}/{}", load.relays_in, load.relays_out),
        bitrate(load.bitrate_in as f64),
        bitrate(load.bitrate_out as f64),
        format!("{:.0}%", load.cpu_cores * 100.0),
        load.memory_bytes.map_or("-".into(), |bytes| ByteSize(bytes).to_string()),
    ]
}

fn stream_row(stream: &StreamView) -> Vec<String> {
    const SHOWN_NODES: usize = 5;
    let by_node = stream.nodes.iter().take(SHOWN_NODES).map(|node| format!("{}={}", node.id, node.viewers));
    let rest =
        stream.nodes.len().checked_sub(SHOWN_NODES).filter(|rest| *rest > 0).map(|rest| format!("and {rest} more"));
    vec![
        stream.id.clone(),
        if stream.state == StreamState::Live { "live" } else { "waiting" }.into(),
        stream.source_node.clone().unwrap_or("-".into()),
        stream.shape.clone().unwrap_or("-".into()),
        bitrate(stream.bitrate as f64),
        stream.viewers.to_string(),
        by_node.chain(rest).collect::<Vec<_>>().join(" "),
    ]
}

fn table(header: &[&str], rows: impl Iterator<Item = Vec<String>>) -> String {
    let mut table = Table::new();
    table.load_style(presets::NOTHING).set_header(header);
    table.add_rows(rows.map(|row| row.iter().map(|cell| printable(cell)).collect::<Vec<_>>()));
    table.column_iter_mut().for_each(|column| _ = column.set_padding((0, 2)));
    table.trim_fmt()
}
