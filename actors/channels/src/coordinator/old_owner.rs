//! Renews a lease with a node of version 0.1.0, which knows no leases, through the questions that it does know.

use weir_cluster::Table;
use weir_protocol::jobs::{Exit, LEASE_TIME, Report, Verdict};

use super::{
    claim::Claim,
    hosted_job::HostedJob,
    job::GRACE_SECONDS,
    messages::{ChannelEvent, Question},
};

/// `None` if the node does not answer.
pub(super) async fn renew(hosted: &HostedJob, report: &Report) -> Option<Verdict> {
    let HostedJob { coordinator, job, owner: (owner, stream), began, .. } = hosted;
    let tell = async |news| coordinator.ask::<bool>(*owner, &Question::Tell { stream: stream.clone(), news }).await;
    let finish = || hosted.with_lease(|lease, now| lease.finish(GRACE_SECONDS, now));
    if !coordinator.ask::<bool>(*owner, &Question::HasChannel { stream: stream.clone() }).await? {
        finish();
        return Some(Verdict::Accepted);
    }
    // Its claim names the job's node, though only some time after that took it.
    let claim = coordinator.node.cluster.entry::<Claim>(Table::Channels, stream.channel.as_str()).await.ok()?;
    let holder = claim.filter(|claim| claim.stream == *stream).and_then(|claim| claim.job);
    if began.elapsed() >= LEASE_TIME
        && holder.is_some_and(|holder| holder != (coordinator.node.instance, job.id.clone()))
    {
        return Some(Verdict::Fenced);
    }
    for output in &report.outputs {
        tell(ChannelEvent::Available(job.clone(), output.clone())).await?;
    }
    match &report.exit {
        Some(Exit::Lost) => _ = tell(ChannelEvent::JobLost(job.clone())).await?,
        // That version closes the channel now, and leaves it to this node to say so.
        Some(Exit::Closed(error)) => {
            tell(ChannelEvent::JobClosed(job.clone(), error.clone())).await?;
            finish();
        }
        None => {}
    }
    Some(Verdict::Accepted)
}
