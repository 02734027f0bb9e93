//! How viewers fare, by what their players report.

use std::{sync::Arc, time::Instant};

use actix_web::web::{self, Json};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use weir_core::{http::Problem, peers::Question};
use weir_protocol::{StreamId, auth::origin_of};

use super::{
    Admin,
    lists::{Paging, SiteFilter, page},
    views::Page,
};

#[derive(Serialize, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct PlaybackParams {
    /// Only the viewers of this stream and of its renditions
    #[param(value_type = Option<String>)]
    stream: Option<StreamId>,
}

impl Question for PlaybackParams {
    const SPANS_SITES: bool = true;
    const NAME: &'static str = "playback";
    type Answer = Vec<NodePlayback>;
}

/// The viewers that one node lists.
#[derive(Default, Serialize, Deserialize, ToSchema)]
pub struct NodePlayback {
    node: String,
    instance: String,
    /// Those whose players send CMCD
    reporting: usize,
    /// Those of them that have stalled within the last minute
    stalling: usize,
    /// Those of them that have told their time to the first picture, and the mean of that
    timed: u64,
    first_picture_ms: Option<u64>,
}

impl Admin {
    pub(super) fn answer_playback(self: &Arc<Self>) {
        self.node
            .peers
            .answer(self, async |admin, PlaybackParams { stream }| Ok(vec![admin.playback(stream.as_ref())]));
    }

    fn playback(&self, wanted: Option<&StreamId>) -> NodePlayback {
        let (me, now) = (self.node.cluster.me(), Instant::now());
        let mut view = NodePlayback { node: me.id, instance: me.instance.to_string(), ..NodePlayback::default() };
        let is_wanted =
            |stream: &StreamId| wanted.is_none_or(|wanted| wanted == stream || *wanted == origin_of(stream));
        let mut millis = 0;
        for session in self.sessions.all().iter().filter(|session| session.watched().is_some_and(is_wanted)) {
            let Some(playback) = &*session.playback.lock() else { continue };
            view.reporting += 1;
            view.stalling += usize::from(playback.is_stalling(now));
            view.timed += u64::from(playback.figures.start_delay.is_some());
            millis += u64::from(playback.figures.start_delay.unwrap_or(0));
        }
        NodePlayback { first_picture_ms: millis.checked_div(view.timed), ..view }
    }
}

/// How many viewers stall, and how long they waited for the first picture
#[utoipa::path(get, path = "/api/v1/playback", operation_id = "playback", params(Paging, SiteFilter, PlaybackParams), responses((status = 200, description = "For each node", body = Page<NodePlayback>)))]
pub async fn list(
    admin: web::Data<Admin>,
    paging: web::Query<Paging>,
    filter: web::Query<SiteFilter>,
    params: web::Query<PlaybackParams>,
) -> Result<Json<Page<NodePlayback>>, Problem> {
    let window = paging.window()?;
    Ok(page(&admin, admin.gather(&*params, |node| node.is_in(filter.site.as_deref())).await, &window, |node| {
        &node.instance
    }))
}
