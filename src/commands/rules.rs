//! `weir rules`

use std::{
    fs,
    io::{self, IsTerminal},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};
use awc::http::Method;
use serde_json::{Value, json};
use url::Url;
use weir_config::Settings;

use super::{
    api::Api,
    terminal::{print, table},
};
use crate::admin::{DryRun, EffectKind, RuleFields, views::RuleView};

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
        fields: Box<RuleFields>,
        #[command(flatten)]
        care: Care,
    },
    /// Delete a rule
    Delete {
        name: String,
        #[command(flatten)]
        care: Care,
    },
    /// Print the rules that were set through the API as JSON, with their passwords and keys
    Export,
    /// Set the rules of an export: all of them, or none if one is refused
    Import {
        /// The file, or - for standard input
        file: PathBuf,
        /// Also delete the rules from the API that the file does not have
        #[arg(long)]
        prune: bool,
        #[command(flatten)]
        care: Care,
    },
}

#[derive(clap::Args)]
struct Care {
    /// Change nothing, and print what the change would start, stop, override and delete
    #[arg(long)]
    dry_run: bool,
    /// Do not ask before recordings are kept for less long
    #[arg(long)]
    yes: bool,
}

pub async fn run(args: Args, settings: &Settings) -> Result<()> {
    let api = Api::new(args.url, settings)?;
    // Scripts have always set and deleted rules without being asked.
    let is_unasked = |care: &Care| !care.dry_run && !io::stdin().is_terminal();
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
        Action::Set { name, fields, care } => {
            let mut rule = json!(fields);
            rule["name"] = name.as_str().into();
            if is_unasked(&care) || care.allows(&api, &json!({"set": [rule]})).await? {
                api.item(Method::PUT, "rules", &name, rule.to_string()).await?;
            }
            Ok(())
        }
        Action::Delete { name, care } => {
            if is_unasked(&care) || care.allows(&api, &json!({"delete": [name]})).await? {
                api.item(Method::DELETE, "rules", &name, String::new()).await?;
            }
            Ok(())
        }
        Action::Export => print(&serde_json::to_string_pretty(&export(&api).await?)?),
        Action::Import { file, prune, care } => {
            let set = read_export(&file).with_context(|| format!("cannot read {}", file.display()))?;
            let present = if prune { export(&api).await? } else { Vec::new() };
            let names = present.iter().map(|rule| &rule["name"]);
            let delete = Vec::from_iter(names.filter(|name| set.iter().all(|rule| rule["name"] != **name)));
            let change = json!({"set": set, "delete": delete});
            if care.allows(&api, &change).await? {
                api.call(Method::PATCH, "rules", &change).await?;
            }
            Ok(())
        }
    }
}

impl Care {
    /// Prints what the change would do, and returns whether to make it.
    async fn allows(&self, api: &Api, change: &Value) -> Result<bool> {
        if self.yes && !self.dry_run {
            return Ok(true);
        }
        let DryRun { effects, omitted, .. } =
            serde_json::from_slice(&api.call(Method::POST, "dry-run", change).await?)?;
        let rows = effects.iter().map(|effect| vec![format!("{:?}", effect.kind).to_lowercase(), effect.text.clone()]);
        let mut text =
            if effects.is_empty() { "No stream is affected.".into() } else { table(&["KIND", "EFFECT"], rows) };
        text.extend((omitted > 0).then(|| format!("\nAnd {omitted} more.")));
        print(&text)?;
        if self.dry_run || effects.iter().all(|effect| effect.kind != EffectKind::Delete) {
            return Ok(!self.dry_run);
        }
        ensure!(
            io::stdin().is_terminal(),
            "nothing was changed, since recordings would be kept for less long; add --yes"
        );
        print("Go on? Type yes.")?;
        match io::stdin().lines().next().transpose()? {
            Some(answer) if ["y", "yes"].contains(&answer.trim()) => Ok(true),
            _ => bail!("nothing was changed"),
        }
    }
}

async fn export(api: &Api) -> Result<Vec<Value>> {
    let page = api.list::<RuleView>("rules", &[], usize::MAX).await?;
    ensure!(!page.partial, "Redis does not answer, so this node may not have all rules; try again");
    let named = |mut rule: RuleView| {
        rule.fields.insert("name".into(), rule.name.into());
        json!(rule.fields)
    };
    Ok(page.items.into_iter().filter(|rule| rule.origin == "api").map(named).collect())
}

fn read_export(file: &Path) -> Result<Vec<Value>> {
    let text = if file == "-" { io::read_to_string(io::stdin()) } else { fs::read_to_string(file) }?;
    let rules = serde_json::from_str::<Value>(&text)?;
    let is_list = |rules: &&Vec<Value>| rules.iter().all(Value::is_object);
    rules.as_array().filter(is_list).cloned().context("write a JSON list of rules, as `weir rules export` does")
}

fn row(mut rule: RuleView) -> Vec<String> {
    let pattern = rule.fields.remove("match").unwrap_or_default();
    let said = rule.fields.iter().map(|(field, value)| match rule.overridden_by.get(field) {
        Some(winner) => format!("{field}={value} (overridden by {winner})"),
        None => format!("{field}={value}"),
    });
    let said = Vec::from_iter(said).join(" ");
    vec![rule.name, rule.origin, pattern.as_str().unwrap_or_default().into(), said]
}
