//! Serves recordings as HLS, as DASH and as MP4.

use std::{
    io,
    sync::Arc,
    time::{Duration, UNIX_EPOCH},
};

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
    content_keys::ContentKeys,
    face::Handles,
    grant::PlayGrant,
    http::{Body, CHUNK_BYTES, Problem, Reply, RequestAuth, encode, media_resource},
};
use weir_media::{Kind, MILLISECOND, Micros, SECOND};
use weir_protocol::{
    dash::{self, MANIFEST_TYPE, Reader},
    encryption::{ContentKey, KeyId, Plain, Schedule, Scheme},
    hls::{MP4_TYPE, PLAYLIST_TYPE, with_query},
    paths::{self, RecordingFile as File, RecordingList as List},
    recordings::{Clip, ClipTime, LONGEST_CLIP, MediaName, Presentation, RecordingId, Show},
    rules::Gives,
};

use super::{
    packaging::Made,
    reader::{Detail, MAX_OPEN, Recordings, SHOW_LIFETIME},
};
use crate::store;

const FACE: &str = "files";
/// Of a stream's name, in that of a download.
const MAX_NAME_CHARS: usize = 120;

pub struct RecordingsFace {
    access: Access,
    downloads: Downloads,
    keys: ContentKeys,
    media: Media,
    runtime: Runtime,
    recordings: Arc<Recordings>,
    lists: Cache<ListName, (List, Bytes)>,
}

/// With whether the recording is finished, and the key that it is encrypted with.
type ListName = (RecordingId, Clip, List, bool, Option<KeyId>);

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
    let gives = if matches!(file, File::Mp4) { Gives::ClearMedia } else { Gives::NothingClear };
    let grant = auth.play(&face.access, show.newest.stream.clone(), gives).await?;
    if let Some(scheme) = grant.encryption().filter(|scheme| !file.goes_with(*scheme)) {
        return Err(Problem::new(StatusCode::FORBIDDEN, scheme.refusal()));
    }
    let clip = Clip::parse(|name| auth.parameter(name).map(Into::into)).map_err(Problem::unreadable)?;
    let bill = face.downloads.bill(&grant, FACE, request.method() == Method::HEAD);
    let list = match file {
        File::List(list) => list,
        File::Manifest => List::Manifest(Reader::of(auth.sender.user_agent)),
        File::Media(key, name) => return Ok(face.media(&grant, &show, key, name, auth).await?.billed(bill).into()),
        File::Key(key) => return face.keys.key_file(&grant, key).map(Into::into),
        File::Mp4 => return face.mp4(&request, bill, &show, clip).await.map_err(Problem::unreadable),
    };
    let key = face.keys.of_recording(&grant, beginning(&show)).await?;
    let (list, text) = face.list(&show, clip, list, key).await.map_err(Problem::unreadable)?;
    Ok(respond(&face.keys, list, text, auth, &grant, bill))
}

/// The date at which its clock stands at 0.
fn beginning(show: &Show) -> Micros {
    match show.newest.recording {
        RecordingId::Show { unix_millis, .. } => (unix_millis as i64).saturating_mul(MILLISECOND),
        _ => show.dates().0,
    }
}

fn respond(
    keys: &ContentKeys,
    list: List,
    text: Bytes,
    auth: RequestAuth<'_>,
    grant: &PlayGrant,
    bill: Option<Bill>,
) -> HttpResponse {
    let (content_type, cache_control, text) = match list {
        // It depends on its reader.
        List::Manifest(_) => {
            let (query, licenses) = (auth.token_query(), keys.license_url(grant, auth));
            let text = dash::personalize(&String::from_utf8_lossy(&text), query.as_deref(), None, licenses.as_deref());
            (MANIFEST_TYPE, "no-store", text)
        }
        List::Multivariant => {
            let piece = ["from", "to"].map(|name| Some(format!("{name}={}", encode(&auth.parameter(name)?))));
            let query: Vec<_> = auth.token_query().into_iter().chain(piece.into_iter().flatten()).collect();
            let text = String::from_utf8_lossy(&text);
            (
                PLAYLIST_TYPE,
                auth.cache_control(grant, false),
                if query.is_empty() { text.into() } else { with_query(&text, &query.join("&")) },
            )
        }
        _ => return store::playlist_response(text, auth, grant, bill),
    };
    Reply::new(content_type, cache_control, Body::Bytes(text.into())).billed(bill).into()
}

