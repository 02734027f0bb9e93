//! `GET /route/{path}`: sends a client to the nearest site that is up, and there to a node with room.

mod choice;

use std::{convert::Infallible, net::IpAddr, sync::Arc, time::Duration};

use actix_web::{
    HttpRequest, HttpResponse,
    http::{Method, StatusCode, header},
    web,
};
use serde::{Deserialize, Serialize};
use weir_config::{FromText, Location, Networks};
use weir_core::{
    access::Gate,
    cache::Cache,
    context::NodeContext,
    http::{Problem, media_resource},
    limiter::client_address,
    peers::Question,
    session::Sessions,
    stream::Streams,
};

use self::choice::{Candidate, Vacancy, best_node, by_nearness, stream_key, streams_named};
use crate::admin::Meter;

const PREFIX: &str = "/route/";
/// However many clients ask, nodes are asked for their load no more often than this.
const LOAD_LIFETIME: Duration = Duration::from_secs(1);
const MAX_SITES: usize = 1024;
/// A node with more streams than this tells only of these.
const MAX_STREAMS: usize = 2000;

/// Asks a node whether it takes clients, and how full it is.
#[derive(Serialize, Deserialize)]
struct HasRoom;

impl Question for HasRoom {
    const NAME: &'static str = "vacancy";
    type Answer = Option<Vacancy>;

    /// Clients wait meanwhile, and a node that is this slow is no place for them.
    fn timeout(&self) -> Duration {
        Duration::from_millis(750)
    }
}

/// Asks a node the same of its whole site.
#[derive(Serialize, Deserialize)]
struct SiteHasRoom;

impl Question for SiteHasRoom {
    const NAME: &'static str = "vacancies";
    type Answer = Vec<Vacancy>;
}

pub struct Router {
    node: Arc<NodeContext>,
    gate: Arc<Gate>,
    streams: Streams,
    sessions: Arc<Sessions>,
    meter: Arc<Meter>,
    /// By site, and under `None` for this one.
    vacancies: Cache<Option<String>, Arc<[Vacancy]>>,
}

impl Router {
    pub fn start(
        node: Arc<NodeContext>,
        gate: Arc<Gate>,
        streams: Streams,
        sessions: Arc<Sessions>,
        meter: Arc<Meter>,
    ) -> Arc<Self> {
        let router =
            Arc::new(Self { node, gate, streams, sessions, meter, vacancies: Cache::start(LOAD_LIFETIME, MAX_SITES) });
        let peers = &router.node.peers;
        peers.answer(&router, async |router, HasRoom| Ok(router.own_vacancy()));
        peers.answer(&router, async |router, SiteHasRoom| Ok(router.vacancies(None).await.to_vec()));
        router
    }

    /// Without a public URL or other sites there is nothing to choose from, and the path is left to streams.
    fn is_on(&self) -> bool {
        self.node.settings.node_public_url.is_some() || self.node.sites.is_linked()
    }

    pub fn takes(&self, path: &str) -> bool {
        self.is_on() && path.starts_with(PREFIX)
    }

    pub fn routes(self: Arc<Self>, config: &mut web::ServiceConfig) {
        if self.is_on() {
            let resource = web::resource(format!("{PREFIX}{{path:.*}}")).app_data(web::Data::from(self));
            // WHIP and WHEP post a type that browsers ask about first.
            let allowed = (header::ACCESS_CONTROL_ALLOW_HEADERS, "authorization, content-type, range");
            let preflight =
                move || std::future::ready(HttpResponse::NoContent().insert_header(allowed.clone()).finish());
            let resource = resource.route(web::method(Method::OPTIONS).to(preflight));
            config.service(media_resource(resource.get(redirect).head(redirect).post(redirect)));
        }
    }

