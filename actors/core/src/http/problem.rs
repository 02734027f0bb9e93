//! Errors as RFC 9457 describes them.

use std::{fmt, io};

use actix_web::{
    HttpResponse, ResponseError,
    http::{StatusCode, header},
};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use weir_protocol::ownership::Ending;

use crate::{metrics::Refusal, session::CloseReason};

pub const PROBLEM_TYPE: &str = "application/problem+json";

#[derive(Debug, Clone, Serialize, ToSchema)]
pub struct Problem {
    r#type: &'static str,
    title: &'static str,
    status: u16,
    detail: String,
}

impl Problem {
    pub fn new(status: StatusCode, detail: impl ToString) -> Self {
        let title = status.canonical_reason().unwrap_or_default();
        Self { r#type: "about:blank", title, status: status.as_u16(), detail: detail.to_string() }
    }

    /// Reads one that another node has written.
    pub(crate) fn read(json: &[u8]) -> anyhow::Result<Self> {
        #[derive(Deserialize)]
        struct Written {
            status: u16,
            detail: String,
        }
        let Written { status, detail } = serde_json::from_slice(json)?;
        Ok(Self::new(StatusCode::from_u16(status)?, detail))
    }

    /// Something may not exist, or may be on a node that did not answer.
    pub fn missing(what: &str, unreachable: &[String]) -> Self {
        match unreachable {
            [] => Self::new(StatusCode::NOT_FOUND, format!("no such {what}")),
            nodes => Self::new(
                StatusCode::SERVICE_UNAVAILABLE,
                format!("the {what} was not found, but {nodes:?} did not answer"),
            ),
        }
    }

    /// Why something could not be read from storage.
    pub fn unreadable(error: io::Error) -> Self {
        let reason = match error.kind() {
            io::ErrorKind::NotFound => return Self::missing("file", &[]),
            io::ErrorKind::InvalidInput => return Self::new(StatusCode::BAD_REQUEST, error),
            io::ErrorKind::InvalidData => return Self::new(StatusCode::UNPROCESSABLE_ENTITY, error),
            io::ErrorKind::WouldBlock => return Self::new(StatusCode::SERVICE_UNAVAILABLE, error),
            io::ErrorKind::OutOfMemory => "this node has no memory to spare for the file",
            io::ErrorKind::FileTooLarge => "the file is too large to serve",
            io::ErrorKind::QuotaExceeded => "too many files are asked for that no node has",
            io::ErrorKind::HostUnreachable => "some of it may be on a node that is away, or is damaged",
            _ => "the storage does not answer",
        };
        crate::throttled!(warn, %error, reason, "a file was refused");
        Self::new(StatusCode::SERVICE_UNAVAILABLE, reason)
    }

    /// A file of an encrypted stream was asked for without a key in its name.
    pub fn not_clear() -> Self {
        Self::new(StatusCode::FORBIDDEN, "the stream is encrypted, so its files have the names that its playlists give")
    }

    pub fn no_websocket() -> Self {
        Self::new(StatusCode::NOT_FOUND, "no websocket is served at this path")
    }

    pub fn method_not_allowed(allowed: &'static str) -> HttpResponse {
        let mut response =
            Self::new(StatusCode::METHOD_NOT_ALLOWED, format!("this route takes {allowed}")).error_response();
        response.headers_mut().insert(header::ALLOW, header::HeaderValue::from_static(allowed));
        response
    }
}

impl From<CloseReason> for Problem {
    fn from(reason: CloseReason) -> Self {
        Self::from(&reason)
    }
}

impl From<&CloseReason> for Problem {
    fn from(reason: &CloseReason) -> Self {
        let status = match reason {
            CloseReason::Ended(Ending::Over) => StatusCode::NOT_FOUND,
            CloseReason::Denied(denied) if denied.is_temporary() => StatusCode::SERVICE_UNAVAILABLE,
            CloseReason::Denied(denied) if denied.is_forbidden() => StatusCode::FORBIDDEN,
            CloseReason::Denied(_) => StatusCode::UNAUTHORIZED,
            CloseReason::Protocol(_) => StatusCode::BAD_REQUEST,
            CloseReason::Media(_) | CloseReason::Unplayable(_) => StatusCode::UNSUPPORTED_MEDIA_TYPE,
            CloseReason::Evicted(_) => StatusCode::CONFLICT,
            _ => StatusCode::SERVICE_UNAVAILABLE,
        };
        Self::new(status, reason)
    }
}

/// For the refusals of the connection limiter.
impl From<Refusal> for Problem {
    fn from(refusal: Refusal) -> Self {
        let (status, reason) = match refusal {
            Refusal::AddressConnections => (StatusCode::TOO_MANY_REQUESTS, "too many connections from this address"),
            Refusal::AddressRate => (StatusCode::TOO_MANY_REQUESTS, "too many new connections from this address"),
            Refusal::Draining => (StatusCode::SERVICE_UNAVAILABLE, "this node is draining"),
            _ => (StatusCode::SERVICE_UNAVAILABLE, "this node is full"),
        };
        Self::new(status, reason)
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.detail)
    }
}

impl ResponseError for Problem {
    fn status_code(&self) -> StatusCode {
        StatusCode::from_u16(self.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR)
    }

    fn error_response(&self) -> HttpResponse {
        let mut response = HttpResponse::build(self.status_code());
        if self.status_code() == StatusCode::UNAUTHORIZED {
            response.insert_header((header::WWW_AUTHENTICATE, "Bearer"));
        }
        response.content_type(PROBLEM_TYPE).json(self)
    }
}
