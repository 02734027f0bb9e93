//! The parts of HTTP that a node reads without its HTTP service.

use std::net::{IpAddr, SocketAddr};

const MAX_HEADERS: usize = 32;

/// The headers in which a client tells of itself.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Sender<'a> {
    pub user_agent: &'a [u8],
    /// Apple's players send a new one for each viewing.
    pub playback_id: &'a [u8],
    /// The last lines of `X-Forwarded-For`, after empty ones if there are fewer.
    pub forwarded: [&'a [u8]; 4],
    pub cmcd: [&'a [u8]; 4],
    /// The name by which it knows the node.
    pub host: &'a [u8],
}

impl<'a> Sender<'a> {
    pub fn read<I: Iterator<Item = &'a [u8]>>(values: impl Fn(&'static str) -> I) -> Self {
        let first = |name| values(name).next().unwrap_or_default();
        let forwarded = values("x-forwarded-for").fold([&[][..]; 4], |[_, a, b, c], line| [a, b, c, line]);
        Self {
            user_agent: first("user-agent"),
            playback_id: first("x-playback-session-id"),
            forwarded,
            cmcd: crate::cmcd::HEADERS.map(first),
            host: first("host"),
        }
    }
}

/// A `GET` that is only a head, and asks for nothing but an answer.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct PlainGet<'a> {
    /// How many bytes it takes up.
    pub length: usize,
    pub path: &'a str,
    pub query: &'a str,
    pub bearer: &'a str,
    /// The client wants the connection closed afterwards.
    pub is_last: bool,
    pub takes_gzip: bool,
    pub takes_chunks: bool,
    pub sender: Sender<'a>,
}

impl<'a> PlainGet<'a> {
    /// `None` for any other request, and for one that is not whole yet.
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut request = httparse::Request::new(&mut headers);
        let httparse::Status::Complete(length) = request.parse(bytes).ok()? else { return None };
        let values = |name: &'static str| {
            request
                .headers
                .iter()
                .filter(move |header| header.name.eq_ignore_ascii_case(name))
                .map(|header| header.value)
        };
        // Some clients give a `GET` a length of zero.
        let is_special = values("content-length").any(|length| length != b"0")
            || ["upgrade", "transfer-encoding", "expect"].into_iter().any(|name| values(name).count() > 0);
        let target = request.path.filter(|_| request.method == Some("GET") && !is_special)?;
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        let mut options = values("connection").flat_map(|list| list.split(|byte| *byte == b','));
        let takes_chunks = request.version == Some(1);
        let is_last = !takes_chunks || options.any(|one| one.trim_ascii().eq_ignore_ascii_case(b"close"));
        let takes_gzip = takes_gzip(values("accept-encoding").next());
        let bearer = bearer(values("authorization").next());
        Some(Self { length, path, query, bearer, is_last, takes_gzip, takes_chunks, sender: Sender::read(values) })
    }
}

/// The token in the value of an `Authorization` header. Empty if there is none.
pub fn bearer(value: Option<&[u8]>) -> &str {
    let parts = value.and_then(|value| str::from_utf8(value).ok()?.split_once(' '));
    parts.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer")).map_or("", |(_, token)| token.trim())
}

/// Reads the value of an `Accept-Encoding` header.
pub fn takes_gzip(value: Option<&[u8]>) -> bool {
    let codings = value.and_then(|value| str::from_utf8(value).ok()).unwrap_or_default().split(',');
    codings.map(|coding| coding.split_once(';').unwrap_or((coding, ""))).any(|(name, weight)| {
        let is_refused = weight.trim().strip_prefix("q=").is_some_and(|weight| weight.parse() == Ok(0.0));
        name.trim().eq_ignore_ascii_case("gzip") && !is_refused
    })
}

/// The client that the `X-Forwarded-For` headers in `lists` name.
///
/// Each proxy appends the address that it saw. So the list is believed from the right, up to the
/// first address that is not a trusted proxy's; whatever is left of that, a client wrote.
pub fn forwarded_client(peer: IpAddr, lists: &[&[u8]], is_trusted: impl Fn(IpAddr) -> bool) -> IpAddr {
    let parse = |hop: &[u8]| {
        let hop = str::from_utf8(hop).ok()?.trim();
        hop.parse().ok().or_else(|| hop.parse::<SocketAddr>().ok().map(|address| address.ip()))
    };
    let mut hops = lists.iter().flat_map(|list| list.split(|byte| *byte == b',')).rev().map_while(parse);
    let mut client = peer;
    while is_trusted(client)
        && let Some(hop) = hops.next()
    {
        client = hop;
    }
    client
}

#[cfg(test)]
mod tests {
    use super::*;

    fn request(line: &str, headers: &str) -> Vec<u8> {
        format!("{line}\r\nHost: a\r\n{headers}\r\n").into()
    }

    #[test]
    fn a_plain_get_is_read_only_when_whole_and_no_further_than_its_end() {
        let head = request("GET /a/b?c=d?e HTTP/1.1", "AUTHORIZATION: bearer t \r\n");
        let expected = PlainGet {
            takes_chunks: true,
            length: head.len(),
            path: "/a/b",
            query: "c=d?e",
            bearer: "t",
            is_last: false,
            takes_gzip: false,
            sender: Sender { host: b"a", ..Sender::default() },
        };
        assert_eq!(PlainGet::parse(&head.repeat(2)), Some(expected));
        assert!((0..head.len()).all(|length| PlainGet::parse(&head[..length]).is_none()));
    }

    #[test]
    fn a_request_with_a_body_or_a_special_wish_is_not_plain() {
        assert_eq!(PlainGet::parse(&request("HEAD / HTTP/1.1", "")), None);
        assert!(PlainGet::parse(&request("GET / HTTP/1.1", "Content-Length: 0\r\n")).is_some());
        for header in ["Content-Length: 1", "transfer-encoding: chunked", "Upgrade: h2c", "Expect: 100-continue"] {
            assert_eq!(PlainGet::parse(&request("GET / HTTP/1.1", &format!("{header}\r\n"))), None, "{header}");
        }
    }

    #[test]
    fn close_is_found_anywhere_among_the_connection_options() {
        for (version, headers, is_last) in [
            ("1.0", "", true),
            ("1.1", "Connection: keep-alive\r\n", false),
            ("1.1", "Connection: TE, Close\r\n", true),
            ("1.1", "Connection: TE\r\nConnection: close\r\n", true),
        ] {
            let head = request(&format!("GET / HTTP/{version}"), headers);
            assert_eq!(PlainGet::parse(&head).unwrap().is_last, is_last, "{version} {headers}");
        }
    }

    #[test]
    fn nothing_that_a_client_writes_changes_the_address_that_its_proxy_saw() {
        let mut rng = fastrand::Rng::with_seed(1);
        let proxy = IpAddr::from([10, 0, 0, 1]);
        let pieces: [&[u8]; 7] = [b"10.0.0.1", b"192.0.2.9", b",", b" ", b"[::1]:1", b"\xff", b"unknown"];
        for _ in 0..2000 {
            let written: Vec<u8> = (0..rng.usize(..8)).flat_map(|_| rng.choice(pieces).unwrap()).copied().collect();
            let (seen, client): (&[u8], _) = (b" 192.0.2.1:5, 10.0.0.1", IpAddr::from([192, 0, 2, 1]));
            for lists in [&[&written[..], seen][..], &[&[&written[..], seen].join(&b',')]] {
                assert_eq!(forwarded_client(proxy, lists, |address| address == proxy), client);
                assert_eq!(forwarded_client(proxy, lists, |_| false), proxy);
            }
        }
    }
}
