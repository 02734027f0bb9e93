//! `/{stream}.jpg`: the stream's last keyframe.

use std::{sync::Arc, time::Duration};

use actix_web::{
    HttpRequest, HttpResponse, guard,
    http::{Method, StatusCode},
    web,
};
use bytes::Bytes;
use tokio::time::timeout;
use weir_core::{
    Access, CloseReason, Downloads, Face, Media,
    cache::Cache,
    context::NodeContext,
    face::Handles,
    grant::PlayGrant,
    http::{Body, Problem, Reply, RequestAuth, media_resource, stream_id},
    task,
};
use weir_media::{Kind, Sample};
use weir_protocol::{StreamId, ownership::Ending, paths, rules::Gives};

use super::render::render;
use crate::frames::Frames;

const LIFETIME: Duration = Duration::from_secs(3);
const MAX_CACHED: usize = 10_000;
/// For a keyframe, and again for a converter's slot.
const WAIT: Duration = Duration::from_secs(12);

pub struct Snapshots {
    access: Access,
    downloads: Downloads,
    media: Media,
    node: Arc<NodeContext>,
    /// A failure of ffmpeg is kept too, so that asking again does not start another.
    pictures: Cache<StreamId, Result<Bytes, Problem>>,
}

fn unavailable(reason: &str) -> Problem {
    Problem::new(StatusCode::SERVICE_UNAVAILABLE, reason)
}

impl Face for Snapshots {
    fn name(&self) -> &'static str {
        "jpg"
    }

    fn routes(self: Arc<Self>, config: &mut web::ServiceConfig) {
        let is_picture = guard::fn_guard(|request| paths::picture(request.head().uri.path()).is_some());
        let resource = web::resource("/{path:.+}").guard(is_picture).app_data(web::Data::from(self));
        config.service(media_resource(resource.get(fetch).head(fetch)));
    }
}

async fn fetch(request: HttpRequest, face: web::Data<Snapshots>) -> Result<HttpResponse, Problem> {
    let auth = RequestAuth::of(request.head());
    let stream = stream_id(paths::picture(request.uri().path()).unwrap_or_default())?;
    let grant = auth.preview(&face.access, stream, Gives::Pictures).await?;
    let picture = face.clone().into_inner().picture(grant.clone()).await?;
    let bill = face.downloads.bill(&grant, face.name(), request.method() == Method::HEAD);
    Ok(Reply::new("image/jpeg", auth.cache_for(&grant, LIFETIME), Body::Bytes(picture)).billed(bill).into())
}

impl Snapshots {
    pub fn start(handles: &Handles, node: Arc<NodeContext>) -> Self {
        Self {
            access: handles.access.clone(),
            downloads: handles.downloads.clone(),
            media: handles.media.clone(),
            node,
            pictures: Cache::start(LIFETIME, MAX_CACHED),
        }
    }

    /// A JPEG of the stream's last keyframe.
    pub async fn picture(self: Arc<Self>, grant: PlayGrant) -> Result<Bytes, Problem> {
        // A task of its own, so that a client who leaves does not make the next one start ffmpeg again.
        let picture = task::spawn(async move { self.pictures.get(grant.stream().clone(), self.take(grant)).await? });
        picture.await.map_err(|_| unavailable("the picture could not be made"))?
    }

    async fn take(&self, grant: PlayGrant) -> Result<Result<Bytes, Problem>, Problem> {
        let keyframe = timeout(WAIT, self.keyframe(grant))
            .await
            .map_err(|_| unavailable("the stream has sent no keyframe yet"))??;
        let no_ffmpeg = || Problem::new(StatusCode::NOT_IMPLEMENTED, "this node has no ffmpeg to make pictures");
        let ffmpeg = self.node.ffmpeg.as_ref().ok_or_else(no_ffmpeg)?;
        let slot = timeout(
            if self.node.settings.max_converters == 0 { Duration::ZERO } else { WAIT },
            self.node.converter_slots.acquire(),
        );
        let _slot = slot.await.map_err(|_| unavailable("this node runs as many converters as it may"))?;
        let picture = render(ffmpeg, None, &keyframe).await.map_err(|error| {
            weir_core::throttled!(info, ?error, "cannot make a picture");
            Problem::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, "the stream's last keyframe cannot be decoded")
        });
        Ok(picture.and_then(|picture| self.node.budget().hold(picture).map_err(|full| CloseReason::from(full).into())))
    }

    async fn keyframe(&self, grant: PlayGrant) -> Result<Sample, Problem> {
        let over = || CloseReason::from(Ending::Over);
        let mut frames = Frames::open(&self.media, grant).await?.ok_or_else(over)?;
        loop {
            let sample = frames.next().await?.ok_or_else(over)?.sample;
            if sample.tracks.first(Kind::Video).is_none() {
                return Err(Problem::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, "the stream has no video"));
            }
            if sample.is_entry() {
                return Ok(sample);
            }
        }
    }
}