/// Such as `sport-final_2030-05-01T20-00-00Z_90s-120s.mp4`: the stream, when the recording began, and the piece.
fn download_name(show: &Show, clip: Clip) -> String {
    /// The year 9999, past which no time can be written.
    const LATEST: Micros = 253_402_300_799 * SECOND;
    let date = |time: Micros| {
        let time = UNIX_EPOCH + Duration::from_micros(time.clamp(0, LATEST) as u64);
        humantime::format_rfc3339_seconds(time).to_string()
    };
    let time = |time, unset: &str| match time {
        Some(ClipTime::Offset(offset)) => format!("{}s", (offset / MILLISECOND) as f64 / 1000.0),
        Some(ClipTime::Date(time)) => date(time),
        None => unset.into(),
    };
    let piece = (clip != Clip::default()).then(|| format!("_{}-{}", time(clip.from, "start"), time(clip.to, "end")));
    let stream: String = show.newest.stream.as_str().chars().take(MAX_NAME_CHARS).collect();
    let name = format!("{stream}_{}{}.mp4", date(show.dates().0), piece.unwrap_or_default());
    name.replace(|letter: char| !letter.is_ascii_alphanumeric() && !"._".contains(letter), "-")
}

impl RecordingsFace {
    pub fn start(handles: &Handles, recordings: Arc<Recordings>) -> Self {
        Self {
            access: handles.access.clone(),
            downloads: handles.downloads.clone(),
            keys: handles.keys.clone(),
            media: handles.media.clone(),
            runtime: handles.runtime.clone(),
            recordings,
            lists: Cache::start(SHOW_LIFETIME, MAX_OPEN),
        }
    }

    async fn media(
        &self,
        grant: &PlayGrant,
        show: &Show,
        key: Option<KeyId>,
        name: MediaName,
        auth: RequestAuth<'_>,
    ) -> Result<Reply, Problem> {
        let is_text = matches!(name, MediaName::Track(own, _) | MediaName::Init(own, _) if own.kind() == Kind::Meta);
        let key = match key.filter(|_| !is_text) {
            Some(id) => Some(self.keys.of_file(grant, id, Some(beginning(show))).await?),
            None if grant.encryption().is_some() && !is_text => return Err(Problem::not_clear()),
            None => None,
        };
        let Made { content_type, mut data, track } =
            self.recordings.media(show, name).await.map_err(Problem::unreadable)?;
        if let Some(key) = key {
            let is_init = matches!(name, MediaName::Init(..));
            data = self.keys.encrypt(&key, Plain { data: &data, track: track.as_ref(), is_init })?;
        }
        Ok(Reply::new(content_type, auth.cache_control(grant, true), Body::Bytes(data)))
    }

    /// Of a very long recording, it has the last day. Returns what kind of list it is.
    async fn list(
        &self,
        show: &Show,
        clip: Clip,
        list: List,
        key: Option<Arc<ContentKey>>,
    ) -> io::Result<(List, Bytes)> {
        let is_finished = self.recordings.is_finished(show);
        let name = (show.newest.recording.clone(), clip, list, is_finished, key.as_ref().map(|key| key.id));
        let needs_cmaf = key.as_ref().is_some_and(|key| key.scheme == Scheme::Cbcs);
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
                Presentation::new(&segments, slides, is_over, self.runtime.settings().hls_target_micros())
                    .encrypted(key.map(Schedule::One));
            let list = match list {
                List::Index if !needs_cmaf && (is_publish || presentation.is_ts()) => List::Playlist(None),
                List::Index => List::Multivariant,
                other => other,
            };
            let text = match list {
                List::Playlist(rendition) => presentation.playlist(rendition),
                List::Manifest(reader) => presentation.manifest(beginning(show), reader),
                _ => presentation.multivariant(),
            };
            let missing = || match presentation.is_empty() {
                true => io::Error::new(io::ErrorKind::WouldBlock, "the recording has no whole segment yet"),
                false => io::ErrorKind::NotFound.into(),
            };
            io::Result::Ok((list, self.recordings.budget.hold(text.ok_or_else(missing)?.into())?))
        };
        self.lists.get(name, write).await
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
            response.insert_header(header::ContentDisposition::attachment(download_name(show, clip)));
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
