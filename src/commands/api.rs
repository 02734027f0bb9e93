//! A client of the admin API.

use std::{net::Ipv4Addr, time::Duration};

use anyhow::{Context, Result, anyhow, bail};
use awc::http::Method;
use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde_json::Value;
use url::Url;
use weir_config::Settings;
use weir_core::{http::encode, socket::http_client};

use super::terminal::printable;
use crate::admin::views::Page;

const PAGE_SIZE: usize = 1000;
const MAX_PAGE_BYTES: usize = 256 << 20;
const READ_TIMEOUT: Duration = Duration::from_secs(20);
/// Deleting a long recording from a bucket takes a while.
const WRITE_TIMEOUT: Duration = Duration::from_secs(600);

pub struct Api {
    base: Url,
    token: Option<String>,
}

impl Api {
    /// Without a URL, it is the admin listener of the settings.
    pub fn new(url: Option<Url>, settings: &Settings) -> Result<Self> {
        let base = match (url, settings.admin_listen.0) {
            (Some(url), _) => url,
            (None, Some(mut address)) => {
                address.set_ip(if address.ip().is_unspecified() { Ipv4Addr::LOCALHOST.into() } else { address.ip() });
                format!("{}://{address}", settings.admin_scheme()).parse()?
            }
            (None, None) => bail!("admin.listen is off; name another node with --url"),
        };
        Ok(Self { base, token: settings.admin_tokens().into_iter().next() })
    }

    pub async fn list<T: DeserializeOwned>(
        &self,
        name: &str,
        filters: &[(&str, &str)],
        most: usize,
    ) -> Result<Page<T>> {
        let mut all = Page { items: Vec::new(), next: Some(String::new()), unreachable: Vec::new(), partial: false };
        while let Some(cursor) = all.next.take_if(|_| all.items.len() < most) {
            let mut url = self.base.join(&format!("api/v1/{name}"))?;
            let limit = PAGE_SIZE.min(most - all.items.len()).to_string();
            url.query_pairs_mut().extend_pairs(filters).extend_pairs([("cursor", &cursor), ("limit", &limit)]);
            let page: Page<T> = serde_json::from_slice(&self.send(Method::GET, &url, String::new()).await?)?;
            all.items.extend(page.items);
            all.next = page.next;
            all.unreachable = page.unreachable;
            all.partial |= page.partial;
        }
        Ok(all)
    }

    /// Acts on one item of a list.
    pub async fn item(&self, method: Method, list: &str, id: &str, body: String) -> Result<Bytes> {
        self.send(method, &self.base.join(&format!("api/v1/{list}/{}", encode(id)))?, body).await
    }

    /// For a route that is no item of a list.
    pub async fn call(&self, method: Method, route: &str, body: &Value) -> Result<Bytes> {
        self.send(method, &self.base.join(&format!("api/v1/{route}"))?, body.to_string()).await
    }

    async fn send(&self, method: Method, url: &Url, body: String) -> Result<Bytes> {
        let limit = if method == Method::GET { READ_TIMEOUT } else { WRITE_TIMEOUT };
        let request = http_client().request(method, url.as_str()).timeout(limit);
        let request = self.token.iter().fold(request, |request, token| request.bearer_auth(token));
        let failed = || format!("cannot ask {}", self.base);
        let mut response = request.send_body(body).await.map_err(|error| anyhow!("{error}")).with_context(failed)?;
        let body = response.body().limit(MAX_PAGE_BYTES).await?;
        let problem = || describe(&serde_json::from_slice(&body).ok()?);
        let fault = match response.status().as_u16() {
            200 | 204 => return Ok(body),
            401 => anyhow!("it wants its admin token; set WEIR_ADMIN_TOKEN to it"),
            status => match problem().filter(|_| status != 404 || url.query().is_none()) {
                Some(detail) => bail!("{detail}"),
                None => anyhow!("it answered with HTTP status {status}; is this the admin listener?"),
            },
        };
        Err(fault.context(failed()))
    }
}

/// A problem's detail, or each of its mistakes on a line of its own.
fn describe(problem: &Value) -> Option<String> {
    let line = |mistake: &Value| {
        let rule = mistake["rule"].as_str().map(|name| format!("rule {name}, ")).unwrap_or_default();
        Some(printable(&format!("{rule}{}: {}", mistake["field"].as_str()?, mistake["fix"].as_str()?)))
    };
    let lines = Vec::from_iter(problem["mistakes"].as_array().into_iter().flatten().filter_map(line));
    if lines.is_empty() { problem["detail"].as_str().map(printable) } else { Some(lines.join("\n")) }
}
