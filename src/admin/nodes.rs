//! Nodes that have gone, and what it would mean if one went.

use std::{
    collections::VecDeque,
    time::{Duration, SystemTime},
};

use actix_web::web::{self, Json};
use parking_lot::Mutex;
use serde::Serialize;
use utoipa::ToSchema;
use weir_cluster::{Cluster, Member};
use weir_core::{clock, http::Problem};
use weir_jobs::recordings::Departure;

use super::{
    Admin, Gathered,
    lists::{Paging, page},
    local::timestamp,
    views::Page,
};

const REMEMBERED_FOR: Duration = Duration::from_secs(3600);
const MAX_LOST: usize = 256;

/// The nodes that this one has seen leave without draining, oldest first.
#[derive(Default)]
pub struct LostNodes(Mutex<VecDeque<(String, SystemTime)>>);

impl LostNodes {
    /// A restarted node's earlier run may leave after the later has joined.
    pub fn note(&self, left: &Member, cluster: &Cluster) {
        self.forget(left);
        if !left.draining && cluster.peers().into_iter().chain([cluster.me()]).all(|node| node.id != left.id) {
            let mut lost = self.0.lock();
            lost.push_back((left.id.clone(), clock::system_time()));
            if lost.len() > MAX_LOST {
                lost.pop_front();
            }
        }
    }

    pub fn forget(&self, node: &Member) {
        self.0.lock().retain(|(id, _)| *id != node.id);
    }
}

#[derive(Serialize, ToSchema)]
pub struct LostNode {
    id: String,
    /// RFC 3339, of when it left the directory
    lost_at: String,
}

/// The nodes that have gone without draining
///
/// Those of its own site that this node has seen go in the last hour, unless one of the same name has joined since.
#[utoipa::path(get, path = "/api/v1/lost-nodes", operation_id = "lost_nodes", params(Paging), responses((status = 200, description = "By id", body = Page<LostNode>)))]
pub async fn lost(admin: web::Data<Admin>, paging: web::Query<Paging>) -> Result<Json<Page<LostNode>>, Problem> {
    let (since, strays) = (clock::system_time() - REMEMBERED_FOR, admin.node.cluster.strays());
    let mut lost = admin.lost_nodes.0.lock().clone();
    lost.retain(|(id, time)| *time > since && strays.iter().all(|stray| stray.id != *id));
    let items = lost.into_iter().map(|(id, time)| LostNode { id, lost_at: timestamp(time) }).collect();
    Ok(page(&admin, Gathered { items, unreachable: Vec::new() }, &paging.window()?, |node| &node.id))
}

#[derive(Serialize, ToSchema)]
pub struct DrainEffects {
    /// The nodes that could take its clients
    other_nodes: usize,
    /// How many recordings have a part that only it holds, and would be out of reach until it returns
    recordings: usize,
    /// The size of those parts
    bytes: u64,
}

/// What draining a node would put out of reach
#[utoipa::path(get, path = "/api/v1/nodes/{id}/drain", params(("id" = String, Path, description = "Its name, or its instance")), responses((status = 200, description = "Nothing is changed", body = DrainEffects)))]
pub async fn drain_effects(admin: web::Data<Admin>, id: web::Path<String>) -> Result<Json<DrainEffects>, Problem> {
    let cluster = &admin.node.cluster;
    let named =
        || [vec![cluster.me()], cluster.peers(), cluster.strays()].concat().into_iter().find(|node| node.id == *id);
    let node = id.parse().ok().and_then(|instance| admin.node.peers.member(instance)).or_else(named);
    let node = node.ok_or_else(|| Problem::missing("node", &[]))?;
    let Departure { recordings, bytes, others } =
        admin.jobs.recordings.without(node.instance).await.map_err(Problem::unreadable)?;
    Ok(Json(DrainEffects { other_nodes: others, recordings, bytes }))
}
