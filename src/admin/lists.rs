//! The paged lists.

use std::{borrow::Cow, cmp::Reverse};

use actix_web::{
    http::StatusCode,
    web::{self, Json},
};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use serde::Deserialize;
use utoipa::IntoParams;
use weir_protocol::{Epoch, StreamId};

use super::{
    Admin, Gathered,
    local::{DescribeNode, ListSessions, ListStreams, SessionFilter, StreamFilter, Window, has_part},
    views::{NodeView, Page, Role, SessionView, StreamView},
};
use weir_core::http::Problem;

const DEFAULT_LIMIT: usize = 100;
const MAX_LIMIT: usize = 1000;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Paging {
    /// Items on a page
    #[param(minimum = 1, maximum = 1000, default = 100)]
    limit: Option<usize>,
    /// The `next` of the page before
    cursor: Option<String>,
}

impl Paging {
    /// One more than the page holds, to learn whether another follows.
    pub(super) fn window(&self) -> Result<Window, Problem> {
        let wrong = |detail: String| Problem::new(StatusCode::BAD_REQUEST, detail);
        let limit = Some(self.limit.unwrap_or(DEFAULT_LIMIT)).filter(|limit| (1..=MAX_LIMIT).contains(limit));
        let limit = limit.ok_or_else(|| wrong(format!("limit must be from 1 to {MAX_LIMIT}")))?;
        let decode =
            |cursor: &String| BASE64_URL_SAFE_NO_PAD.decode(cursor).ok().and_then(|id| String::from_utf8(id).ok());
        let after = self
            .cursor
            .as_ref()
            .map(|cursor| decode(cursor).ok_or_else(|| wrong("cursor is not the next of a page".into())));
        Ok(Window { after: after.transpose()?, most: limit + 1 })
    }
}

pub(super) fn page<T>(admin: &Admin, gathered: Gathered<T>, window: &Window, id: fn(&T) -> &str) -> Json<Page<T>> {
    page_by(admin, gathered, window, |item| id(item).into())
}

