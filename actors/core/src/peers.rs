//! How one node asks another, or itself. A question goes straight to the other node's listener, so it needs no Redis.

use std::{collections::HashMap, io, sync::Arc, time::Duration};

use actix_web::{ResponseError, http::StatusCode};
use bytes::Bytes;
use futures_util::{
    FutureExt,
    future::{LocalBoxFuture, join_all},
};
use parking_lot::RwLock;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use tokio::{
    net::TcpStream,
    time::{sleep, timeout},
};
use weir_cluster::{Cluster, Member};
use weir_protocol::{Instance, auth::NodePass, fragments::NODE_PASS_HEADER};

use crate::{clock, http::Problem, sites::Sites, socket::http_client};

/// A question is a `POST` to this path and its name.
pub const PATH: &str = "/cluster/";
/// Names the node that a question from another site is for, which need not be the one behind the URL.
pub const ADDRESSEE_HEADER: &str = "x-weir-for";
/// A question whose name starts so is a link's own. It comes every second, so its connection is kept.
pub const LINK_PREFIX: &str = "site-";
/// The status of an answer whose body is the handler's [`Problem`], which no proxy's error can be taken for.
pub const HANDLER_FAILED: StatusCode = StatusCode::FAILED_DEPENDENCY;
pub const MAX_QUESTION_BYTES: usize = 32 << 20;
const MAX_ANSWER_BYTES: usize = 128 << 20;
pub const ANSWER_TIMEOUT: Duration = Duration::from_secs(2);
/// What a question gets beyond its own time when it crosses a border.
const BORDER_ALLOWANCE: Duration = Duration::from_secs(1);
const REACH_CHECK_EVERY: Duration = Duration::from_millis(250);
/// The longest that a question is waited for on another site's behalf.
const FORWARD_TIMEOUT: Duration = Duration::from_secs(60);

/// What a node can be asked. Its handler is registered with [`Peers::answer`].
pub trait Question: Serialize + DeserializeOwned + 'static {
    const NAME: &'static str;
    type Answer: Wire;
    /// Whether "all nodes" are those of every site. Any question can be put to one node of another site.
    const SPANS_SITES: bool = false;

    fn timeout(&self) -> Duration {
        ANSWER_TIMEOUT
    }
}

/// How an answer travels: as JSON, unless it is a [`Blob`].
pub trait Wire: Sized {
    fn encode(self) -> serde_json::Result<Bytes>;
    fn decode(body: Bytes) -> serde_json::Result<Self>;
}

impl<T: Serialize + DeserializeOwned> Wire for T {
    fn encode(self) -> serde_json::Result<Bytes> {
        serde_json::to_vec(&self).map(Into::into)
    }

    fn decode(body: Bytes) -> serde_json::Result<Self> {
        serde_json::from_slice(&body)
    }
}

/// An answer that is bytes, such as a file.
pub struct Blob(pub Bytes);

impl Wire for Blob {
    fn encode(self) -> serde_json::Result<Bytes> {
        Ok(self.0)
    }

    fn decode(body: Bytes) -> serde_json::Result<Self> {
        Ok(Self(body))
    }
}

/// Why there is no answer. It never means that the answer is no.
#[derive(Debug, thiserror::Error)]
pub enum Unanswered {
    #[error("the node is not in the cluster")]
    Unlisted,
    /// The node may have acted all the same.
    #[error("the node {node} did not answer: {cause}")]
    Silent { node: String, cause: String },
    /// The node's handler failed.
    #[error("{0}")]
    Failed(Problem),
}

impl From<Unanswered> for Problem {
    fn from(unanswered: Unanswered) -> Self {
        match unanswered {
            Unanswered::Failed(problem) => problem,
            other => Self::new(StatusCode::SERVICE_UNAVAILABLE, other),
        }
    }
}

impl From<Unanswered> for io::Error {
    fn from(unanswered: Unanswered) -> Self {
        let kind = match &unanswered {
            Unanswered::Failed(problem) if problem.status_code() == StatusCode::NOT_FOUND => io::ErrorKind::NotFound,
            Unanswered::Failed(_) => io::ErrorKind::Other,
            Unanswered::Unlisted | Unanswered::Silent { .. } => io::ErrorKind::HostUnreachable,
        };
        Self::new(kind, unanswered)
    }
}

/// What several nodes said. The answers can be had only together with the names of the nodes that gave none.
#[must_use]
pub struct Answers<T> {
    answered: Vec<(Member, T)>,
    unreachable: Vec<String>,
}

impl<T> Answers<T> {
    pub fn into_parts(self) -> (Vec<(Member, T)>, Vec<String>) {
        (self.answered, self.unreachable)
    }
}

/// Whether this very process runs. An earlier or later one at the same address has another key, and does not answer.
#[derive(Serialize, Deserialize)]
pub struct IsAlive;

impl Question for IsAlive {
    const NAME: &'static str = "alive";
    type Answer = ();
}

