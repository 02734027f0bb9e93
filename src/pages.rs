//! The pages and scripts that are built into the binary. A debug build reads them from `web/` at each request.

use std::borrow::Cow;

use actix_web::{
    HttpMessage, HttpRequest, HttpResponse,
    http::{
        StatusCode,
        header::{self, EntityTag, HeaderValue, IfNoneMatch},
    },
    web::{self, Bytes},
};
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use rust_embed::Embed;
use weir_core::http::Problem;

#[derive(Embed)]
#[folder = "web/client"]
struct Client;

#[derive(Embed)]
#[folder = "web/watch"]
struct Watch;

#[derive(Embed)]
#[folder = "web/console"]
struct Console;

const PAGE: &str = "index.html";
/// `build.rs` leaves it empty under `WITHOUT_HLS_JS`.
const HLS_JS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/hls.js"));
const HLS_JS_GZIP: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/hls.js.gz"));
/// The console's only other origin is the cluster's public address, which it is told at run time.
const CONSOLE_POLICY: &str = "default-src 'self'; connect-src *; img-src * blob: data:; \
    media-src * blob: data: mediastream:; frame-ancestors 'none'; base-uri 'none'";

/// For the public listeners: the browser client, and the page that plays one stream.
pub fn public(config: &mut web::ServiceConfig) {
    client(config);
    config.route(
        "/watch/{stream:.*}",
        web::get().to(|request: HttpRequest| async move { file::<Watch>(&request, PAGE) }),
    );
}

/// For the admin listener. The files hold nothing of the cluster, so they need no token.
pub fn console(config: &mut web::ServiceConfig) {
    client(config);
    serve::<Console>(config, "/console/", |name| name != PAGE);
    let page = |request: HttpRequest| async move {
        let mut response = file::<Console>(&request, PAGE);
        response.headers_mut().insert(header::CONTENT_SECURITY_POLICY, HeaderValue::from_static(CONSOLE_POLICY));
        response
    };
    config.route("/", web::get().to(page));
}

fn client(config: &mut web::ServiceConfig) {
    // The rest of that folder is for npm.
    serve::<Client>(config, "/", |name| name.starts_with("weir"));
    serve::<Watch>(config, "/weir/", |name| name != PAGE);
    config.route("/weir/vendor/hls.js", web::get().to(hls_js));
}

/// Each file has a route of its own, so that every other path is left to the streams.
fn serve<Folder: Embed + 'static>(config: &mut web::ServiceConfig, prefix: &str, is_served: fn(&str) -> bool) {
    for name in Folder::iter().filter(|name| is_served(name)) {
        let path = format!("{prefix}{name}");
        let handler = move |request: HttpRequest| std::future::ready(file::<Folder>(&request, &name));
        config.route(&path, web::get().to(handler));
    }
}

fn file<Folder: Embed>(request: &HttpRequest, name: &str) -> HttpResponse {
    match Folder::get(name) {
        Some(file) => respond(request, name, &file.metadata.sha256_hash()[..12], file.data),
        None => HttpResponse::NotFound().finish(),
    }
}

async fn hls_js(request: HttpRequest) -> Result<HttpResponse, Problem> {
    if HLS_JS.is_empty() {
        return Err(Problem::new(StatusCode::NOT_FOUND, "this node was built without hls.js"));
    }
    let takes_gzip = weir_core::http::Get::of(request.head()).takes_gzip;
    // A gzip file ends with the checksum and the length of its content.
    let digest = &HLS_JS_GZIP[HLS_JS_GZIP.len() - 8..];
    let mut response = respond(&request, "hls.js", digest, if takes_gzip { HLS_JS_GZIP } else { HLS_JS }.into());
    response.headers_mut().insert(header::VARY, HeaderValue::from_static("accept-encoding"));
    if takes_gzip {
        response.headers_mut().insert(header::CONTENT_ENCODING, HeaderValue::from_static("gzip"));
    }
    Ok(response)
}

/// Browsers ask each time, so that an upgrade reaches them at once, and get 304 if they have the file.
fn respond(request: &HttpRequest, name: &str, digest: &[u8], body: Cow<'static, [u8]>) -> HttpResponse {
    let kind = match name.rsplit('.').next() {
        Some("js") => "text/javascript; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        Some("html") => "text/html; charset=utf-8",
        _ => "application/octet-stream",
    };
    let tag = EntityTag::new_weak(URL_SAFE_NO_PAD.encode(digest));
    let is_known =
        matches!(request.get_header(), Some(IfNoneMatch::Items(known)) if known.iter().any(|it| it.weak_eq(&tag)));
    let mut response = HttpResponse::Ok();
    response
        .insert_header(header::ETag(tag))
        .insert_header((header::CACHE_CONTROL, "no-cache"))
        .insert_header((header::ACCESS_CONTROL_ALLOW_ORIGIN, "*"))
        .insert_header((header::X_CONTENT_TYPE_OPTIONS, "nosniff"));
    if is_known {
        return response.status(StatusCode::NOT_MODIFIED).finish();
    }
    response.content_type(kind).body(match body {
        Cow::Borrowed(bytes) => Bytes::from_static(bytes),
        Cow::Owned(bytes) => bytes.into(),
    })
}
