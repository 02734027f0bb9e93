//! Decides what answers a request, whichever of the three HTTP loops has read it.

use std::{net::IpAddr, sync::Arc};

use actix_web::{HttpRequest, HttpResponse, ResponseError, guard, http::StatusCode, web};
use futures_util::future::LocalBoxFuture;
use weir_core::{
    Access, Face,
    context::NodeContext,
    face::{Handshake, Serve},
    http::{Body, Get, PROBLEM_TYPE, Problem, Reply, media_resource},
    limiter::{ConnectionLimiter, DownloadPermit},
};

use super::peer_calls;
use crate::{admin::health, pages, route::Router};

pub struct Dispatch {
    pub node: Arc<NodeContext>,
    pub access: Access,
    pub faces: Arc<[Arc<dyn Face>]>,
    pub router: Arc<Router>,
    pub limiter: Arc<ConnectionLimiter>,
}

/// A face's answer to a plain `GET`, for a loop to put on its own wire.
pub struct Direct {
    pub status: StatusCode,
    pub reply: Reply,
    /// The client is over a limit, and should not keep its connection.
    pub is_refused: bool,
}

impl Direct {
    /// All but its length and date.
    pub fn headers(&self) -> impl Iterator<Item = (&'static str, &str)> {
        self.reply.headers().chain([("access-control-allow-origin", "*")])
    }
}

impl Dispatch {
    /// The fast path. `None` leaves the request to the [routes](Self::routes).
    pub fn direct<'a>(
        &'a self,
        get: Get<'a>,
        peer: IpAddr,
        permit: &DownloadPermit,
    ) -> Option<impl Future<Output = Direct> + use<'a>> {
        let replying = self.face_for(get)?;
        let admitted = self.limiter.admit_download(peer, permit);
        Some(async move {
            let reply = match admitted {
                Ok(()) => replying.await,
                Err(refusal) => Err(refusal.into()),
            };
            let (status, reply) = reply.map(|reply| (reply.status(), reply)).unwrap_or_else(|problem| {
                let body = Body::Bytes(serde_json::json!(problem).to_string().into());
                (problem.status_code(), Reply::new(PROBLEM_TYPE, "no-store", body))
            });
            Direct { status, reply, is_refused: admitted.is_err() }
        })
    }

    /// Every route of the public listeners. What a face takes directly comes first here too.
    pub fn routes(self: &Arc<Self>, config: &mut web::ServiceConfig) {
        let own = self.clone();
        let is_direct = guard::fn_guard(move |request| own.face_for(Get::of(request.head())).is_some());
        let direct = web::resource("/{path:.*}").guard(is_direct).app_data(web::Data::from(self.clone()));
        config
            .app_data(web::Data::from(self.node.clone()))
            .app_data(web::Data::new(self.access.clone()))
            .app_data(web::Data::from(self.limiter.clone()))
            .configure(|config| self.router.clone().routes(config))
            .service(media_resource(direct.get(through_service).head(through_service)))
            .configure(pages::public)
            .configure(health::routes)
            .configure(peer_calls::routes);
        self.faces.iter().for_each(|face| face.clone().routes(config));
        config.route("/", web::get().to(|| async { "weir\n" }));
    }

    /// The closest match gets a websocket, and of equals the face listed first.
    pub async fn websocket(&self, handshake: &Handshake<'_>) -> Result<Serve, Problem> {
        let matching = self.faces.iter().filter_map(|face| Some((face.matches(handshake)?, face)));
        let (_, face) = matching.min_by_key(|(closeness, _)| *closeness).ok_or_else(Problem::no_websocket)?;
        face.clone().upgrade(handshake).await
    }

    fn face_for<'a>(&'a self, get: Get<'a>) -> Option<LocalBoxFuture<'a, Result<Reply, Problem>>> {
        if self.router.takes(get.path) {
            return None;
        }
        self.faces.iter().find_map(|face| face.direct_get(get))
    }
}

async fn through_service(request: HttpRequest, dispatch: web::Data<Dispatch>) -> Result<HttpResponse, Problem> {
    let replying = dispatch.face_for(Get::of(request.head())).ok_or_else(|| Problem::missing("file", &[]))?;
    replying.await.map(Into::into)
}
