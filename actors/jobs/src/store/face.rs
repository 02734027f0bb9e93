//! Serves stored files: recordings, previews, and the playlists of each publish.

use std::{convert::Infallible, io, iter, sync::Arc};

use actix_web::{
    HttpRequest, HttpResponse, ResponseError,
    http::{Method, StatusCode, header},
    web,
};
use bytes::Bytes;
use futures_util::stream;
use prometheus_client::registry::Registry;
use weir_core::{
    Access, Bill, Downloads, Face, Runtime,
    context::NodeContext,
    face::Handles,
    grant::PlayGrant,
    http::{Body, Problem, Reply, RequestAuth, encode, media_resource, stream_id},
    library::{Holding, Library},
};
use weir_protocol::{
    StreamId,
    control::Name,
    files::{content_type, is_final},
    hls::{PLAYLIST_TYPE, with_query},
    rules::Gives,
};

use super::{
    backend::Store,
    files::{FileBudget, previews_folder},
    peers::Finder,
    views::Views,
};

/// A playlist that is longer than this gets its token piece by piece, as the client reads it.
const PLAYLIST_PIECE: usize = 512;

pub struct StoredFiles {
    access: Access,
    downloads: Downloads,
    runtime: Runtime,
    store: Store,
    finder: Finder,
    views: Views,
    library: Arc<dyn Library>,
    budget: FileBudget,
}

impl StoredFiles {
    /// One of `faces` serves live HLS.
    pub fn new(handles: &Handles, node: &NodeContext, store: Store, faces: Vec<Arc<dyn Face>>) -> Self {
        Self {
            access: handles.access.clone(),
            downloads: handles.downloads.clone(),
            runtime: handles.runtime.clone(),
            finder: Finder::new(node),
            library: handles.library.clone(),
            views: Views { media: handles.media.clone(), faces },
            budget: store.budget(node.budget()),
            store,
        }
    }

    /// Other nodes are asked for what this one lacks.
    async fn read(&self, name: &str) -> io::Result<Option<Bytes>> {
        let mut charge = self.budget.charge();
        let mut reserve = |size| charge.resize(size);
        let found = match self.store.get(name.into(), &mut reserve).await? {
            None if self.store.is_local() => self.finder.get(name, &mut reserve).await?,
            found => found,
        };
        Ok(found.map(|data| charge.attach_to(data)))
    }
}

impl Face for StoredFiles {
    fn name(&self) -> &'static str {
        "files"
    }

    fn register_metrics(&self, registry: &mut Registry) {
        self.store.register_metrics(registry);
    }

    fn routes(self: Arc<Self>, config: &mut web::ServiceConfig) {
        let resource = web::resource(["/hls/{path:.+}", "/img-preview/{path:.+}"]).app_data(web::Data::from(self));
        config.service(media_resource(resource.get(fetch).head(fetch)));
    }
}

async fn fetch(request: HttpRequest, files: web::Data<StoredFiles>) -> Result<HttpResponse, Problem> {
    match fetch_stored(&request, &files).await {
        // A file that cannot be read now may well exist.
        Err(problem) if problem.status_code().is_client_error() => {
            to_live_stream(&request, &files.access).await.ok_or(problem)
        }
        fetched => fetched,
    }
}

/// `/hls/a/b/master.m3u8` is a publish's stored playlist, or else that of the live stream `a/b`.
async fn to_live_stream(request: &HttpRequest, access: &Access) -> Option<HttpResponse> {
    let stream = stream_id(request.uri().path().strip_prefix("/hls/")?.strip_suffix("/master.m3u8")?).ok()?;
    let location = format!("../../{}/master.m3u8?{}", encode(stream.as_str()), request.query_string());
    let is_allowed = RequestAuth::of(request.head()).play(access, stream, Gives::NothingClear).await.is_ok();
    is_allowed.then(|| HttpResponse::TemporaryRedirect().insert_header((header::LOCATION, location)).finish())
}

