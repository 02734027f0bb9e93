//! Fetches the files of an HLS source. It has its own connections, since `awc` takes a body that breaks off for a whole
//! one, and one that ends with its connection for an empty one.

use std::{cell::RefCell, io::Read, ops::Range, rc::Rc, sync::Arc, time::Duration};

use base64::{Engine, prelude::BASE64_STANDARD};
use flate2::read::{MultiGzDecoder, ZlibDecoder};
use http1::{Request, Response, StatusCode, header};
use percent_encoding::percent_decode_str;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    task::yield_now,
    time::timeout,
};
use ureq_proto::{
    BodyMode,
    client::{Call, RecvBodyResult, RecvResponseResult, SendRequestResult, state::RecvBody},
};
use url::{Origin, Position, Url};
use weir_core::{
    budget::{Budget, Charge},
    clock,
    socket::{Transport, connect},
};
use weir_protocol::hls::remote::{Cookies, HlsError, Resource, resolve};

use super::Failure;
use crate::remote::CONNECT_TIMEOUT;

const MAX_REDIRECTS: usize = 5;
const MAX_HEAD_BYTES: usize = 64 << 10;
const READ_BYTES: usize = 64 << 10;
/// For a playlist's server, its segments' and its keys'.
const MAX_IDLE: usize = 3;
/// A request that hangs must be made again while the playlist still holds its segment.
const FIRST_PATIENCE: Duration = Duration::from_secs(4);
/// A server that has been too slow once may need that long, as when it encodes on demand.
const PATIENCE: Duration = Duration::from_secs(20);

#[derive(Clone, Copy)]
pub(super) enum Wanted {
    Playlist,
    Segment,
    Key,
}

pub(super) struct Fetcher {
    /// The operator's. Its user and password go only to its own server.
    source: Url,
    pub budget: Arc<Budget>,
    cookies: Rc<RefCell<Cookies>>,
    idle: Vec<(Origin, Transport)>,
    /// How long the server may send nothing.
    patience: Duration,
}

pub(super) struct Fetched {
    /// After any redirects.
    pub url: Url,
    pub body: Vec<u8>,
    pub charge: Charge,
}

/// A connection, and what has been read from it and not used yet.
struct Link {
    transport: Transport,
    input: Vec<u8>,
}

impl Fetcher {
    pub fn new(source: Url, budget: Arc<Budget>) -> Self {
        Self { source, budget, cookies: Rc::default(), idle: Vec::new(), patience: FIRST_PATIENCE }
    }

    /// For another playlist of the same source.
    pub fn sibling(&self) -> Self {
        Self { cookies: self.cookies.clone(), ..Self::new(self.source.clone(), self.budget.clone()) }
    }

    pub async fn get(&mut self, url: &Url, wanted: Wanted) -> Result<Fetched, Failure> {
        self.get_part(&Resource { url: url.clone(), range: None }, wanted).await
    }

    pub async fn get_part(&mut self, resource: &Resource, wanted: Wanted) -> Result<Fetched, Failure> {
        let mut url = resource.url.clone();
        for _ in 0..=MAX_REDIRECTS {
            let (mut link, response, call) = self.ask(&url, resource.range.as_ref()).await?;
            let text = |value: &http1::HeaderValue| String::from_utf8_lossy(value.as_bytes()).into_owned();
            for cookie in response.headers().get_all(header::SET_COOKIE) {
                self.cookies.borrow_mut().set(&url, &text(cookie), clock::system_time());
            }
            let status = response.status();
            if let Some(location) = response.headers().get(header::LOCATION).filter(|_| status.is_redirection()) {
                url = resolve(&url, &text(location))?;
                continue;
            }
            if !status.is_success() {
                let why = format!("the server answered with HTTP status {}", status.as_u16());
                let is_passing = status.is_server_error() || matches!(status.as_u16(), 408 | 429);
                return Err(if is_passing { Failure::Passing(why) } else { Failure::Refused(why) });
            }
            // A server that knows no ranges sends the whole file.
            let part = resource.range.clone().filter(|_| status != StatusCode::PARTIAL_CONTENT);
            let mut fetched = Fetched { url, body: Vec::new(), charge: Charge::empty(&self.budget) };
            if let Some(call) = call
                && self.read_body(&mut link, call, part, &mut fetched, wanted).await?
            {
                self.idle.push((fetched.url.origin(), link.transport));
                self.idle.drain(..self.idle.len().saturating_sub(MAX_IDLE));
            }
            let encoding = response.headers().get(header::CONTENT_ENCODING).map(text).unwrap_or_default();
            return self.decoded(fetched, &encoding.to_ascii_lowercase(), wanted).await;
        }
        Err(Failure::Lasting(format!("the server redirects more than {MAX_REDIRECTS} times")))
    }

