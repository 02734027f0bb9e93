//! Serves recordings as HLS and as MP4.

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
    http::{Body, CHUNK_BYTES, Problem, Reply, RequestAuth, media_resource},
};
use weir_media::{mp4, stored, ts};
use weir_protocol::{
    hls::{MP4_TYPE, SEGMENT_TYPE},
    recordings::{MediaName, RecordingId, Show, write_playlist},
};

use super::{
    clip::{Clip, LONGEST, Time},
    exporter::damaged,
    reader::{Detail, MAX_OPEN, Recordings, SHOW_LIFETIME},
};
use crate::store;

const FACE: &str = "files";

pub struct RecordingsFace {
    access: Access,
    downloads: Downloads,
    media: Media,
    runtime: Runtime,
    recordings: Arc<Recordings>,
    playlists: Cache<(RecordingId, Clip, bool), Bytes>,
}

enum File {
    Playlist,
    Media(MediaName),
    Mp4,
}

fn parse_path(path: &str) -> Option<(RecordingId, File)> {
    let path = path.strip_prefix("/recordings/")?;
    let (id, file) = match path.split_once('/') {
        Some((id, "index.m3u8")) => (id, File::Playlist),
        Some((id, name)) => (id, File::Media(MediaName::parse(name)?)),
        None => (path.strip_suffix(".mp4")?, File::Mp4),
    };
    Some((id.parse().ok()?, file))
}

impl Face for RecordingsFace {
    fn name(&self) -> &'static str {
        "recordings"
    }

    fn routes(self: Arc<Self>, config: &mut web::ServiceConfig) {
        let face = web::Data::from(self);
        // Any other path is a live stream's.
        let is_recording = guard::fn_guard(|request| parse_path(request.head().uri.path()).is_some());
        let files = web::resource("/recordings/{path:.+}").guard(is_recording).app_data(face);
        config.service(media_resource(files.get(fetch).head(fetch)));
    }
}

async fn fetch(request: HttpRequest, face: web::Data<RecordingsFace>) -> Result<HttpResponse, Problem> {
    let (id, file) = parse_path(request.uri().path()).ok_or_else(|| Problem::missing("recording", &[]))?;
    let auth = RequestAuth::of(request.head());
    let show = face.recordings.show(&id).await.map_err(Problem::unreadable)?;
    let grant = auth.play(&face.access, show.newest.stream.clone()).await?;
    let clip = Clip::parse(|name| auth.parameter(name).map(Into::into)).map_err(Problem::unreadable)?;
    let bill = face.downloads.bill(&grant, FACE, request.method() == Method::HEAD);
    let served = match file {
        File::Playlist => face.playlist(&show, clip).await.map(|text| store::playlist_response(text, auth, bill)),
        File::Media(name) => face.media(&show, name).await.map(|(content_type, data)| {
            Reply::new(content_type, auth.cache_control(true), Body::Bytes(data)).billed(bill).into()
        }),
        File::Mp4 => face.mp4(&request, bill, &show, clip).await,
    };
    served.map_err(Problem::unreadable)
}

impl RecordingsFace {
    pub fn start(handles: &Handles, recordings: Arc<Recordings>) -> Self {
        Self {
            access: handles.access.clone(),
            downloads: handles.downloads.clone(),
            media: handles.media.clone(),
            runtime: handles.runtime.clone(),
            recordings,
            playlists: Cache::start(SHOW_LIFETIME, MAX_OPEN),
        }
    }

    /// Of a very long recording, it has the last day.
    async fn playlist(&self, show: &Show, clip: Clip) -> io::Result<Bytes> {
        let is_finished = self.recordings.is_finished(show);
        let write = async {
            let surplus = Some(show.end() - LONGEST).filter(|from| *from > show.offset() && clip == Clip::default());
            let clip = surplus.map_or(clip, |surplus| Clip { from: Some(Time::Offset(surplus)), to: None });
            clip.check_whole(show)?;
            let selection = self.recordings.select(show, clip, Detail::Playlist).await?;
            let segments: Vec<_> = selection
                .segments
                .iter()
                .map(|located| (located.head.part, &located.segment, located.offset))
                .collect();
            let may_slide = surplus.is_some() || self.media.policy(&show.newest.stream).retention.is_some();
            let first_sequence = segments.first().map(|(_, first, _)| first.file).filter(|file| may_slide || *file > 0);
            let is_over = is_finished || clip.to.is_some_and(|to| to.since(show.end(), show.dates().1) <= 0);
            let target = self.runtime.settings().hls_target_duration.as_secs();
            self.recordings.budget.hold(write_playlist(&segments, first_sequence, target, is_over).into())
        };
        self.playlists.get((show.newest.recording.clone(), clip, is_finished), write).await
    }

    async fn media(&self, show: &Show, name: MediaName) -> io::Result<(&'static str, Bytes)> {
        let (MediaName::Ts(part, file) | MediaName::Cmaf(part, file) | MediaName::Init(part, file)) = name;
        let missing = if show.lacking.is_empty() { io::ErrorKind::NotFound } else { io::ErrorKind::HostUnreachable };
        let part = show.parts.iter().find(|listed| listed.head.part == part).ok_or(missing)?;
        let data = self.recordings.read(part.holder, part.head.segment_file(file), None).await?;
        if part.head.playlist.is_some() {
            return Ok((SEGMENT_TYPE, data));
        }
        let mut samples = stored::read(&data).map_err(damaged)?;
        let tracks = samples.last().map(|last| last.tracks.clone()).unwrap_or_default();
        let (content_type, made) = match name {
            MediaName::Ts(..) => {
                samples.sort_by_key(|sample| sample.frame.dts);
                (SEGMENT_TYPE, ts::mux(&ts::carried(&tracks), &samples, file, 0))
            }
            MediaName::Cmaf(..) => (MP4_TYPE, mp4::segment(mp4::file_tracks(&tracks).all(), &samples)),
            MediaName::Init(..) => (MP4_TYPE, mp4::init(mp4::file_tracks(&tracks).all())),
        };
        Ok((content_type, self.recordings.budget.hold(made.into())?))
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
