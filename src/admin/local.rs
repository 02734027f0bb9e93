//! The questions that nodes put to each other, and this node's answers.

use std::{
    collections::HashMap,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::SystemTime,
};

use serde::{Deserialize, Serialize};
use weir_core::{
    CloseReason, audience, clock,
    feed::Snapshot,
    peers::Question,
    session::{SessionInfo, SessionRole},
};
use weir_protocol::{
    Instance, StreamId,
    auth::origin_of,
    ownership::{self, Link},
};

use super::{
    Admin,
    load::resident_bytes,
    views::{Load, NodeView, Role, SessionView, StreamOnNode, StreamState, StreamView},
};

#[derive(Serialize, Deserialize)]
pub struct DescribeNode;

impl Question for DescribeNode {
    const SPANS_SITES: bool = true;
    const NAME: &'static str = "node";
    type Answer = Vec<NodeView>;
}

#[derive(Serialize, Deserialize)]
pub struct ListStreams {
    pub window: Window,
    pub filter: StreamFilter,
}

impl Question for ListStreams {
    const SPANS_SITES: bool = true;
    const NAME: &'static str = "streams";
    type Answer = Vec<StreamView>;
}

#[derive(Serialize, Deserialize)]
pub struct ListSessions {
    pub window: Window,
    pub filter: SessionFilter,
}

impl Question for ListSessions {
    const SPANS_SITES: bool = true;
    const NAME: &'static str = "sessions";
    type Answer = Vec<SessionView>;
}

impl ListSessions {
    /// The answer may be a later session, if that one is gone.
    pub fn one(node: Instance, number: u64) -> Self {
        let window = Window { after: number.checked_sub(1).map(|before| session_id(node, before)), most: 1 };
        Self { window, filter: SessionFilter::default() }
    }
}

#[derive(Serialize, Deserialize)]
pub enum Act {
    EndStream { id: StreamId },
    Kick { number: u64 },
    Drain,
}

impl Question for Act {
    const SPANS_SITES: bool = true;
    const NAME: &'static str = "act";
    /// The node's name, if it had what to act on.
    type Answer = Vec<String>;
}

/// Every node sends its first `most` ids after `after`, so the merged list is right up to that length.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Window {
    pub after: Option<String>,
    pub most: usize,
}

impl Window {
    pub fn includes(&self, id: &str) -> bool {
        Some(id) > self.after.as_deref()
    }
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct StreamFilter {
    pub id: Option<StreamId>,
    pub search: Option<String>,
    pub source_node: Option<String>,
    pub without_renditions: bool,
}

impl StreamFilter {
    fn takes_name(&self, id: &StreamId) -> bool {
        self.id.as_ref().is_none_or(|wanted| wanted == id)
            && self.search.as_ref().is_none_or(|part| has_part(id.as_str(), part))
            && (!self.without_renditions || origin_of(id) == *id)
    }
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct SessionFilter {
    pub stream: Option<String>,
    pub role: Option<Role>,
    pub face: Option<String>,
    /// A part of its stream, address, subject or token id.
    pub search: Option<String>,
    pub stalling: Option<bool>,
}

impl SessionFilter {
    pub fn passes(&self, session: &SessionView) -> bool {
        let texts = [&session.stream, &session.sub, &session.jti].into_iter().flatten().chain([&session.address]);
        let origin = || Some(origin_of(&session.stream.as_ref()?.parse().ok()?).as_str().to_owned());
        (self.stream.is_none() || self.stream == session.stream || self.stream == origin())
            && self.stalling.is_none_or(|wanted| wanted == session.playback.as_ref().is_some_and(|one| one.stalling))
            && self.role.is_none_or(|role| role == session.role)
            && self.face.as_ref().is_none_or(|face| *face == session.face)
            && self.search.as_ref().is_none_or(|part| texts.clone().any(|text| has_part(text, part)))
    }
}

/// In upper or lower case, and without the spaces around `part`.
pub fn has_part(text: &str, part: &str) -> bool {
    text.to_lowercase().contains(&part.trim().to_lowercase())
}

/// The padding makes ids sort by age, and the instance says which node to ask.
fn session_id(node: Instance, number: u64) -> String {
    format!("{node}-{number:012}")
}

pub fn parse_session_id(id: &str) -> Option<(Instance, u64)> {
    let (node, number) = id.split_once('-')?;
    node.parse().ok().zip(number.parse().ok())
}

pub fn timestamp(time: SystemTime) -> String {
    humantime::format_rfc3339_millis(time).to_string()
}

impl Admin {
    pub fn answer_nodes(self: &Arc<Self>) {
        self.take_shared_rows();
        self.answer_sites();
        self.answer_playback();
        let peers = &self.node.peers;
        peers.answer(self, async |admin, DescribeNode| Ok(vec![admin.node_view()]));
        peers.answer(self, async |admin, ListStreams { window, filter }| Ok(admin.streams(&window, &filter)));
        peers.answer(self, async |admin, ListSessions { window, filter }| Ok(admin.sessions(&window, &filter)));
        peers.answer(self, async |admin, act: Act| {
            Ok(Vec::from_iter(admin.act(act).then(|| admin.node.cluster.me().id)))
        });
    }

