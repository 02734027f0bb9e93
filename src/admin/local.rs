//! The questions that nodes put to each other, and this node's answers.

use std::{sync::atomic::Ordering::Relaxed, time::SystemTime};

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use weir_core::{
    CloseReason,
    feed::Snapshot,
    session::{SessionInfo, SessionRole},
};
use weir_protocol::{
    Instance, StreamId,
    ownership::{self, Link},
};

use super::{
    Admin,
    load::resident_bytes,
    views::{Load, NodeView, Role, SessionView, StreamOnNode, StreamState, StreamView},
};

/// Each is answered with a list. An action's list names the nodes that acted.
#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "ask", rename_all = "snake_case")]
pub enum Query {
    Node,
    Streams { window: Window, filter: StreamFilter },
    Sessions { window: Window, stream: Option<String>, role: Option<Role> },
    EndStream { id: StreamId },
    Kick { number: u64 },
    Drain,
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
    pub fn answer(&self, query: &Query) -> Value {
        let node = &self.node;
        let acted = |did: bool| json!(did.then(|| node.cluster.me().id).as_slice());
        match query {
            Query::Node => json!([self.node_view()]),
            Query::Streams { window, filter } => json!(self.streams(window, filter)),
            Query::Sessions { window, stream, role } => json!(self.sessions(window, stream.as_deref(), *role)),
            Query::EndStream { id } => acted(self.streams.terminate(id)),
            Query::Kick { number } => {
                acted(self.sessions.get(*number).map(|session| session.close(CloseReason::Kicked)).is_some())
            }
            Query::Drain => {
                node.drain.begin();
                acted(true)
            }
        }
    }

    pub(super) fn node_name(&self, instance: Instance) -> Option<String> {
        self.node.cluster.member(instance).map(|member| member.id)
    }

    fn node_view(&self) -> NodeView {
        let node = &self.node;
        let me = self.node.cluster.me();
        let rates = self.meter.rates();
        let load = Load {
            viewers: self.sessions.count(SessionRole::Viewer),
            publishers: self.sessions.count(SessionRole::Publisher),
            relays_in: self.streams.count().1,
            relays_out: self.sessions.count(SessionRole::Relay),
            bitrate_in: rates.bits_in,
            bitrate_out: rates.bits_out,
            cpu_cores: (rates.cpu_cores * 1000.0).round() / 1000.0,
            memory_bytes: resident_bytes(std::process::id()),
            buffer_bytes: node.budget().used(),
        };
        let instance = me.instance.to_string();
        let started_at = timestamp(node.started);
        NodeView { id: me.id, instance, url: me.url, version: me.version, draining: me.draining, started_at, load }
    }

    fn streams(&self, window: &Window, filter: &StreamFilter) -> Vec<StreamView> {
        let mut views = Vec::new();
        self.streams.scan(window.after.as_deref(), |id, snapshot| {
            let is_named = filter.id.as_ref().is_none_or(|wanted| wanted == id)
                && filter.search.as_ref().is_none_or(|part| id.as_str().contains(part));
            let view = is_named.then(|| self.stream_view(id, &snapshot));
            views.extend(view.filter(|view| filter.source_node.is_none() || filter.source_node == view.source_node));
            views.len() < window.most
        });
        views
    }

    fn stream_view(&self, id: &StreamId, snapshot: &Snapshot) -> StreamView {
        let Snapshot { role, source_info, viewers, relays, .. } = snapshot;
        let is_flowing =
            !matches!(role, ownership::Role::Orphan { .. } | ownership::Role::Relay { link: Link::Down { .. }, .. });
        let path = source_info.path.iter().map(|hop| self.node_name(*hop).unwrap_or_else(|| hop.to_string())).collect();
        StreamView {
            id: id.as_str().into(),
            source_node: source_info.epoch.and_then(|epoch| self.node_name(epoch.node)),
            state: if is_flowing { StreamState::Live } else { StreamState::Waiting },
            shape: snapshot.shape.map(|shape| shape.name().into()),
            epoch: source_info.epoch.map(String::from),
            bitrate: snapshot.bits_per_second,
            viewers: *viewers,
            left_out: self.streams.left_out(id),
            rules: self.node.rules.current().matching(id).map(|named| named.name.to_string()).collect(),
            nodes: vec![StreamOnNode { id: self.node.cluster.me().id, viewers: *viewers, relays: *relays, path }],
        }
    }

    fn sessions(&self, window: &Window, stream: Option<&str>, role: Option<Role>) -> Vec<SessionView> {
        let sessions = self.sessions.all();
        let name = self.node.cluster.me().id;
        let of_stream =
            sessions.iter().filter(|session| stream.is_none() || session.stream().map(StreamId::as_str) == stream);
        let wanted = of_stream.filter(|session| role.is_none_or(|role| role == role_of(session)));
        let numbered = wanted.map(|session| (session_id(self.node.instance, session.number), session));
        let view = |(id, session): (String, &std::sync::Arc<SessionInfo>)| SessionView {
            id,
            node: name.clone(),
            face: session.face.into(),
            role: role_of(session),
            stream: session.stream().map(|stream| stream.as_str().into()),
            address: session.address.to_string(),
            started_at: timestamp(session.started),
            bytes: session.bytes.load(Relaxed),
            skipped: session.skipped.load(Relaxed),
            link: session.link.lock().as_deref().map(Into::into),
        };
        numbered.filter(|(id, _)| window.includes(id)).take(window.most).map(view).collect()
    }
}

fn role_of(session: &SessionInfo) -> Role {
    match session.role() {
        SessionRole::Opening => Role::Opening,
        SessionRole::Publisher => Role::Publisher,
        SessionRole::Viewer => Role::Viewer,
        SessionRole::Relay => Role::Relay,
    }
}
