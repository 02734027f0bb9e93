//! An answer with media, which the HTTP service or a plain socket can send.

use std::{
    borrow::Cow,
    io,
    pin::Pin,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    task::{Context, Poll, ready},
};

use actix_web::{
    HttpResponse,
    body::{BodySize, MessageBody},
    dev::RequestHead,
    http::{Method, StatusCode, Version, header},
};
use bytes::Bytes;
use futures_util::{StreamExt, stream::LocalBoxStream};
use tokio::{
    io::{AsyncWriteExt, Interest},
    net::TcpStream,
};
use weir_protocol::{
    dash::MANIFEST_TYPE,
    hls::{PLAYLIST_TYPE, with_query},
    http::takes_gzip,
};

use super::auth::RequestAuth;
use crate::{
    context::NodeContext,
    feed::{FileRange, Item, is_worth_sendfile},
    grant::PlayGrant,
    handles::Bill,
};

/// The most to give the HTTP service or TLS at a time. With its records' overhead, this still fits the 64 KiB that the
/// kernel sends as one. A little more, and each write ends in a tiny packet of its own.
pub const CHUNK_BYTES: usize = 63 << 10;

/// A `GET` that a face may answer without the HTTP service.
#[derive(Clone, Copy)]
pub struct Get<'a> {
    pub path: &'a str,
    pub auth: RequestAuth<'a>,
    pub takes_gzip: bool,
    /// Over HTTP/1.0, a body of unknown length that breaks off would pass for whole.
    pub takes_chunks: bool,
    /// No body is sent, so none is billed.
    pub is_head: bool,
}

impl<'a> Get<'a> {
    pub fn of(head: &'a RequestHead) -> Self {
        let takes_gzip = takes_gzip(head.headers.get(header::ACCEPT_ENCODING).map(|value| value.as_bytes()));
        let (takes_chunks, is_head) = (head.version >= Version::HTTP_11, head.method == Method::HEAD);
        Self { path: head.uri.path(), auth: RequestAuth::of(head), takes_gzip, takes_chunks, is_head }
    }
}

pub struct Reply {
    pub content_type: &'static str,
    pub cache_control: Cow<'static, str>,
    /// Set if other clients may get the body in another encoding.
    pub is_gzipped: Option<bool>,
    pub body: Body,
    /// Set if the client is sent elsewhere.
    location: Option<String>,
    /// Whoever sends the body counts it here.
    pub bill: Option<Bill>,
}

impl Reply {
    pub fn new(content_type: &'static str, cache_control: impl Into<Cow<'static, str>>, body: Body) -> Self {
        Self { content_type, cache_control: cache_control.into(), is_gzipped: None, body, location: None, bill: None }
    }

    pub fn redirect(location: String) -> Self {
        Self { location: Some(location), ..Self::new("text/plain", "no-store", Body::Bytes(Bytes::new())) }
    }

    pub fn status(&self) -> StatusCode {
        if self.location.is_some() { StatusCode::TEMPORARY_REDIRECT } else { StatusCode::OK }
    }

    /// Passes the request's token on to the URLs in it.
    pub fn playlist(text: Bytes, auth: RequestAuth<'_>, grant: &PlayGrant) -> Self {
        let with_token = auth.token_query().map(|query| with_query(&String::from_utf8_lossy(&text), &query).into());
        Self::new(PLAYLIST_TYPE, auth.cache_control(grant, false), Body::Bytes(with_token.unwrap_or(text)))
    }

    pub fn billed(self, bill: Option<Bill>) -> Self {
        let is_list = [PLAYLIST_TYPE, MANIFEST_TYPE].contains(&self.content_type);
        Self { bill: if is_list { bill.map(Bill::for_playlist) } else { bill }, ..self }
    }

