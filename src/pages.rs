//! The pages and scripts that are built into the binary.

use actix_web::{HttpResponse, http::header, web};

/// Each path, and the file under `web/` that it serves.
type Files = &'static [(&'static str, &'static str, &'static str)];

macro_rules! files {
    ($($path:literal: $folder:literal [$($name:literal),*]),*) => {
        &[$($((concat!($path, $name), $name, include_str!(concat!("../web/", $folder, $name))),)*)*]
    };
}

const CLIENT: Files = files!(
    "/": "client/" ["weir.js"],
    "/weir/": "client/weir/" ["attempts.js", "fragments.js", "frames.js", "mp4.js", "mpegts.js", "sink.js", "webrtc.js"],
    "/weir/": "watch/" ["watch.js"]
);
const CONSOLE: Files = files!("/console/": "console/" [
    "api.js", "chart.js", "cluster.js", "console.css", "dom.js", "icon.svg", "live.js", "main.js", "parts.js", "player.js",
    "stream.js", "streams.js", "tree.js"
]);
/// The console's only other origin is the cluster's public address, which it is told at run time.
const CONSOLE_POLICY: &str =
    "default-src 'self'; connect-src *; media-src blob: mediastream:; frame-ancestors 'none'; base-uri 'none'";

/// For the public listeners: the browser client, and the page that plays one stream.
pub fn public(config: &mut web::ServiceConfig) {
    serve(config, CLIENT);
    config.route(
        "/watch/{stream:.+}",
        web::get().to(|| async { respond("index.html", include_str!("../web/watch/index.html")) }),
    );
}

/// For the admin listener. The files hold nothing of the cluster, so they need no token.
pub fn console(config: &mut web::ServiceConfig) {
    [CLIENT, CONSOLE].into_iter().for_each(|files| serve(config, files));
    let page = || async {
        let mut response = respond("index.html", include_str!("../web/console/index.html"));
        response
            .headers_mut()
            .insert(header::CONTENT_SECURITY_POLICY, header::HeaderValue::from_static(CONSOLE_POLICY));
        response
    };
    config.route("/", web::get().to(page));
}

fn serve(config: &mut web::ServiceConfig, files: Files) {
    for (path, name, text) in files {
        config.route(path, web::get().to(move || async move { respond(name, text) }));
    }
}

fn respond(name: &str, text: &'static str) -> HttpResponse {
    let kind = match name.rsplit('.').next() {
        Some("js") => "text/javascript; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/html; charset=utf-8",
    };
    let headers = [
        (header::CACHE_CONTROL, "no-cache"),
        (header::ACCESS_CONTROL_ALLOW_ORIGIN, "*"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    let mut response = HttpResponse::Ok();
    headers.into_iter().for_each(|header| _ = response.insert_header(header));
    response.content_type(kind).body(text)
}