    fn own_vacancy(&self) -> Option<Vacancy> {
        let node = &self.node;
        let is_ready = node.informed.initialized() && !node.drain.has_begun();
        let url = node.settings.node_public_url.as_ref().filter(|_| is_ready)?;
        let bits_out = self.meter.rates().bits_out;
        let of_bandwidth = node.settings.node_bandwidth.map(|most| bits_out as f64 / most.0 as f64);
        let of_connections =
            node.settings.limit_total.map(|most| self.sessions.count_viewers() as f64 / f64::from(most.get()));
        let mut streams = Vec::new();
        self.streams.scan(None, |stream, _| {
            streams.push(stream_key(stream.as_str()));
            streams.len() < MAX_STREAMS
        });
        streams.sort_unstable();
        let mut url = url.0.clone();
        url.set_query(None);
        url.set_fragment(None);
        let fullness = of_bandwidth.into_iter().chain(of_connections).fold(0.0, f64::max);
        Some(Vacancy { url: url.as_str().trim_end_matches('/').into(), fullness, bits_out, streams })
    }

    /// A node or a site that does not answer has none.
    async fn vacancies(&self, site: Option<&str>) -> Arc<[Vacancy]> {
        let peers = &self.node.peers;
        let asking = async {
            Ok::<_, Infallible>(match site {
                Some(site) => peers.ask_site(site, &SiteHasRoom).await.map(|(_, all)| all).unwrap_or_default().into(),
                None => peers.ask_all(&HasRoom).await.into_parts().0.into_iter().filter_map(|(_, own)| own).collect(),
            })
        };
        let Ok(vacancies) = self.vacancies.get(site.map(Into::into), asking).await;
        vacancies
    }

    /// The sites that are up, this one as `None`.
    fn nearest_sites(&self, client: IpAddr) -> Vec<Option<String>> {
        let settings = &self.node.settings;
        let home = Candidate {
            name: None,
            is_up: true,
            prefix: settings.site_networks.narrowest_with(client),
            location: settings.site_location,
            round_trip: Duration::ZERO,
        };
        let abroad = self.node.sites.states().into_iter().map(|site| Candidate {
            name: Some(site.name),
            is_up: site.is_up,
            prefix: Networks::from_text(&site.networks).ok().and_then(|networks| networks.narrowest_with(client)),
            location: site.location.map(|(latitude, longitude)| Location { latitude, longitude }),
            round_trip: site.round_trip.unwrap_or(Duration::MAX),
        });
        by_nearness([home].into_iter().chain(abroad).collect(), self.gate.place_of(client))
    }

    /// The base URL of the best node. If all are full, that is the least full.
    async fn choose(&self, client: IpAddr, streams: &[u64]) -> Option<String> {
        let mut full = Vec::new();
        for site in self.nearest_sites(client) {
            let vacancies = self.vacancies(site.as_deref()).await;
            if let Some(best) = best_node(&vacancies, streams, &mut fastrand::Rng::new()) {
                return Some(best.url.clone());
            }
            full.extend(vacancies.iter().map(|node| (node.fullness, node.url.clone())));
        }
        full.into_iter().min_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, url)| url)
    }
}

async fn redirect(request: HttpRequest, router: web::Data<Router>) -> Result<HttpResponse, Problem> {
    let unknown = || Problem::new(StatusCode::BAD_REQUEST, "the request has no address or no path");
    let client =
        client_address(request.peer_addr().ok_or_else(unknown)?.ip(), request.headers(), &router.node.settings);
    let rest = request.uri().path_and_query().and_then(|all| all.as_str().strip_prefix(PREFIX)).ok_or_else(unknown)?;
    let nobody = || Problem::new(StatusCode::SERVICE_UNAVAILABLE, "no node with a node.public_url takes clients now");
    let base = router.choose(client, &streams_named(rest)).await.ok_or_else(nobody)?;
    // The slash ends the host, so no path can lead elsewhere.
    Ok(HttpResponse::TemporaryRedirect().insert_header((header::LOCATION, format!("{base}/{rest}"))).finish())
}
