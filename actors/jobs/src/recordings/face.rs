//! Serves recordings as HLS, as DASH and as MP4.

use std::{io, sync::Arc};

use actix_web::{
    HttpRequest, HttpResponse,
    body::SizedStream,
    guard,
    http::{
        Method, StatusCode,
        header::{self, Header},
    },
    web,
};
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use weir_core::{
    Access, Bill, Downloads, Face, Media, Runtime,
    cache::Cache,
    face::Handles,
    http::{Body, CHUNK_BYTES, Problem, Reply, RequestAuth, encode, media_resource},
};
use weir_media::MILLISECOND;
use weir_protocol::{
    dash::{self, MANIFEST_TYPE, Reader},
    hls::{MP4_TYPE, PLAYLIST_TYPE, with_query},
    paths::{self, RecordingFile as File, RecordingList as List},
    recordings::{Clip, ClipTime, LONGEST_CLIP, Presentation, RecordingId, Show},
};

use super::reader::{Detail, MAX_OPEN, Recordings, SHOW_LIFETIME};
use crate::store;

const FACE: &str = "files";

pub struct RecordingsFace {
    access: Access,
    downloads: Downloads,
    media: Media,
    runtime: Runtime,
    recordings: Arc<Recordings>,
    lists: Cache<(RecordingId, Clip, List, bool), (List, Bytes)>,
}

impl Face for RecordingsFace {
    fn name(&self) -> &'static str {
        "recordings"
    }

    fn routes(self: Arc<Self>, config: &mut web::ServiceConfig) {
        let face = web::Data::from(self);
        // Any other path is a live stream's.
        let is_recording = guard::fn_guard(|request| paths::recording(request.head().uri.path()).is_some());
        let files = web::resource("/recordings/{path:.+}").guard(is_recording).app_data(face);
        config.service(media_resource(files.get(fetch).head(fetch)));
    }
}

async fn fetch(request: HttpRequest, face: web::Data<RecordingsFace>) -> Result<HttpResponse, Problem> {
    let (id, file) = paths::recording(request.uri().path()).ok_or_else(|| Problem::missing("recording", &[]))?;
    let auth = RequestAuth::of(request.head());
    let show = face.recordings.show(&id).await.map_err(Problem::unreadable)?;
    let grant = auth.play(&face.access, show.newest.stream.clone()).await?;
    let clip = Clip::parse(|name| auth.parameter(name).map(Into::into)).map_err(Problem::unreadable)?;
    let bill = face.downloads.bill(&grant, FACE, request.method() == Method::HEAD);
    let served = match file {
        File::List(list) => face.list(&show, clip, list).await.map(|(list, text)| respond(list, text, auth, bill)),
        File::Manifest => {
            let manifest = face.list(&show, clip, List::Manifest(Reader::of(auth.sender.user_agent))).await;
            manifest.map(|(list, text)| respond(list, text, auth, bill))
        }
        File::Media(name) => face.recordings.media(&show, name).await.map(|(content_type, data)| {
            Reply::new(content_type, auth.cache_control(true), Body::Bytes(data)).billed(bill).into()
        }),
        File::Mp4 => face.mp4(&request, bill, &show, clip).await,
    };
    served.map_err(Problem::unreadable)
}

fn respond(list: List, text: Bytes, auth: RequestAuth<'_>, bill: Option<Bill>) -> HttpResponse {
    let (content_type, cache_control, text) = match list {
        // It depends on its reader.
        List::Manifest(_) => {
            let text = dash::personalize(&String::from_utf8_lossy(&text), auth.token_query().as_deref(), None);
            (MANIFEST_TYPE, "no-store", text)
        }
        List::Multivariant => {
            let piece = ["from", "to"].map(|name| Some(format!("{name}={}", encode(&auth.parameter(name)?))));
            let query: Vec<_> = auth.token_query().into_iter().chain(piece.into_iter().flatten()).collect();
            let text = String::from_utf8_lossy(&text);
            (
                PLAYLIST_TYPE,
                auth.cache_control(false),
                if query.is_empty() { text.into() } else { with_query(&text, &query.join("&")) },
            )
        }
        _ => return store::playlist_response(text, auth, bill),
    };
    Reply::new(content_type, cache_control, Body::Bytes(text.into())).billed(bill).into()
}

impl RecordingsFace {
    pub fn start(handles: &Handles, recordings: Arc<Recordings>) -> Self {
        Self {
            access: handles.access.clone(),
            downloads: handles.downloads.clone(),
            media: handles.media.clone(),
            runtime: handles.runtime.clone(),
            recordings,
            lists: Cache::start(SHOW_LIFETIME, MAX_OPEN),
        }
    }

