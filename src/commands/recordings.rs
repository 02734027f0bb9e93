//! `weir recordings`

use std::time::Duration;

use anyhow::Result;
use awc::http::Method;
use bytesize::ByteSize;
use url::Url;
use weir_config::Settings;

use super::{
    api::Api,
    terminal::{print, table},
};
use crate::admin::views::RecordingView;

/// List, describe and delete the cluster's recordings
#[derive(clap::Args)]
#[command(after_help = "Example:\n  weir recordings list --stream sport/final")]
pub struct Args {
    /// Any node's admin listener; by default the one in the settings
    #[arg(short, long, global = true)]
    url: Option<Url>,
    #[command(subcommand)]
    action: Option<Action>,
}

const USUAL_LIMIT: usize = 100;

#[derive(clap::Subcommand)]
enum Action {
    /// Print the recordings, as the command alone does
    List(Filter),
    /// Print one recording as JSON, with the paths to play and download it
    Show { id: String },
    /// Delete recordings
    Delete {
        #[arg(required = true, value_name = "ID")]
        ids: Vec<String>,
    },
}

#[derive(clap::Args, Default)]
struct Filter {
    /// Only those of this stream
    #[arg(long)]
    stream: Option<String>,
    /// Only those that began then or later, such as 2030-01-31T20:15:00Z
    #[arg(long, value_name = "TIME")]
    from: Option<String>,
    /// Only those that began before then
    #[arg(long, value_name = "TIME")]
    to: Option<String>,
    /// Only those whose stream's name contains this
    #[arg(long, value_name = "TEXT")]
    search: Option<String>,
    /// The newest first, and not by stream
    #[arg(long)]
    newest: bool,
    /// The most to print
    #[arg(long, default_value_t = USUAL_LIMIT, value_name = "COUNT")]
    limit: usize,
}

pub async fn run(args: Args, settings: &Settings) -> Result<()> {
    let api = Api::new(args.url, settings)?;
    match args.action.unwrap_or(Action::List(Filter { limit: USUAL_LIMIT, ..Filter::default() })) {
        Action::List(filter) => list(&api, &filter).await,
        Action::Show { id } => {
            let recording = api.item(Method::GET, "recordings", &id, String::new()).await?;
            print(&serde_json::to_string_pretty(&serde_json::from_slice::<RecordingView>(&recording)?)?)
        }
        Action::Delete { ids } => {
            for id in ids {
                api.item(Method::DELETE, "recordings", &id, String::new()).await?;
            }
            Ok(())
        }
    }
}

async fn list(api: &Api, filter: &Filter) -> Result<()> {
    let newest = filter.newest.then(|| "true".to_owned());
    let Filter { stream, from, to, search, .. } = filter;
    let given = [("stream", stream), ("from", from), ("to", to), ("search", search), ("newest", &newest)];
    let given: Vec<_> = given.into_iter().filter_map(|(name, value)| Some((name, value.as_deref()?))).collect();
    let page = api.list("recordings", &given, filter.limit).await?;
    let header = ["ID", "STREAM", "STARTED", "DURATION", "SIZE", "STATE"];
    let mut text =
        if page.items.is_empty() { "No recordings.".into() } else { table(&header, page.items.into_iter().map(row)) };
    text.extend(page.next.map(|_| "\nThere are more; raise --limit, or narrow the list."));
    if !page.unreachable.is_empty() {
        text +=
            &format!("\nWhat only {:?} can give is missing: they are away, or have a damaged file.", page.unreachable);
    } else if page.partial {
        text += "\nRedis does not answer, so what other nodes hold may be missing.";
    }
    print(&text)
}

fn row(recording: RecordingView) -> Vec<String> {
    vec![
        recording.id,
        recording.stream,
        recording.started_at,
        humantime::format_duration(Duration::from_secs(recording.duration.round() as u64)).to_string(),
        ByteSize(recording.bytes).to_string(),
        if recording.finished { "finished" } else { "recording" }.into(),
    ]
}