    fn act(&self, act: Act) -> bool {
        match act {
            Act::EndStream { id } => self.streams.terminate(&id),
            Act::Kick { number } => {
                self.sessions.get(number).map(|session| session.close(CloseReason::Kicked)).is_some()
            }
            Act::Drain => {
                self.node.drain.begin();
                true
            }
        }
    }

    pub(super) fn node_name(&self, instance: Instance) -> Option<String> {
        self.node.peers.member(instance).map(|member| member.id)
    }

    fn node_view(&self) -> NodeView {
        let node = &self.node;
        let me = self.node.cluster.me();
        let rates = self.meter.rates();
        let load = Load {
            viewers: self.sessions.count_viewers(),
            publishers: self.sessions.all().iter().filter(|session| role_of(session) == Role::Publisher).count(),
            relays_in: self.streams.count().1,
            relays_out: self.sessions.count_relays(),
            bitrate_in: rates.bits_in,
            bitrate_out: rates.bits_out,
            bitrate_from_publishers: rates.bits_from_publishers,
            bitrate_to_viewers: rates.bits_to_viewers,
            cpu_cores: (rates.cpu_cores * 1000.0).round() / 1000.0,
            memory_bytes: resident_bytes(std::process::id()),
            buffer_bytes: node.budget().used(),
        };
        let differences = node.agreement.current().named_differences();
        let instance = me.instance.to_string();
        let started_at = timestamp(node.started);
        NodeView {
            id: me.id,
            site: me.site,
            instance,
            url: me.url,
            version: me.version,
            draining: me.draining,
            started_at,
            clock_offset: clock::offset_seconds(),
            load,
            differences,
        }
    }

    fn streams(&self, window: &Window, filter: &StreamFilter) -> Vec<StreamView> {
        let mut viewers = HashMap::<StreamId, usize>::new();
        let connected = self.sessions.viewers().into_iter().filter(|((_, face), _)| *face != audience::FACE);
        connected.for_each(|((stream, _), count)| *viewers.entry(stream).or_default() += count);
        let mut views = Vec::new();
        self.streams.scan(window.after.as_deref(), |id, snapshot| {
            let view =
                filter.takes_name(id).then(|| self.stream_view(id, &snapshot, viewers.get(id).copied().unwrap_or(0)));
            views.extend(view.filter(|view| filter.source_node.is_none() || filter.source_node == view.source_node));
            views.len() < window.most
        });
        views
    }

    fn stream_view(&self, id: &StreamId, snapshot: &Snapshot, viewers: usize) -> StreamView {
        let Snapshot { role, source_info, relays, .. } = snapshot;
        let is_flowing = !matches!(
            role,
            ownership::Role::Orphan { .. } | ownership::Role::Relay { link: Link::Connecting | Link::Down { .. }, .. }
        );
        let path = source_info.path.iter().map(|hop| self.node_name(*hop).unwrap_or_else(|| hop.to_string())).collect();
        StreamView {
            id: id.as_str().into(),
            source_node: source_info.epoch.and_then(|epoch| self.node_name(epoch.node)),
            site: source_info.epoch.and_then(|epoch| self.node.peers.member(epoch.node)?.site),
            state: if is_flowing { StreamState::Live } else { StreamState::Waiting },
            shape: snapshot.shape.map(|shape| shape.name().into()),
            epoch: source_info.epoch.map(String::from),
            bitrate: snapshot.bits_per_second,
            viewers,
            left_out: self.streams.left_out(id),
            rules: self.node.rules.current().matching(id).map(|named| named.name.to_string()).collect(),
            nodes: vec![StreamOnNode {
                id: self.node.cluster.me().id,
                site: self.own_site(),
                viewers,
                relays: *relays,
                path,
            }],
        }
    }

    fn sessions(&self, window: &Window, filter: &SessionFilter) -> Vec<SessionView> {
        let name = self.node.cluster.me().id;
        let view = |(id, session): (String, Arc<SessionInfo>)| SessionView {
            id,
            node: name.clone(),
            site: self.own_site(),
            face: session.face.into(),
            role: role_of(&session),
            stream: session.stream().map(|stream| stream.as_str().into()),
            address: session.address.to_string(),
            started_at: timestamp(session.started),
            bytes: session.bytes.load(Relaxed),
            sub: session.identity().and_then(|identity| identity.subject.clone()),
            jti: session.identity().map(|identity| identity.token_id.clone()),
            viewer: session.admission().and_then(|admission| admission.viewer).map(String::from),
            skipped: session.skipped.load(Relaxed),
            link: session.link.lock().as_deref().map(Into::into),
            playback: session.playback.lock().as_deref().map(Into::into),
        };
        let numbered =
            self.sessions.all().into_iter().map(|session| (session_id(self.node.instance, session.number), session));
        let views = numbered.filter(|(id, _)| window.includes(id)).map(view);
        views.filter(|view| filter.passes(view)).take(window.most).collect()
    }
}

fn role_of(session: &SessionInfo) -> Role {
    match session.role() {
        SessionRole::Opening => Role::Opening,
        SessionRole::Publisher if session.pushes_rendition() => Role::Encoder,
        SessionRole::Publisher => Role::Publisher,
        SessionRole::Viewer => Role::Viewer,
        SessionRole::Encoder => Role::Encoder,
        SessionRole::Edge | SessionRole::Relay => Role::Relay,
    }
}