    /// Of a very long recording, it has the last day. Returns what kind of list it is.
    async fn list(&self, show: &Show, clip: Clip, list: List) -> io::Result<(List, Bytes)> {
        let is_finished = self.recordings.is_finished(show);
        let write = async {
            let surplus =
                Some(show.end() - LONGEST_CLIP).filter(|from| *from > show.offset() && clip == Clip::default());
            let clip = surplus.map_or(clip, |surplus| Clip { from: Some(ClipTime::Offset(surplus)), to: None });
            clip.check_whole(show)?;
            let selection = self.recordings.select(show, clip, Detail::Playlist).await?;
            let segments = self.recordings.place(&selection.segments).await?;
            let slides = surplus.is_some()
                || self.media.policy(&show.newest.stream).retention.is_some()
                || segments.first().is_some_and(|first| first.segment.file > 0);
            let is_over = is_finished || clip.to.is_some_and(|to| to.since(show.end(), show.dates().1) <= 0);
            // An encoder's files are played as they are, and each of them is whole.
            let is_publish = show.newest.playlist.is_some();
            let presentation =
                Presentation::new(&segments, slides, is_over, self.runtime.settings().hls_target_micros());
            let list = match list {
                List::Index if is_publish || presentation.is_ts() => List::Playlist(None),
                List::Index => List::Multivariant,
                other => other,
            };
            let text = match (list, &show.newest.recording) {
                (List::Playlist(rendition), _) => presentation.playlist(rendition),
                (List::Manifest(reader), RecordingId::Show { unix_millis, .. }) => {
                    presentation.manifest((*unix_millis as i64).saturating_mul(MILLISECOND), reader)
                }
                (List::Manifest(reader), _) => presentation.manifest(show.dates().0, reader),
                _ => presentation.multivariant(),
            };
            let missing = || match presentation.is_empty() {
                true => io::Error::new(io::ErrorKind::WouldBlock, "the recording has no whole segment yet"),
                false => io::ErrorKind::NotFound.into(),
            };
            io::Result::Ok((list, self.recordings.budget.hold(text.ok_or_else(missing)?.into())?))
        };
        self.lists.get((show.newest.recording.clone(), clip, list, is_finished), write).await
    }

    async fn mp4(
        &self,
        request: &HttpRequest,
        bill: Option<Bill>,
        show: &Show,
        clip: Clip,
    ) -> io::Result<HttpResponse> {
        // Several ranges at once get the whole file, as RFC 9110 allows.
        let wanted = match header::Range::parse(request) {
            Ok(header::Range::Bytes(ranges)) if ranges.len() == 1 => ranges.into_iter().next(),
            _ => None,
        };
        let resumes = wanted.as_ref().is_some_and(|range| *range != header::ByteRangeSpec::From(0));
        let export = self.recordings.export(show, clip, resumes).await?;
        let length = export.length();
        let tag = format!("\"{}\"", export.tag);
        let is_same_file = request.headers().get(header::IF_RANGE).is_none_or(|known| *known == tag);
        let mut response = HttpResponse::Ok();
        response.insert_header((header::ACCEPT_RANGES, "bytes")).insert_header((header::ETAG, tag));
        // A link's own `download` does not count on a page of another origin.
        if RequestAuth::of(request.head()).parameter("download").is_some() {
            response.insert_header(header::ContentDisposition::attachment(format!("{}.mp4", show.newest.recording)));
        }
        let range = match wanted.filter(|_| is_same_file).map(|range| range.to_satisfiable_range(length)) {
            None => 0..length,
            Some(Some((first, last))) => {
                response.status(StatusCode::PARTIAL_CONTENT);
                response.insert_header((header::CONTENT_RANGE, format!("bytes {first}-{last}/{length}")));
                first..last + 1
            }
            Some(None) => {
                response.status(StatusCode::RANGE_NOT_SATISFIABLE);
                return Ok(response.insert_header((header::CONTENT_RANGE, format!("bytes */{length}"))).finish());
            }
        };
        let size = range.end - range.start;
        let is_head = request.method() == Method::HEAD;
        let split = |mut data: Bytes| {
            let next = move || (!data.is_empty()).then(|| io::Result::Ok(data.split_to(data.len().min(CHUNK_BYTES))));
            stream::iter(std::iter::from_fn(next))
        };
        let body =
            self.recordings.clone().stream(export, if is_head { 0..0 } else { range })?.map_ok(split).try_flatten();
        let body = body.inspect_ok(move |data| {
            if let Some(bill) = &bill {
                bill.count(data.len());
            }
        });
        response.content_type(MP4_TYPE).insert_header((header::CACHE_CONTROL, "private, no-cache"));
        Ok(response.body(SizedStream::new(size, body.boxed_local())))
    }
}