type Handler = Arc<dyn Fn(Bytes) -> Option<LocalBoxFuture<'static, Result<Bytes, Problem>>> + Send + Sync>;

/// A handle for asking nodes, and for answering them.
#[derive(Clone)]
pub struct Peers(Arc<Shared>);

struct Shared {
    cluster: Cluster,
    sites: Sites,
    handlers: RwLock<HashMap<&'static str, Handler>>,
}

impl Peers {
    pub(crate) fn new(cluster: Cluster, sites: Sites) -> Self {
        let peers = Self(Arc::new(Shared { cluster, sites, handlers: RwLock::default() }));
        peers.answer(&peers.0, async |_, IsAlive| Ok(()));
        peers
    }

    /// Answers each `Q` for as long as `owner` lives. The handler runs on any thread.
    pub fn answer<Q: Question, S: Send + Sync + 'static, F: Future<Output = Result<Q::Answer, Problem>> + 'static>(
        &self,
        owner: &Arc<S>,
        handler: impl Fn(Arc<S>, Q) -> F + Send + Sync + 'static,
    ) {
        // Weak, since most owners hold this handle.
        let owner = Arc::downgrade(owner);
        let encode = |answer: Result<Q::Answer, Problem>| {
            answer?.encode().map_err(|error| Problem::new(StatusCode::INTERNAL_SERVER_ERROR, error))
        };
        let handler: Handler = Arc::new(move |body| {
            Some(handler(owner.upgrade()?, serde_json::from_slice(&body).ok()?).map(encode).boxed_local())
        });
        let earlier = self.0.handlers.write().insert(Q::NAME, handler);
        debug_assert!(earlier.is_none(), "two questions are named {}", Q::NAME);
    }

    /// Passes a question that has come in to its handler. `None` if this node does not know it, or cannot read it.
    pub async fn receive(&self, name: &str, body: Bytes) -> Option<Result<Bytes, Problem>> {
        let handler = self.0.handlers.read().get(name).cloned()?;
        Some(handler(body)?.await)
    }

    /// Passes another site's question on to a node of this one. `None` if that node does not answer.
    pub async fn forward(&self, node: Instance, name: &str, body: Bytes) -> Option<Result<Bytes, Problem>> {
        // The name becomes part of a URL.
        let is_known = self.0.handlers.read().contains_key(name);
        let node = self.0.cluster.at_home(node).filter(|_| is_known)?;
        timeout(FORWARD_TIMEOUT, self.deliver(&node, name, body)).await.ok()?.ok()
    }

    /// A node that can be asked: one in the directory, one that has dropped out of it and still answers, or one of
    /// another site.
    pub fn member(&self, node: Instance) -> Option<Member> {
        let cluster = &self.0.cluster;
        cluster.at_home(node).or_else(|| cluster.member_abroad(node))
    }

    pub async fn ask<Q: Question>(&self, node: Instance, question: &Q) -> Result<Q::Answer, Unanswered> {
        self.ask_member(&self.member(node).ok_or(Unanswered::Unlisted)?, question).await
    }

    /// The directory need not list the node.
    pub async fn ask_member<Q: Question>(&self, node: &Member, question: &Q) -> Result<Q::Answer, Unanswered> {
        let asking = async {
            let body = serde_json::to_vec(question)?.into();
            let outcome = self.deliver(node, Q::NAME, body).await?;
            anyhow::Ok(match outcome {
                Ok(body) => Ok(Q::Answer::decode(body)?),
                Err(problem) => Err(Unanswered::Failed(problem)),
            })
        };
        let limit = question.timeout() + if node.is_abroad() { BORDER_ALLOWANCE } else { Duration::ZERO };
        timeout(limit, asking).await.map_err(Into::into).flatten().unwrap_or_else(|cause| {
            crate::throttled!(debug, node = node.id, question = Q::NAME, %cause, "a node did not answer");
            Err(Unanswered::Silent { node: node.id.clone(), cause: cause.to_string() })
        })
    }

