//! An encoder's files, and the master playlist of a live channel.

use std::{io, sync::Arc};

use actix_http::{RequestHead, StatusCode, header};
use actix_web::HttpResponse;
use bytes::Bytes;
use weir_actors::{Node, store::content_type};
use weir_protocol::{StreamId, control::Name, hls};

use super::{
    hls::{cache_control, pass_token_on},
    visit::{self, Visit},
};
use crate::problem::Problem;

pub async fn fetch(node: &Arc<Node>, head: &RequestHead) -> Result<HttpResponse, Problem> {
    let visit = Visit::of(head);
    let missing = || Problem::missing("file", &[]);
    let name = percent_encoding::percent_decode_str(head.uri.path().trim_start_matches('/'))
        .decode_utf8()
        .map_err(|_| missing())?;
    let kind = content_type(&name).ok_or_else(missing)?;
    let data = match name.strip_prefix("hls/").and_then(|name| name.strip_suffix("/master.m3u8")?.parse().ok()) {
        Some(channel) => master(node, visit, channel).await?,
        None => {
            // A token for the folder's rendition opens it, and so does one for its channel.
            let rendition = format!("{}/live.m3u8", name.rsplit_once('/').ok_or_else(missing)?.0);
            let rendition: StreamId =
                rendition[..rendition.floor_char_boundary(StreamId::MAX_CHARS)].parse().map_err(|_| missing())?;
            let pass = visit::node_pass(node, &head.headers).map_err(|denied| visit::denied(denied, node))?;
            let grant =
                pass.map_or_else(|| visit.play(node, rendition.clone()), |pass| Ok(pass.play(rendition.clone())))?;
            node.file(&grant, &name, pass.is_some()).await.map_err(unreadable)?.ok_or_else(missing)?
        }
    };
    let is_final = name.ends_with(".ts") || name.ends_with(".jpg");
    let data = if kind == hls::PLAYLIST_TYPE { pass_token_on(data, visit) } else { data };
    Ok(HttpResponse::Ok()
        .content_type(kind)
        .insert_header((header::CACHE_CONTROL, cache_control(is_final, visit)))
        .body(data))
}

async fn master(node: &Node, visit: Visit<'_>, channel: Name) -> Result<Bytes, Problem> {
    visit.play(node, channel.to_stream())?;
    let renditions = node.renditions(&channel).await.map_err(unavailable)?;
    let renditions = renditions
        .ok_or_else(|| Problem::new(StatusCode::NOT_FOUND, "the channel is not live, or has no rendition yet"))?;
    let listed = renditions.iter().map(|(resolution, stream)| (*resolution, format!("../{stream}/index.m3u8")));
    Ok(hls::master(listed.chain(renditions.is_empty().then(|| (None, "index.m3u8".into())))).into())
}

fn unreadable(error: io::Error) -> Problem {
    let reason = match error.kind() {
        io::ErrorKind::OutOfMemory => "this node has no memory to spare for the file",
        io::ErrorKind::FileTooLarge => "the file is too large to serve",
        _ => return unavailable(error),
    };
    weir_actors::throttled!(warn, reason, "a file was refused");
    Problem::new(StatusCode::SERVICE_UNAVAILABLE, reason)
}

fn unavailable(error: impl std::fmt::Display) -> Problem {
    weir_actors::throttled!(warn, %error, "cannot read a file or a channel");
    Problem::new(StatusCode::SERVICE_UNAVAILABLE, "the storage or the directory does not answer")
}
