//! An answer with media, which the HTTP service or a plain socket can send.

use std::{
    io,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use actix_web::{HttpResponse, http::header};
use bytes::Bytes;
use tokio::{
    io::{AsyncWriteExt, Interest},
    net::TcpStream,
};
use weir_protocol::hls::{PLAYLIST_TYPE, with_query};

use super::auth::RequestAuth;
use crate::{
    context::NodeContext,
    feed::{FileRange, Item, is_worth_sendfile},
};

pub struct Reply {
    pub content_type: &'static str,
    pub cache_control: &'static str,
    pub body: Body,
}

impl Reply {
    /// Passes the request's token on to the URLs in it.
    pub fn playlist(text: Bytes, auth: RequestAuth<'_>) -> Self {
        let with_token = auth.token_query().map(|query| with_query(&String::from_utf8_lossy(&text), &query).into());
        let body = Body::Bytes(with_token.unwrap_or(text));
        Self { content_type: PLAYLIST_TYPE, cache_control: auth.cache_control(false), body }
    }
}

pub enum Body {
    Bytes(Bytes),
    Shared(Arc<SharedBody>),
}

impl Body {
    pub fn bytes(&self) -> &Bytes {
        match self {
            Self::Bytes(bytes) => bytes,
            Self::Shared(shared) => &shared.data,
        }
    }
}

impl From<Reply> for HttpResponse {
    fn from(reply: Reply) -> Self {
        let Reply { content_type, cache_control, body } = reply;
        Self::Ok()
            .content_type(content_type)
            .insert_header((header::CACHE_CONTROL, cache_control))
            .body(body.bytes().clone())
    }
}

/// A body that many clients fetch.
pub struct SharedBody {
    pub data: Bytes,
    requests: AtomicUsize,
    file_range: OnceLock<Option<FileRange>>,
    /// The data is charged to the memory budget as part of this.
    pub item: Arc<Item>,
}

impl SharedBody {
    pub fn new(data: Bytes, item: Arc<Item>) -> Arc<Self> {
        Arc::new(Self { data, requests: AtomicUsize::new(0), file_range: OnceLock::new(), item })
    }

    /// Once the body has proved popular, the kernel is handed its pages and not a copy.
    pub async fn send(&self, node: &NodeContext, socket: &mut TcpStream) -> io::Result<()> {
        let is_popular = is_worth_sendfile(self.data.len(), self.requests.fetch_add(1, Relaxed));
        let copy = || node.storage.copy_for_sendfile([&[], &self.data]);
        let Some(range) = is_popular.then(|| self.file_range.get_or_init(copy).as_ref()).flatten() else {
            return socket.write_all(&self.data).await;
        };
        let mut sent = 0;
        while sent < self.data.len() {
            match socket.async_io(Interest::WRITABLE, || range.send(&*socket, sent)).await? {
                0 => return Err(io::ErrorKind::WriteZero.into()),
                more => sent += more,
            }
        }
        Ok(())
    }
}
