//! `weir rank-pods`

use std::{collections::BTreeMap, path::PathBuf, time::Duration};

use anyhow::{Context, Result, anyhow, ensure};
use serde_json::json;
use tokio::time::sleep;
use url::Url;
use weir_config::Sources;
use weir_core::{http::encode, socket::http_client};

use super::{api::Api, serve::Signals};
use crate::{
    admin::views::{Load, NodeView},
    logging,
};

const INTERVAL: Duration = Duration::from_secs(5);
const PATCH_TIMEOUT: Duration = Duration::from_secs(10);
/// Of two pods, Kubernetes removes the one with the lower number.
const ANNOTATION: &str = "controller.kubernetes.io/pod-deletion-cost";

/// Keep telling Kubernetes how busy each node's pod is, so that scaling in removes the emptiest
#[derive(clap::Args)]
#[command(after_help = "Example:\n  WEIR_ADMIN_TOKEN=change-me weir rank-pods --url http://weir-admin:9090")]
pub struct Args {
    /// Any node's admin listener; by default the one in the settings
    #[arg(short, long)]
    url: Option<Url>,
    /// The Kubernetes API
    #[arg(long, value_name = "URL", default_value = "https://kubernetes.default.svc")]
    kubernetes: Url,
    /// The folder with the service account's token and namespace
    #[arg(long, value_name = "FOLDER", default_value = "/var/run/secrets/kubernetes.io/serviceaccount")]
    account: PathBuf,
}

pub async fn run(args: Args, sources: Sources) -> Result<()> {
    let settings = sources.load()?.settings;
    let _log = logging::start(settings.log_level, settings.log_format);
    let mut signals = Signals::listen()?;
    let mut written = BTreeMap::new();
    loop {
        let round = async {
            if let Err(error) = rank(&args, &sources, &mut written).await {
                tracing::warn!(error = format!("{error:#}"), "cannot rank the pods");
            }
            sleep(INTERVAL).await;
        };
        tokio::select! {
            () = round => {}
            _ = signals.next() => return Ok(()),
        }
    }
}

/// `written` has the cost that each pod was last given.
async fn rank(args: &Args, sources: &Sources, written: &mut BTreeMap<String, i32>) -> Result<()> {
    // The settings are read each time, since the admin token may have been rotated.
    let api = Api::new(args.url.clone(), &sources.load()?.settings)?;
    let mut nodes = api.list::<NodeView>("nodes", &[], usize::MAX).await?.items;
    written.retain(|pod, _| nodes.iter().any(|node| node.id == *pod));
    nodes.retain(|node| written.get(&node.id).is_none_or(|before| has_moved(*before, cost(&node.load))));
    let mut outcome = Ok(());
    for NodeView { id, load, .. } in nodes {
        match annotate(args, &id, cost(&load)).await {
            Ok(()) => _ = written.insert(id, cost(&load)),
            Err(error) => outcome = Err(error),
        }
    }
    outcome
}

/// Kilobits a second, which count HLS viewers where they are served. Each client adds one, for those that only wait.
fn cost(load: &Load) -> i32 {
    let kilobits = load.bitrate_in.saturating_add(load.bitrate_out) / 1000;
    kilobits.saturating_add(load.viewers.saturating_add(load.publishers) as u64).try_into().unwrap_or(i32::MAX)
}

/// By more than a tenth. Each write is sent to everything in the cluster that watches pods.
fn has_moved(before: i32, now: i32) -> bool {
    before.abs_diff(now) > before.unsigned_abs() / 10
}

async fn annotate(args: &Args, pod: &str, cost: i32) -> Result<()> {
    let read = async |name| {
        let path = args.account.join(name);
        tokio::fs::read_to_string(&path).await.with_context(|| format!("cannot read {}", path.display()))
    };
    let (namespace, token) = (read("namespace").await?, read("token").await?);
    let url = args.kubernetes.join(&format!("api/v1/namespaces/{}/pods/{}", namespace.trim(), encode(pod)))?;
    let request = http_client().patch(url.as_str()).timeout(PATCH_TIMEOUT).bearer_auth(token.trim());
    let patch = json!({"metadata": {"annotations": {ANNOTATION: cost.to_string()}}});
    let sent = request.content_type("application/merge-patch+json").send_body(patch.to_string()).await;
    let status = sent.map_err(|error| anyhow!("cannot ask {}: {error}", args.kubernetes))?.status();
    // A node of another site, or one that runs outside Kubernetes, has no pod here.
    ensure!(status.is_success() || status.as_u16() == 404, "Kubernetes answered {status} for the pod {pod}");
    Ok(())
}