    async fn ask(&mut self, url: &Url, range: Option<&Range<u64>>) -> Result<Answer, Failure> {
        let kept = self.idle.extract_if(.., |(origin, _)| *origin == url.origin()).next();
        // The server may have closed a connection that was idle.
        if let Some((_, transport)) = kept {
            match self.ask_on(transport, url, range).await {
                Err(Failure::Passing(why)) if why != TOO_SLOW => {}
                outcome => return outcome,
            }
        }
        let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
        let port = url.port_or_known_default().unwrap_or_default();
        let connected = connect(host, port, url.scheme() == "https", CONNECT_TIMEOUT).await;
        let transport = connected.map_err(|error| Failure::Passing(format!("cannot connect: {error}")))?;
        self.ask_on(transport, url, range).await
    }

    async fn ask_on(&mut self, transport: Transport, url: &Url, range: Option<&Range<u64>>) -> Result<Answer, Failure> {
        let unsendable = || Failure::Lasting("a URL or a cookie of the source cannot be sent".into());
        let request = self.request(url, range).ok_or_else(unsendable)?;
        let mut call = Call::new(request).map_err(|_| unsendable())?.proceed();
        let mut link = Link { transport, input: Vec::new() };
        let mut head = vec![0; MAX_HEAD_BYTES];
        while !call.can_proceed() {
            let length = call.write(&mut head).ok().filter(|length| *length > 0).ok_or_else(unsendable)?;
            let sending = async {
                link.transport.write_all(&head[..length]).await?;
                link.transport.flush().await
            };
            self.in_time(sending).await?;
        }
        let Ok(Some(SendRequestResult::RecvResponse(mut call))) = call.proceed() else { return Err(unsendable()) };
        loop {
            let (used, response) = call.try_response(&link.input, false).map_err(|_| not_http())?;
            link.input.drain(..used);
            match response {
                Some(response) => {
                    let body =
                        if let Some(RecvResponseResult::RecvBody(call)) = call.proceed() { Some(call) } else { None };
                    return Ok((link, response, body));
                }
                None if used > 0 => yield_now().await,
                None if self.read_more(&mut link).await? => {}
                None => return Err(Failure::Passing("the server closed the connection without an answer".into())),
            }
        }
    }

    fn request(&self, url: &Url, range: Option<&Range<u64>>) -> Option<Request<()>> {
        let bare = format!("{}://{}", url.scheme(), &url[Position::BeforeHost..Position::AfterQuery]);
        let mut request = Request::get(bare).header(header::USER_AGENT, "weir").header(header::ACCEPT, "*/*");
        request = match range {
            Some(range) => {
                request.header(header::RANGE, format!("bytes={}-{}", range.start, range.end.saturating_sub(1)))
            }
            None => request.header(header::ACCEPT_ENCODING, "gzip"),
        };
        let is_operators = url.origin() == self.source.origin() && url.username().is_empty();
        let login = if is_operators { &self.source } else { url };
        if !login.username().is_empty() {
            let pair = format!("{}:{}", login.username(), login.password().unwrap_or_default());
            let encoded = BASE64_STANDARD.encode(percent_decode_str(&pair).collect::<Vec<_>>());
            request = request.header(header::AUTHORIZATION, format!("Basic {encoded}"));
        }
        if let Some(cookies) = self.cookies.borrow().header(url, clock::system_time()) {
            request = request.header(header::COOKIE, cookies);
        }
        request.body(()).ok()
    }