    /// Whether nothing listens at the node's address any more. That is so at once when its process dies, and never
    /// when it hangs or its machine is out of reach.
    pub async fn has_died(&self, node: Instance) -> bool {
        let url = self.member(node).and_then(|member| url::Url::parse(&member.url).ok());
        let Some(url) = url else { return false };
        let address = format!("{}:{}", url.host_str().unwrap_or_default(), url.port_or_known_default().unwrap_or(0));
        let connected = timeout(ANSWER_TIMEOUT, TcpStream::connect(address)).await;
        connected.is_ok_and(|connected| connected.is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused))
    }

    async fn deliver(&self, node: &Member, name: &str, body: Bytes) -> anyhow::Result<Result<Bytes, Problem>> {
        if node.instance == self.0.cluster.me().instance {
            return self.receive(name, body).await.ok_or_else(|| anyhow::anyhow!("it has no handler"));
        }
        if !node.is_abroad() {
            let pass = NodePass::sign(&node.key, clock::unix_seconds()).unwrap_or_default();
            return Box::pin(post(&node.url, &pass, None, name, body)).await;
        }
        let sites = &self.0.sites;
        let site = node.site.as_deref().unwrap_or_default();
        let out_of_reach = || anyhow::anyhow!("its site is out of reach");
        let url = fastrand::choice(sites.urls(site)).filter(|_| sites.is_up(site)).ok_or_else(out_of_reach)?;
        let pass = sites.pass();
        let lost = async {
            while sites.is_up(site) {
                sleep(REACH_CHECK_EVERY).await;
            }
        };
        // A question that may take long is not waited for once its site has gone silent.
        tokio::select! {
            answer = Box::pin(post(&url, &pass, Some(node.instance), name, body)) => answer,
            () = lost => Err(out_of_reach()),
        }
    }

    /// Puts a question to another site as a whole. If one of its nodes does not answer, a second is asked.
    pub async fn ask_site<Q: Question>(&self, site: &str, question: &Q) -> Result<(Instance, Q::Answer), Unanswered> {
        let mut nodes = self.0.cluster.abroad();
        nodes.retain(|node| node.site.as_deref() == Some(site));
        fastrand::shuffle(&mut nodes);
        let mut outcome = Err(Unanswered::Unlisted);
        for node in nodes.iter().take(2) {
            outcome = self.ask_member(node, question).await.map(|answer| (node.instance, answer));
            if outcome.is_ok() {
                break;
            }
        }
        outcome
    }

    /// The other nodes that a `Q` is put to.
    pub fn others<Q: Question>(&self) -> Vec<Member> {
        let Shared { cluster, sites, .. } = &*self.0;
        let abroad = if Q::SPANS_SITES { [cluster.abroad(), sites.stand_ins()].concat() } else { Vec::new() };
        [cluster.peers(), cluster.strays(), abroad].concat()
    }

    /// Asks every node, this one included.
    pub async fn ask_all<Q: Question>(&self, question: &Q) -> Answers<Q::Answer> {
        self.ask_those(|_| true, question).await
    }

    /// A node whose handler fails counts as not answering.
    pub async fn ask_those<Q: Question>(&self, is_asked: impl Fn(&Member) -> bool, question: &Q) -> Answers<Q::Answer> {
        let me = self.0.cluster.me();
        let nodes: Vec<_> = [me.clone()].into_iter().chain(self.others::<Q>()).filter(is_asked).collect();
        let outcomes = join_all(nodes.iter().map(|node| self.ask_member(node, question))).await;
        let mut answers = Answers { answered: Vec::new(), unreachable: Vec::new() };
        let mut silent = Vec::new();
        for (node, outcome) in nodes.into_iter().zip(outcomes) {
            match outcome {
                Ok(answer) => answers.answered.push((node, answer)),
                Err(_) => silent.push(node),
            }
        }
        // A restarted node's earlier run holds its lease for a few seconds more.
        let is_replaced = |node: &Member| {
            let mut heard = answers.answered.iter().map(|(heard, _)| heard).chain([&me]);
            heard.any(|heard| heard.instance != node.instance && (&heard.id, &heard.site) == (&node.id, &node.site))
        };
        answers.unreachable = silent.into_iter().filter(|node| !is_replaced(node)).map(|node| node.id).collect();
        answers.unreachable.sort();
        answers.unreachable.dedup();
        answers
    }
}

/// The other end did not take the pass.
#[derive(Debug, thiserror::Error)]
#[error("it refused the pass")]
pub(crate) struct Refused;

/// Asks whichever node is behind a URL, or through it `node`. It has no timeout.
pub(crate) async fn ask_at<Q: Question>(
    url: &str,
    pass: &str,
    node: Option<Instance>,
    question: &Q,
) -> anyhow::Result<Q::Answer> {
    let answer = post(url, pass, node, Q::NAME, serde_json::to_vec(question)?.into()).await?;
    Ok(Q::Answer::decode(answer.map_err(Unanswered::Failed)?)?)
}

async fn post(
    url: &str,
    pass: &str,
    addressee: Option<Instance>,
    name: &str,
    body: Bytes,
) -> anyhow::Result<Result<Bytes, Problem>> {
    let url = url::Url::parse(&url.replacen("ws", "http", 1))?.join(PATH)?.join(name)?;
    let mut request = http_client().post(url.as_str()).insert_header((NODE_PASS_HEADER, pass));
    if let Some(node) = addressee {
        request = request.insert_header((ADDRESSEE_HEADER, node.to_string()));
    }
    if !name.starts_with(LINK_PREFIX) {
        // On a connection of its own, since one that the other end has just closed would lose the question.
        request = request.force_close();
    }
    let mut response = request.send_body(body).await.map_err(|error| anyhow::anyhow!("{error}"))?;
    let body = response.body().limit(MAX_ANSWER_BYTES).await?;
    match response.status() {
        StatusCode::OK => Ok(Ok(body)),
        HANDLER_FAILED => Ok(Err(Problem::read(&body)?)),
        StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => Err(Refused.into()),
        status => anyhow::bail!("it answered {status}"),
    }
}
