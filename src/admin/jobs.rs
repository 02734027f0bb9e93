//! The cluster's jobs.

use std::time::{Duration, UNIX_EPOCH};

use actix_web::web::{self, Json};
use futures_util::{StreamExt, stream};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use weir_core::{http::Problem, publish_job::PUBLISH_JOB};
use weir_protocol::jobs::{Claim, Status};

use super::{
    Admin, Gathered,
    lists::{Paging, SiteFilter, page},
    local::{has_part, timestamp},
    views::Page,
};

const CONCURRENT_CHECKS: usize = 16;

#[derive(Debug, Default, Serialize, ToSchema)]
pub struct JobView {
    /// For a channel's job, the channel and the stream id, with a slash between
    pub id: String,
    /// The channel, or the stream of a rule's job
    pub channel: String,
    /// Empty while it waits, and for a job that needs none
    pub encoder: String,
    /// It has been told to stop, and is finishing its files
    pub stopping: bool,
    /// Why it waits to be tried again, or why no backup could stand in. Otherwise null
    pub reason: Option<String>,
    /// What a rule has asked for, such as `record`. Null for a channel's job, as the fields below are but for `node`
    pub kind: Option<String>,
    pub stream: Option<String>,
    /// Where it runs. Null while it waits for a node
    pub node: Option<String>,
    /// `waiting` for a node, `running`, `retrying` after a failure, or a word of its kind's own
    pub state: Option<String>,
    /// What it reads, writes or makes, without passwords and keys
    pub target: Option<String>,
    pub last_error: Option<String>,
    /// RFC 3339, of when that error came
    pub last_error_at: Option<String>,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct JobParams {
    /// Only the jobs of this stream or channel
    stream: Option<String>,
    /// Only jobs of this kind. That of a channel's job is `channel`
    kind: Option<String>,
    /// Only jobs whose stream contains this, in upper or lower case
    search: Option<String>,
}

impl JobParams {
    fn takes(&self, claim: &Claim) -> bool {
        self.stream.as_ref().is_none_or(|stream| stream == claim.stream.as_str())
            && self.kind.as_ref().is_none_or(|kind| *kind == claim.kind)
            && self.search.as_ref().is_none_or(|part| has_part(claim.stream.as_str(), part))
    }
}

/// The jobs of channels, and those that rules ask for
#[utoipa::path(get, path = "/api/v1/jobs", params(Paging, SiteFilter, JobParams), responses((status = 200, description = "By id", body = Page<JobView>)))]
pub async fn jobs(
    admin: web::Data<Admin>,
    paging: web::Query<Paging>,
    filter: web::Query<SiteFilter>,
    params: web::Query<JobParams>,
) -> Result<Json<Page<JobView>>, Problem> {
    let window = paging.window()?;
    let (claims, unreachable) = admin.jobs.scheduler.jobs(filter.site.as_deref()).await;
    let wanted = claims.into_iter().filter(|(_, claim)| params.takes(claim));
    let items = wanted.map(|(key, claim)| job_view(&admin, key, claim)).collect();
    let mut page = page(&admin, Gathered { items, unreachable }, &window, |job| &job.id);
    let standing_by = page.items.iter_mut().filter(|job| job.state.as_deref() == Some("watching"));
    let check = async |job: &mut JobView| {
        if let Ok(stream) = job.channel.parse() {
            job.reason = admin.inspector.lack_of_backups(&stream).await;
        }
    };
    stream::iter(standing_by).for_each_concurrent(CONCURRENT_CHECKS, check).await;
    Ok(page)
}

fn job_view(admin: &Admin, key: String, claim: Claim) -> JobView {
    let node = claim.owner.and_then(|owner| admin.node_name(owner));
    let Status { state, target, last_error, last_error_at, encoder, shortage } = claim.status;
    let has_lost_node = claim.owner.is_some() && node.is_none();
    let state = if has_lost_node { "waiting".into() } else { state };
    let reason = match state.as_str() {
        "waiting" => shortage.or_else(|| Some("no node has taken it over yet".into())),
        "retrying" | "unavailable" => last_error.clone(),
        _ => None,
    };
    let last_error_at = last_error_at.map(|seconds| timestamp(UNIX_EPOCH + Duration::from_secs(seconds.into())));
    let stream = claim.stream.as_str().to_owned();
    let job = JobView {
        id: key,
        channel: stream.clone(),
        encoder: encoder.filter(|_| node.is_some()).map(|encoder| encoder.to_string()).unwrap_or_default(),
        stopping: state == "finishing",
        reason,
        node,
        ..JobView::default()
    };
    match claim.kind == PUBLISH_JOB {
        true => JobView { id: target.unwrap_or(job.id), ..job },
        false => JobView {
            kind: Some(claim.kind),
            stream: Some(stream),
            state: Some(state),
            target,
            last_error,
            last_error_at,
            ..job
        },
    }
}