    /// Keeps only `part`, if that is set. Returns whether the connection can be used again.
    async fn read_body(
        &mut self,
        link: &mut Link,
        mut call: Call<RecvBody>,
        part: Option<Range<u64>>,
        fetched: &mut Fetched,
        wanted: Wanted,
    ) -> Result<bool, Failure> {
        let ends_by_closing = call.body_mode() == BodyMode::CloseDelimited;
        let Range { start, end } = part.unwrap_or(0..u64::MAX);
        let mut piece = vec![0; READ_BYTES];
        let mut at = 0;
        while ends_by_closing || !call.can_proceed() {
            let (used, length) = call.read(&link.input, &mut piece).map_err(|_| not_http())?;
            link.input.drain(..used);
            let [from, to] = [start, end].map(|place| place.saturating_sub(at).min(length as u64) as usize);
            fetched.add(&piece[from..to], wanted)?;
            at += length as u64;
            if at >= end {
                return Ok(false);
            }
            if used == 0 && !self.read_more(link).await? {
                return if ends_by_closing { Ok(false) } else { Err(Failure::Passing("the answer broke off".into())) };
            }
        }
        Ok(matches!(call.proceed(), Some(RecvBodyResult::Cleanup(call)) if !call.must_close_connection()))
    }

    /// Returns false at the connection's end.
    async fn read_more(&mut self, link: &mut Link) -> Result<bool, Failure> {
        if link.input.len() > MAX_HEAD_BYTES {
            return Err(not_http());
        }
        link.input.reserve(READ_BYTES);
        let reading = async {
            match link.transport.read_buf(&mut link.input).await {
                // Many servers close TLS without a word.
                Err(error) if error.kind() == std::io::ErrorKind::UnexpectedEof => Ok(0),
                read => read,
            }
        };
        Ok(self.in_time(reading).await? > 0)
    }

    async fn in_time<T>(&mut self, work: impl Future<Output = std::io::Result<T>>) -> Result<T, Failure> {
        let Ok(outcome) = timeout(self.patience, work).await else {
            self.patience = PATIENCE;
            return Err(Failure::Passing(TOO_SLOW.into()));
        };
        outcome.map_err(|error| Failure::Passing(format!("the connection broke: {error}")))
    }

    async fn decoded(&self, fetched: Fetched, encoding: &str, wanted: Wanted) -> Result<Fetched, Failure> {
        let mut decoder: Box<dyn Read> = match (encoding, &fetched.body[..]) {
            // Buckets repeat whatever encoding a file was stored with, true or not.
            ("gzip" | "x-gzip", body @ [0x1f, 0x8b, ..]) => Box::new(MultiGzDecoder::new(body)),
            ("deflate", body) => Box::new(ZlibDecoder::new(body)),
            ("br" | "zstd", _) => return Err(Failure::Lasting("the server compresses with other than gzip".into())),
            _ => return Ok(fetched),
        };
        let mut plain = Fetched { url: fetched.url.clone(), body: Vec::new(), charge: Charge::empty(&self.budget) };
        let mut piece = vec![0; READ_BYTES];
        loop {
            match decoder.read(&mut piece).map_err(|_| Failure::Refused("a compressed file is broken".into()))? {
                0 => return Ok(plain),
                length => plain.add(&piece[..length], wanted)?,
            }
            yield_now().await;
        }
    }
}

/// The head of an answer, and its body if it has one.
type Answer = (Link, Response<()>, Option<Call<RecvBody>>);

const TOO_SLOW: &str = "the server is too slow";

fn not_http() -> Failure {
    Failure::Passing("the server's answer is not HTTP".into())
}

impl Fetched {
    fn add(&mut self, bytes: &[u8], wanted: Wanted) -> Result<(), Failure> {
        let limit = match wanted {
            // MPEG-TS, FLV or MP4 may never end.
            Wanted::Playlist if self.body.is_empty() && matches!(bytes, [0x47 | b'F' | 0, ..]) => {
                return Err(HlsError::NotAPlaylist.into());
            }
            Wanted::Playlist => 16 << 20,
            Wanted::Segment => 64 << 20,
            Wanted::Key => 1024,
        };
        let length = self.body.len() + bytes.len();
        if length > limit {
            return Err(Failure::Lasting(format!("a file of the source is larger than {limit} bytes")));
        }
        self.charge.resize(length)?;
        self.body.extend_from_slice(bytes);
        Ok(())
    }
}
