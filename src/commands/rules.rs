//! `weir rules`

use anyhow::Result;
use awc::http::Method;
use serde::Serialize;
use url::Url;
use weir_config::Settings;

use super::{
    api::Api,
    terminal::{print, table},
};
use crate::admin::views::RuleView;

/// List, set and delete the rules that say what happens to streams
#[derive(clap::Args)]
#[command(after_help = "Example:\n  weir rules set sport --match 'sport/*' --record --retention 30d")]
pub struct Args {
    /// Any node's admin listener; by default the one in the settings
    #[arg(short, long, global = true)]
    url: Option<Url>,
    #[command(subcommand)]
    action: Option<Action>,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Print the rules, as the command alone does
    List {
        /// Only those that match this stream
        #[arg(long)]
        stream: Option<String>,
    },
    /// Add a rule, or replace the one of this name
    Set {
        name: String,
        #[command(flatten)]
        fields: Box<Fields>,
    },
    /// Delete a rule
    Delete { name: String },
}

#[derive(clap::Args, Serialize)]
struct Fields {
    /// Which streams; * stands for any characters
    #[arg(long, value_name = "PATTERN")]
    r#match: String,
    /// Record them
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_missing_value = "true")]
    record: Option<bool>,
    /// Delete what is older, such as 30d
    #[arg(long, value_name = "TIME")]
    retention: Option<String>,
    /// How far back live HLS reaches, such as 2h
    #[arg(long, value_name = "TIME")]
    dvr: Option<String>,
    /// Such as ORIGINAL,854x480-30
    #[arg(long, value_name = "SIZES")]
    renditions: Option<String>,
    /// A size and seconds, such as 256x144,3
    #[arg(long, value_name = "SIZE,SECONDS")]
    previews: Option<String>,
    /// Pull the stream from there
    #[arg(long, value_name = "URL")]
    source: Option<String>,
    /// Pull it only while it is watched
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_missing_value = "true")]
    on_demand: Option<bool>,
    /// With false, a stored file plays once
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_missing_value = "true")]
    r#loop: Option<bool>,
    /// Push them there; may be repeated
    #[arg(long, value_name = "URL")]
    restream: Option<Vec<String>>,
    /// With false, a stream without sound gets no silent track when it is pushed over RTMP
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_missing_value = "true")]
    silent_audio: Option<bool>,
    /// A stream or a stored file that stands in; may be repeated
    #[arg(long, value_name = "NAME")]
    backup: Option<Vec<String>>,
    /// aes-128 or cbcs
    #[arg(long, value_name = "SCHEME")]
    encryption: Option<String>,
    /// Give out an encrypted stream's pictures
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_missing_value = "true")]
    clear_pictures: Option<bool>,
    /// Where viewers may be, such as DE,AT
    #[arg(long, value_name = "CODES")]
    countries: Option<String>,
    /// The rule holds from then on, such as 2030-05-01T20:00:00Z
    #[arg(long, value_name = "DATE")]
    start: Option<String>,
    /// The rule holds until then
    #[arg(long, value_name = "DATE")]
    end: Option<String>,
}

pub async fn run(args: Args, settings: &Settings) -> Result<()> {
    let api = Api::new(args.url, settings)?;
    match args.action.unwrap_or(Action::List { stream: None }) {
        Action::List { stream } => {
            let filter = stream.as_deref().map(|stream| ("stream", stream));
            let rules = api.list("rules", filter.as_slice(), usize::MAX).await?.items;
            print(&if rules.is_empty() {
                "No rules.".into()
            } else {
                table(&["RULE", "FROM", "MATCH", "SAYS"], rules.into_iter().map(row))
            })
        }
        Action::Set { name, fields } => {
            api.item(Method::PUT, "rules", &name, serde_json::to_string(&fields)?).await.map(drop)
        }
        Action::Delete { name } => api.item(Method::DELETE, "rules", &name, String::new()).await.map(drop),
    }
}

fn row(mut rule: RuleView) -> Vec<String> {
    let pattern = rule.fields.remove("match").unwrap_or_default();
    let said: Vec<_> = rule.fields.iter().map(|(field, value)| format!("{field}={value}")).collect();
    vec![rule.name, rule.origin, pattern.as_str().unwrap_or_default().into(), said.join(" ")]
}