/// For items whose own id is not enough, as nodes of two sites may have the same.
fn page_by<T>(admin: &Admin, gathered: Gathered<T>, window: &Window, id: impl Fn(&T) -> Cow<'_, str>) -> Json<Page<T>> {
    let Gathered { mut items, unreachable } = gathered;
    items.retain(|item| window.includes(&id(item)));
    items.sort_by(|a, b| id(a).cmp(&id(b)));
    let has_more = items.len() >= window.most;
    items.truncate(window.most - 1);
    let next = items.last().filter(|_| has_more).map(|last| BASE64_URL_SAFE_NO_PAD.encode(&*id(last)));
    let partial = !unreachable.is_empty() || !admin.node.cluster.is_settled();
    Json(Page { items, next, unreachable, partial })
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct SiteFilter {
    /// Only what the nodes of this site have
    pub(super) site: Option<String>,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct NodeParams {
    /// Only what the nodes of this site have
    site: Option<String>,
    /// Only nodes whose id contains this, in upper or lower case
    search: Option<String>,
    draining: Option<bool>,
}

/// The nodes of the cluster
#[utoipa::path(get, path = "/api/v1/nodes", params(Paging, NodeParams), responses((status = 200, description = "By id", body = Page<NodeView>)))]
pub async fn nodes(
    admin: web::Data<Admin>,
    paging: web::Query<Paging>,
    params: web::Query<NodeParams>,
) -> Result<Json<Page<NodeView>>, Problem> {
    let window = paging.window()?;
    let is_named = |id: &str| params.search.as_ref().is_none_or(|part| has_part(id, part));
    let mut gathered =
        admin.gather(&DescribeNode, |node| node.is_in(params.site.as_deref()) && is_named(&node.id)).await;
    gathered.items.retain(|node| params.draining.is_none_or(|draining| node.draining == draining));
    Ok(page_by(&admin, gathered, &window, |node| {
        node.site.iter().fold(node.id.clone(), |id, site| format!("{id}\0{site}")).into()
    }))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct StreamParams {
    /// Only what the nodes of this site have
    site: Option<String>,
    /// Only streams whose id contains this, in upper or lower case
    search: Option<String>,
    /// Only streams that are published on this node
    source_node: Option<String>,
    /// Only this stream
    #[param(value_type = Option<String>)]
    id: Option<StreamId>,
    /// False leaves out the streams that encoders make of others
    #[param(default = true)]
    renditions: Option<bool>,
}

/// The streams of the cluster
#[utoipa::path(get, path = "/api/v1/streams", params(Paging, StreamParams), responses((status = 200, description = "By id", body = Page<StreamView>)))]
pub async fn streams(
    admin: web::Data<Admin>,
    paging: web::Query<Paging>,
    params: web::Query<StreamParams>,
) -> Result<Json<Page<StreamView>>, Problem> {
    let window = paging.window()?;
    let StreamParams { site, search, source_node, id, renditions } = params.into_inner();
    let filter = StreamFilter { id, search, source_node, without_renditions: renditions == Some(false) };
    Ok(page(&admin, gather_streams(&admin, &window, filter, site).await, &window, |stream| &stream.id))
}

/// One stream
#[utoipa::path(get, path = "/api/v1/streams/{id}", params(("id" = String, Path, description = "Percent-encoded")), responses((status = 200, description = "The stream", body = StreamView)))]
pub async fn stream(admin: web::Data<Admin>, id: web::Path<StreamId>) -> Result<Json<StreamView>, Problem> {
    let mut gathered = find_stream(&admin, &id).await;
    gathered.items.pop().map(Json).ok_or_else(|| Problem::missing("stream", &gathered.unreachable))
}

pub(super) async fn find_stream(admin: &Admin, id: &StreamId) -> Gathered<StreamView> {
    let filter = StreamFilter { id: Some(id.clone()), ..StreamFilter::default() };
    gather_streams(admin, &Window { after: None, most: 1 }, filter, None).await
}

/// Each node describes a stream as it sees it. The view nearest to the newest source speaks for all.
async fn gather_streams(
    admin: &Admin,
    window: &Window,
    filter: StreamFilter,
    site: Option<String>,
) -> Gathered<StreamView> {
    let question = ListStreams { window: window.clone(), filter };
    let (mut gathered, (indirect_viewers, silent)) = tokio::join!(
        admin.gather(&question, |node| node.is_in(site.as_deref())),
        admin.indirect_viewers(site.as_ref())
    );
    gathered.unreachable.extend(silent);
    gathered.items.sort_by_cached_key(|view| {
        let epoch = view.epoch.as_ref().and_then(|epoch| epoch.parse::<Epoch>().ok());
        let place = view.nodes.first().map(|node| (node.path.is_empty(), node.path.len(), node.id.clone()));
        (view.id.clone(), Reverse(epoch), place)
    });
    gathered.items.dedup_by(|other, nearest| {
        if other.id == nearest.id {
            nearest.viewers += other.viewers;
            nearest.nodes.append(&mut other.nodes);
            other.left_out.retain(|note| !nearest.left_out.contains(note));
            nearest.left_out.append(&mut other.left_out);
        }
        other.id == nearest.id
    });
    for stream in &mut gathered.items {
        for (node, count) in indirect_viewers.iter().filter_map(|site| site.get(stream.id.as_str())).flatten() {
            stream.viewers += count;
            let member = admin.node.peers.member(*node);
            stream
                .nodes
                .iter_mut()
                .filter(|node| member.as_ref().is_some_and(|member| member.id == node.id && member.site == node.site))
                .for_each(|node| node.viewers += count);
        }
    }
    gathered
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct SessionParams {
    /// Only what the nodes of this site have
    site: Option<String>,
    /// Only sessions of this stream and of its renditions
    stream: Option<String>,
    /// Only sessions on this node
    node: Option<String>,
    #[param(inline)]
    role: Option<Role>,
    /// Only sessions of this face
    face: Option<String>,
    /// Only sessions whose stream, address, subject or token id contains this
    search: Option<String>,
    /// Only viewers whose players have reported a stall within the last minute, or only the others
    stalling: Option<bool>,
}

/// The connected publishers, viewers and relays
#[utoipa::path(get, path = "/api/v1/sessions", params(Paging, SessionParams), responses((status = 200, description = "By node, oldest first", body = Page<SessionView>)))]
pub async fn sessions(
    admin: web::Data<Admin>,
    paging: web::Query<Paging>,
    params: web::Query<SessionParams>,
) -> Result<Json<Page<SessionView>>, Problem> {
    let window = paging.window()?;
    let SessionParams { site, stream, node, role, face, search, stalling } = params.into_inner();
    let query = ListSessions { window: window.clone(), filter: SessionFilter { stream, role, face, search, stalling } };
    let gathered = admin
        .gather(&query, |member| member.is_in(site.as_deref()) && node.as_ref().is_none_or(|id| *id == member.id))
        .await;
    Ok(page(&admin, gathered, &window, |session| &session.id))
}
