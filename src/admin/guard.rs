//! Who may use the admin API.

use actix_web::{
    Error,
    body::MessageBody,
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

use super::Admin;
use weir_core::http::{Problem, bearer};

pub async fn check(
    admin: web::Data<Admin>,
    request: ServiceRequest,
    next: Next<impl MessageBody>,
) -> Result<ServiceResponse<impl MessageBody>, Error> {
    let tokens = admin.tokens.load_full();
    let headers = request.headers();
    if tokens.is_empty() && !is_from_this_host(headers) {
        return Err(Problem::new(
            StatusCode::FORBIDDEN,
            "without WEIR_ADMIN_TOKEN, only requests for localhost are served",
        )
        .into());
    }
    let given = bearer(headers);
    if !tokens.is_empty()
        && !tokens.iter().any(|token| token.trim().as_bytes().ct_eq(given.as_bytes()).into() && !given.is_empty())
    {
        return Err(
            Problem::new(StatusCode::UNAUTHORIZED, "send the admin token as Authorization: Bearer <token>").into()
        );
    }
    next.call(request).await
}

/// Any web page can make its client's browser call loopback, directly or by rebinding its own name.
fn is_from_this_host(headers: &HeaderMap) -> bool {
    let Some(host) = text(headers, header::HOST) else { return true };
    let own_origin = format!("http://{host}");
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