    /// It is billed as far as it is taken.
    pub fn into_body(self) -> impl MessageBody + 'static {
        Slices { unsent: self.body.whole().cloned().unwrap_or_default(), body: self.body, sent: 0, bill: self.bill }
    }

    /// All but its length, and those that every response has.
    pub fn headers(&self) -> impl Iterator<Item = (&'static str, &str)> {
        let vary = self.is_gzipped.map(|_| ("vary", "accept-encoding"));
        let encoding = (self.is_gzipped == Some(true)).then_some(("content-encoding", "gzip"));
        [("content-type", self.content_type), ("cache-control", &self.cache_control)]
            .into_iter()
            .chain(vary)
            .chain(encoding)
            .chain(self.location.as_deref().map(|location| ("location", location)))
    }
}

pub enum Body {
    Bytes(Bytes),
    Shared(Arc<SharedBody>),
    /// It is sent while it is being made.
    Growing(LocalBoxStream<'static, io::Result<Bytes>>),
}

impl Body {
    pub fn whole(&self) -> Option<&Bytes> {
        match self {
            Self::Bytes(bytes) => Some(bytes),
            Self::Shared(shared) => Some(&shared.data),
            Self::Growing(_) => None,
        }
    }
}

impl From<Reply> for HttpResponse {
    fn from(reply: Reply) -> Self {
        let mut response = Self::build(reply.status());
        reply.headers().for_each(|header| _ = response.insert_header(header));
        response.body(reply.into_body())
    }
}

/// The HTTP service copies each chunk that it is given, so a client that stops reading holds only one small one.
struct Slices {
    body: Body,
    unsent: Bytes,
    sent: usize,
    bill: Option<Bill>,
}

impl Drop for Slices {
    fn drop(&mut self) {
        if let Some(bill) = &self.bill {
            bill.count(self.sent);
        }
    }
}

impl MessageBody for Slices {
    type Error = io::Error;

    fn size(&self) -> BodySize {
        self.body.whole().map_or(BodySize::Stream, |whole| BodySize::Sized(whole.len() as u64))
    }

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<io::Result<Bytes>>> {
        let Self { body, unsent, sent, .. } = self.get_mut();
        if let Body::Growing(more) = body
            && unsent.is_empty()
        {
            *unsent = ready!(more.poll_next_unpin(cx)).transpose()?.unwrap_or_default();
        }
        let slice = unsent.split_to(unsent.len().min(CHUNK_BYTES));
        *sent += slice.len();
        Poll::Ready((!slice.is_empty()).then_some(Ok(slice)))
    }
}

/// A body that many clients fetch.
pub struct SharedBody {
    pub data: Bytes,
    requests: AtomicUsize,
    file_range: OnceLock<Option<FileRange>>,
    /// Set if the data is charged to the memory budget as part of an item.
    _item: Option<Arc<Item>>,
}

impl SharedBody {
    pub fn new(data: Bytes, item: Option<Arc<Item>>) -> Arc<Self> {
        Arc::new(Self { data, requests: AtomicUsize::new(0), file_range: OnceLock::new(), _item: item })
    }

    /// Once the body has proved popular, the kernel is handed its pages and not a copy. `sent` tells how far it got,
    /// also if it fails or is cancelled.
    pub async fn send(&self, node: &NodeContext, socket: &mut TcpStream, sent: &mut usize) -> io::Result<()> {
        let is_popular = is_worth_sendfile(self.data.len(), self.requests.fetch_add(1, Relaxed));
        let copy = || node.storage.copy_for_sendfile([&[], &self.data]);
        let range = is_popular.then(|| self.file_range.get_or_init(copy).as_ref()).flatten();
        while *sent < self.data.len() {
            let more = match range {
                Some(range) => socket.async_io(Interest::WRITABLE, || range.send(&*socket, *sent)).await?,
                None => socket.write(&self.data[*sent..]).await?,
            };
            if more == 0 {
                return Err(io::ErrorKind::WriteZero.into());
            }
            *sent += more;
        }
        Ok(())
    }
}
