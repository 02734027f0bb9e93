//! Puts a face's HTTP routes under the node's limits.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use actix_http::{ConnectionType, Method, StatusCode, header};
use actix_web::{
    HttpMessage, HttpRequest, HttpResponse, Resource,
    body::{BodySize, BoxBody, MessageBody},
    dev::{HttpServiceFactory, ServiceRequest, ServiceResponse},
    middleware::{DefaultHeaders, Next, from_fn},
    web::{self, Bytes},
};

use super::{auth::peer_grant, problem::Problem};
use crate::{
    drain::WaitGuard,
    handles::{Access, Clients},
    limiter::{ConnectionLimiter, client_address},
    session::Client,
    socket::Transport,
};

/// For the PROXY header and TLS together, again for an HTTP request, and again for its body.
pub const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

const ALLOWED_HEADERS: &str =
    "authorization, content-type, range, cmcd-request, cmcd-object, cmcd-status, cmcd-session";

/// Whether a connection came over TLS. It is in the data of every public connection.
#[derive(Clone, Copy)]
pub struct IsTls(pub bool);

impl IsTls {
    pub fn of(transport: &Transport) -> Self {
        Self(matches!(transport, Transport::Tls(_)))
    }

    pub fn of_request(request: &HttpRequest) -> bool {
        connection_data(request).is_some_and(|Self(is_tls)| is_tls)
    }
}

/// A request that came over HTTP/2 carries its connection's data itself.
fn connection_data<T: Clone + 'static>(request: &HttpRequest) -> Option<T> {
    request.conn_data().cloned().or_else(|| request.extensions().get().cloned())
}

/// Opens a resource to players of any origin, and counts its connections against the limits.
pub fn media_resource(resource: Resource) -> impl HttpServiceFactory {
    with_methods(resource).wrap(from_fn(limit_downloads)).wrap(cors())
}

/// The same for a resource whose handler calls [`admit_client`].
pub fn open_resource(resource: Resource) -> impl HttpServiceFactory {
    with_methods(resource).wrap(cors())
}

fn with_methods(resource: Resource) -> Resource {
    resource
        .route(web::method(Method::OPTIONS).to(HttpResponse::NoContent))
        .default_service(web::to(|| async { Problem::method_not_allowed("OPTIONS, GET, HEAD") }))
}

/// A request is authorised by its token, never by a cookie.
fn cors() -> DefaultHeaders {
    DefaultHeaders::new()
        .add((header::ACCESS_CONTROL_ALLOW_ORIGIN, "*"))
        .add((header::ACCESS_CONTROL_ALLOW_HEADERS, ALLOWED_HEADERS))
        .add((header::CACHE_CONTROL, "no-store"))
}

/// For a request that starts a session, which then counts as a connection for as long as it lasts.
pub fn admit_client(clients: &Clients, request: &HttpRequest) -> Result<Client, Problem> {
    let peer =
        request.peer_addr().ok_or_else(|| Problem::new(StatusCode::BAD_REQUEST, "the connection has no address"))?;
    Ok(clients.admit(client_address(peer.ip(), request.headers(), &clients.node().settings))?)
}

/// A draining node keeps no connection, so that the next request goes to another.
async fn limit_downloads(
    access: web::Data<Access>,
    limiter: web::Data<ConnectionLimiter>,
    request: ServiceRequest,
    next: Next<BoxBody>,
) -> actix_web::Result<ServiceResponse> {
    let is_node = matches!(peer_grant(&access, request.headers()), Ok(Some(_)));
    let client = request.peer_addr().zip(connection_data(request.request())).filter(|_| !is_node);
    let admitted = client.map_or(Ok(()), |(peer, permit)| limiter.admit_download(peer.ip(), &permit));
    let mut response = match admitted {
        Ok(()) => next.call(request).await?,
        Err(refusal) => request.error_response(Problem::from(refusal)),
    };
    if admitted.is_err() || access.node().drain.has_begun() {
        response.response_mut().head_mut().set_connection_type(ConnectionType::Close);
    }
    let drain = access.node().drain.connections.guard();
    Ok(response.map_body(|_, body| Download { body, is_over: false, _drain: drain }.boxed()))
}

/// A body that a drain waits for.
struct Download {
    body: BoxBody,
    is_over: bool,
    _drain: WaitGuard,
}

impl MessageBody for Download {
    type Error = <BoxBody as MessageBody>::Error;

    fn size(&self) -> BodySize {
        self.body.size()
    }

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Bytes, Self::Error>>> {
        if self.is_over {
            return Poll::Ready(None);
        }
        let chunk = ready!(Pin::new(&mut self.body).poll_next(cx));
        self.is_over = chunk.is_none();
        // The service writes the last chunk meanwhile, and if that has to wait, its socket holds the drain up.
        if self.is_over {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        Poll::Ready(chunk)
    }
}