async fn fetch_stored(request: &HttpRequest, files: &StoredFiles) -> Result<HttpResponse, Problem> {
    let StoredFiles { access, downloads, runtime, .. } = files;
    let auth = RequestAuth::of(request.head());
    let missing = || Problem::missing("file", &[]);
    let name = percent_encoding::percent_decode_str(request.uri().path().trim_start_matches('/'))
        .decode_utf8()
        .map_err(|_| missing())?;
    let content_type = content_type(&name).ok_or_else(missing)?;
    // A token for the folder's rendition opens it, and so does one for its channel.
    let rendition = format!("{}/live.m3u8", name.rsplit_once('/').ok_or_else(missing)?.0);
    let rendition: StreamId =
        rendition[..rendition.floor_char_boundary(StreamId::MAX_CHARS)].parse().map_err(|_| missing())?;
    let (name, rendition) = of_any_stream(request.uri().path()).unwrap_or((name.into_owned(), rendition));
    let is_preview = name.starts_with("img-preview/");
    let grant = auth.play(access, rendition, if is_preview { Gives::Pictures } else { Gives::ClearMedia }).await?;
    let is_view = files.views.has(&grant, &name).await;
    let stored = if is_view { None } else { files.read(&name).await.map_err(Problem::unreadable)? };
    let Some(data) = stored else {
        let viewed = files.views.get(request, &grant).await.unwrap_or_else(|| Err(missing()));
        let is_missing =
            !is_view && viewed.as_ref().is_err_and(|problem| problem.status_code() == StatusCode::NOT_FOUND);
        let holding = if is_preview { Holding::Previews } else { Holding::Recordings };
        // A `master.m3u8` that is not found may yet be a live stream's.
        if is_missing && !name.ends_with("/master.m3u8") && files.library.misses_a_folder(holding).await {
            return Err(Problem::unreadable(io::ErrorKind::HostUnreachable.into()));
        }
        return viewed.map(Into::into);
    };
    let bill = downloads.bill(&grant, files.name(), request.method() == Method::HEAD);
    if name.ends_with("/live.m3u8") {
        let noted = downloads.note_viewer(&grant, None, runtime.settings().hls_target_duration);
        noted.map_err(|denied| Problem::denied(access, denied))?;
    }
    if content_type == PLAYLIST_TYPE {
        return Ok(playlist_response(data, auth, &grant, bill));
    }
    let cache_control = auth.cache_control(&grant, is_final(&name));
    Ok(Reply::new(content_type, cache_control, Body::Bytes(data)).billed(bill).into())
}

/// The file and the stream, if the path is that of a preview of a stream whose name is no channel's.
fn of_any_stream(path: &str) -> Option<(String, StreamId)> {
    let (stream, rest) = path.strip_prefix("/img-preview/")?.split_once('/')?;
    let stream = stream_id(stream).ok().filter(|stream| stream.as_str().parse::<Name>().is_err())?;
    Some((format!("{}/{rest}", previews_folder(&stream)), stream))
}

/// The token goes on every line, so the whole answer may be thousands of times as large as the file.
pub(crate) fn playlist_response(
    mut text: Bytes,
    auth: RequestAuth<'_>,
    grant: &PlayGrant,
    bill: Option<Bill>,
) -> HttpResponse {
    let Some(query) = auth.token_query().filter(|_| text.len() > PLAYLIST_PIECE) else {
        return Reply::playlist(text, auth, grant).billed(bill).into();
    };
    let bill = bill.map(Bill::for_playlist);
    let next_piece = move || {
        let line_end = text.iter().skip(PLAYLIST_PIECE).position(|byte| *byte == b'\n');
        let piece = text.split_to(line_end.map_or(text.len(), |end| PLAYLIST_PIECE + end + 1));
        let signed = (!piece.is_empty()).then(|| with_query(&String::from_utf8_lossy(&piece), &query))?;
        if let Some(bill) = &bill {
            bill.count(signed.len());
        }
        Some(Ok::<Bytes, Infallible>(signed.into()))
    };
    HttpResponse::Ok()
        .content_type(PLAYLIST_TYPE)
        .insert_header((header::CACHE_CONTROL, auth.cache_control(grant, false)))
        .streaming(stream::iter(iter::from_fn(next_piece)))
}
