//! Who may use the admin API.

use actix_web::{
    Error, HttpMessage,
    body::BoxBody,
    dev::{ServiceRequest, ServiceResponse},
    http::{
        StatusCode,
        header::{self, HeaderMap, HeaderName},
    },
    middleware::Next,
    web,
};
use subtle::ConstantTimeEq;
use url::{Host, Url};
use weir_config::Settings;

use super::Admin;
use weir_core::{
    http::{Problem, bearer},
    limiter::client_address,
};

pub struct Tokens {
    /// Empty leaves the API open, which the settings allow on loopback only.
    full: Vec<String>,
    read_only: Option<String>,
}

/// What a request's token allows. It is in the data of every request that has passed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Full,
    /// It changes nothing, and sees no secrets.
    ReadOnly,
}

impl Tokens {
    pub fn of(settings: &Settings) -> Self {
        let read_only = settings.admin_read_token.as_ref().map(|token| token.expose().into());
        Self { full: settings.admin_tokens(), read_only }
    }

    pub fn are_unset(&self) -> bool {
        self.full.is_empty()
    }

    fn access(&self, scheme: &str, headers: &HeaderMap) -> Result<Access, Problem> {
        let given = bearer(headers);
        let is_given = |token: &String| token.trim().as_bytes().ct_eq(given.as_bytes()).into() && !given.is_empty();
        if self.are_unset() && !is_from_this_host(scheme, headers) {
            Err(Problem::new(StatusCode::FORBIDDEN, "without WEIR_ADMIN_TOKEN, only requests for localhost are served"))
        } else if self.are_unset() || self.full.iter().any(is_given) {
            Ok(Access::Full)
        } else if self.read_only.as_ref().is_some_and(is_given) {
            Ok(Access::ReadOnly)
        } else {
            Err(Problem::new(StatusCode::UNAUTHORIZED, "send the admin token as Authorization: Bearer <token>"))
        }
    }
}

/// Also logs every request that would change something, with where it came from.
pub async fn check(
    admin: web::Data<Admin>,
    request: ServiceRequest,
    next: Next<BoxBody>,
) -> Result<ServiceResponse, Error> {
    let access = admin.tokens.load().access(admin.node.settings.admin_scheme(), request.headers())?;
    request.extensions_mut().insert(access);
    if request.method().is_safe() {
        return next.call(request).await;
    }
    let response = match access {
        Access::Full => next.call(request).await?,
        Access::ReadOnly => request.error_response(Problem::new(StatusCode::FORBIDDEN, "this token only reads")),
    };
    let request = response.request();
    let origin = request.peer_addr().map(|peer| client_address(peer.ip(), request.headers(), &admin.node.settings));
    tracing::info!(
        method = %request.method(),
        path = ?request.path(),
        status = response.status().as_u16(),
        origin = origin.map(tracing::field::display),
        user_agent = ?text(request.headers(), header::USER_AGENT).unwrap_or_default(),
        "an operator acted"
    );
    Ok(response)
}

/// Any web page can make its client's browser call loopback, directly or by rebinding its own name.
fn is_from_this_host(scheme: &str, headers: &HeaderMap) -> bool {
    let Some(host) = text(headers, header::HOST) else { return true };
    let own_origin = format!("{scheme}://{host}");
    let is_loopback = Url::parse(&own_origin).is_ok_and(|url| match url.host() {
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        name => name == Some(Host::Domain("localhost")),
    });
    is_loopback && text(headers, header::ORIGIN).is_none_or(|origin| origin == own_origin)
}

fn text(headers: &HeaderMap, name: HeaderName) -> Option<&str> {
    headers.get(name).map(|value| value.to_str().unwrap_or_default())
}
