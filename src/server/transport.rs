//! The paths of the transport face: `/{stream}.mp4` and its like, and `/json_{stream}.js`.

use std::sync::Arc;

use actix_http::{RequestHead, StatusCode, header};
use actix_web::{HttpRequest, HttpResponse, web};
use weir_actors::{
    Node,
    socket::Transport,
    transport::{self, Links, Missing, Supply},
};
use weir_media::{MILLISECOND, Micros};
use weir_protocol::ws_frames::{Container, Selection, offline};

use super::{
    upgrade::Face,
    visit::{self, Visit},
};
use crate::problem::Problem;

/// Whether a connection came over TLS.
#[derive(Clone, Copy)]
pub struct IsTls(bool);

impl IsTls {
    pub fn of(transport: &Transport) -> Self {
        Self(matches!(transport, Transport::Tls(_)))
    }
}

/// `None` if the path is not this face's.
pub async fn open(node: &Arc<Node>, head: &RequestHead, is_tls: IsTls) -> Option<Result<Face, Problem>> {
    let (name, suffix) = head.uri.path().strip_prefix('/')?.rsplit_once('.')?;
    Some(match (name.strip_prefix("json_").filter(|_| suffix == "js"), Container::from_suffix(suffix)) {
        (Some(name), _) => open_description(node.clone(), head, name, is_tls),
        (None, container) => open_media(node.clone(), Visit::of(head), name, container?).await,
    })
}

fn open_description(node: Arc<Node>, head: &RequestHead, name: &str, is_tls: IsTls) -> Result<Face, Problem> {
    let grant = Visit::of(head).play(&node, visit::stream_id(name)?)?;
    let links = links(head, name, is_tls);
    Ok(Box::new(move |arrival| transport::serve_description(node, arrival, grant, links)))
}

async fn open_media(node: Arc<Node>, visit: Visit<'_>, name: &str, container: Container) -> Result<Face, Problem> {
    let stream = visit::stream_id(name)?;
    if visit.parameter("push").is_some_and(|push| !matches!(&*push, "0" | "false")) {
        let grant = visit.publish(&node, stream)?;
        return Ok(Box::new(move |arrival| transport::serve_publisher(node, arrival, grant, container)));
    }
    let selection = Selection::new(container, |name| visit.parameter(name).map(Into::into));
    let buffer =
        visit.parameter("buffer").and_then(|millis| millis.parse::<u32>().ok()).map_or(0, Micros::from) * MILLISECOND;
    let supply = Supply::open(&node, visit.play(&node, stream.clone())?, selection.audio()).await;
    let supply = supply.map_err(|missing| Problem::new(status_of(&missing), missing))?;
    Ok(Box::new(move |arrival| transport::serve_viewer(node, arrival, stream, supply, (selection, buffer))))
}

pub async fn describe(request: HttpRequest, node: web::Data<Node>) -> Result<HttpResponse, Problem> {
    let name =
        request.uri().path().strip_prefix("/json_").and_then(|name| name.strip_suffix(".js")).unwrap_or_default();
    let grant = Visit::of(request.head()).play(&node, visit::stream_id(name)?)?;
    let links = links(request.head(), name, request.conn_data().copied().unwrap_or(IsTls(false)));
    Ok(match transport::describe(&node.into_inner(), grant, &links).await {
        Ok(description) => HttpResponse::Ok().insert_header((header::CACHE_CONTROL, "no-store")).json(description),
        Err(missing) => HttpResponse::build(status_of(&missing)).json(offline()),
    })
}

fn status_of(missing: &Missing) -> StatusCode {
    match missing {
        Missing::Stream(ending) => visit::ended(*ending),
        Missing::File(_) => StatusCode::UNSUPPORTED_MEDIA_TYPE,
    }
}

/// The URLs go back only to the client whose headers they are made of.
fn links(head: &RequestHead, name: &str, IsTls(is_tls): IsTls) -> Links {
    let header = |name: &str| head.headers.get(name).and_then(|value| value.to_str().ok()?.split(',').next());
    let scheme = if is_tls || matches!(header("x-forwarded-proto"), Some("https" | "wss")) { "https" } else { "http" };
    let host = header("x-forwarded-host").or(header("host")).unwrap_or("localhost");
    let query = Visit::of(head).token_query().map(|query| format!("?{query}")).unwrap_or_default();
    Links { base: format!("{scheme}://{host}"), stream: name.into(), query }
}
