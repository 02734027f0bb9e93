//! The sites of the network, and the links between them.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

use actix_web::web::{self, Json};
use futures_util::future::join_all;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use weir_core::{http::Problem, peers::Question, sites::Door};
use weir_protocol::{Instance, StreamId};

use super::{
    Admin, Gathered,
    lists::{Paging, page},
    views::Page,
};

#[derive(Debug, Default, Serialize, ToSchema)]
pub struct SiteView {
    pub id: String,
    /// The node that answers is in it.
    pub local: bool,
    /// If false, its nodes are those that it last had, and its links are not known.
    pub reachable: bool,
    pub nodes: Vec<String>,
    /// Its links to the other sites.
    pub links: Vec<SiteLinkView>,
    /// The settings in which it differs from the node that answers.
    pub differences: Vec<String>,
}

#[derive(Debug, Default, Serialize, ToSchema)]
pub struct SiteLinkView {
    /// The site at the other end. Null for a URL at which none has answered yet.
    pub site: Option<String>,
    /// The entries of `site.peers` that lead there.
    pub urls: Vec<String>,
    /// Whether any of them answers.
    pub up: bool,
    /// What is wrong with each that does not.
    pub problems: BTreeMap<String, String>,
    pub round_trip_ms: Option<f64>,
    /// Streams that come in over it now.
    pub streams_in: usize,
    /// Media that has come in over it, to the nodes that run now.
    pub bytes_in: u64,
    /// What the other site counts as `bytes_in`. Null if that site is out of reach.
    pub bytes_out: Option<u64>,
}

#[derive(Serialize, Deserialize)]
struct DescribeLinks;

#[derive(Serialize, Deserialize)]
struct Links {
    doors: Vec<Door>,
    /// Bytes and streams, by the site that they come from.
    traffic: BTreeMap<String, (u64, usize)>,
}

impl Question for DescribeLinks {
    const SPANS_SITES: bool = true;
    const NAME: &'static str = "links";
    type Answer = Links;
}

type IndirectViewers = HashMap<StreamId, Vec<(Instance, usize)>>;

/// Asks a node for its site's viewers that no stream lists itself.
#[derive(Serialize, Deserialize)]
struct CountIndirect;

impl Question for CountIndirect {
    const NAME: &'static str = "indirect-viewers";
    type Answer = IndirectViewers;
}

impl Admin {
    pub(super) fn answer_sites(self: &Arc<Self>) {
        let peers = &self.node.peers;
        peers.answer(&self.node, async |node, DescribeLinks| {
            Ok(Links { doors: node.sites.doors(), traffic: node.sites.traffic() })
        });
        peers.answer(self, async |admin, CountIndirect| Ok(admin.usage.indirect_viewers()));
    }

    pub(super) fn own_site(&self) -> Option<String> {
        self.node.settings.site_name.clone().map(|name| name.0)
    }

    /// Those of each site, or of one, and the sites that did not tell.
    pub(super) async fn indirect_viewers(&self, only: Option<&String>) -> (Vec<IndirectViewers>, Vec<String>) {
        let mut sites = self.node.sites.states();
        sites.retain(|site| site.is_up && only.is_none_or(|only| *only == site.name));
        let answers = join_all(sites.iter().map(|site| self.node.peers.ask_site(&site.name, &CountIndirect))).await;
        let is_home_wanted = only.is_none() || only == self.own_site().as_ref();
        let mut counts = Vec::from_iter(is_home_wanted.then(|| self.usage.indirect_viewers()));
        let mut silent = Vec::new();
        for (site, answer) in sites.iter().zip(answers) {
            match answer {
                Ok((_, theirs)) => counts.push(theirs),
                Err(_) => silent.push(format!("site {}", site.name)),
            }
        }
        (counts, silent)
    }
}

/// The sites of the network, with their links
///
/// It is empty for a cluster without `site.name`.
#[utoipa::path(get, path = "/api/v1/sites", params(Paging), responses((status = 200, description = "By name", body = Page<SiteView>)))]
pub async fn sites(admin: web::Data<Admin>, paging: web::Query<Paging>) -> Result<Json<Page<SiteView>>, Problem> {
    let window = paging.window()?;
    let node = &admin.node;
    let (answers, unreachable) = node.peers.ask_those(|node| node.site.is_some(), &DescribeLinks).await.into_parts();
    let mut sites = BTreeMap::<String, SiteView>::new();
    let comparison = node.agreement.current();
    for member in [vec![node.cluster.me()], node.cluster.peers(), node.cluster.abroad()].concat() {
        let Some(id) = member.site else { continue };
        let local = Some(&id) == admin.own_site().as_ref();
        let site = sites.entry(id.clone()).or_insert_with(|| SiteView { id, local, ..SiteView::default() });
        site.nodes.push(member.id);
        let differing = comparison.differences.iter();
        let differing = differing.filter(|(_, nodes)| nodes.iter().any(|node| node.instance == member.instance));
        site.differences.extend(differing.map(|(setting, _)| setting.clone()));
    }
    for (member, links) in answers {
        let Some(site) = member.site.and_then(|site| sites.get_mut(&site)) else { continue };
        // All nodes of a site know the same of its doors.
        if !std::mem::replace(&mut site.reachable, true) || site.links.is_empty() {
            site.links = link_views(&site.id, &links.doors);
        }
        for link in &mut site.links {
            let (bytes, streams) = link.site.as_ref().and_then(|from| links.traffic.get(from)).unwrap_or(&(0, 0));
            link.bytes_in += bytes;
            link.streams_in += streams;
        }
    }
    let received = sites.values().flat_map(|site| {
        site.links.iter().filter_map(|link| Some(((link.site.clone()?, site.id.clone()), link.bytes_in)))
    });
    let sent: BTreeMap<_, _> = received.collect();
    for site in sites.values_mut() {
        for names in [&mut site.nodes, &mut site.differences] {
            names.sort();
            names.dedup();
        }
        for link in &mut site.links {
            link.bytes_out = link.site.clone().and_then(|to| sent.get(&(site.id.clone(), to)).copied());
        }
    }
    let unknown = node.sites.stand_ins().into_iter().filter(|site| site.site.is_none()).map(|site| site.id);
    let unreachable = unreachable.into_iter().chain(unknown).collect();
    Ok(page(&admin, Gathered { items: sites.into_values().collect(), unreachable }, &window, |site| &site.id))
}

fn link_views(own: &str, doors: &[Door]) -> Vec<SiteLinkView> {
    let mut links = BTreeMap::<&str, SiteLinkView>::new();
    for door in doors.iter().filter(|door| door.site.as_deref() != Some(own) || door.problem.is_some()) {
        let link = links.entry(door.site.as_deref().unwrap_or(&door.url)).or_default();
        link.site.clone_from(&door.site);
        link.urls.push(door.shown_url().into());
        link.up |= door.site.is_some() && door.problem.is_none();
        link.problems.extend(door.problem.clone().map(|problem| (door.shown_url().into(), problem)));
        let round_trip = door.round_trip.map(|time| time.as_micros() as f64 / 1000.0);
        link.round_trip_ms = link.round_trip_ms.into_iter().chain(round_trip).reduce(f64::min);
    }
    links.into_values().collect()
}
