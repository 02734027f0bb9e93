//! `weir status`

use std::collections::BTreeSet;

use anyhow::Result;
use bytesize::ByteSize;
use url::Url;
use weir_config::Settings;

use super::{
    api::Api,
    terminal::{bitrate, print, table},
};
use crate::admin::views::{NodeView, StreamState, StreamView};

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
    let api = Api::new(args.url, settings)?;
    let search = [("search", args.search.as_str())];
    let (nodes, streams) =
        tokio::try_join!(api.list("nodes", &[], usize::MAX), api.list("streams", &search, args.streams))?;
    let node_header =
        ["NODE", "STATE", "VERSION", "PUBLISHERS", "VIEWERS", "RELAYS IN/OUT", "IN", "OUT", "CPU", "MEMORY"];
    let unreachable = nodes.unreachable.iter().map(|id| vec![id.clone(), "unreachable".into()]);
    print(&table(&node_header, nodes.items.iter().map(node_row).chain(unreachable)))?;
    let differing =
        BTreeSet::from_iter(nodes.items.iter().flat_map(|node| node.differences.keys().map(String::as_str)));
    if !differing.is_empty() {
        print(&format!(
            "\nThe nodes must agree in these settings, and do not: {}.",
            Vec::from_iter(differing).join(", ")
        ))?;
    }
    if streams.items.is_empty() {
        return print("\nNo streams.");
    }
    let stream_header = ["STREAM", "STATE", "SOURCE", "SHAPE", "BITRATE", "VIEWERS", "VIEWERS BY NODE"];
    let more = if streams.next.is_some() { "\nThere are more; raise --streams or narrow --search." } else { "" };
    print(&format!("\n{}{more}", table(&stream_header, streams.items.iter().map(stream_row))))
}

fn node_row(node: &NodeView) -> Vec<String> {
    let load = &node.load;
    vec![
        node.site.as_ref().map_or_else(|| node.id.clone(), |site| format!("{} in {site}", node.id)),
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
