//! A viewer of low-latency DASH, which asks as dash.js does: for the manifest each second, and for each track's
//! segments while they are made.

use std::{cell::RefCell, rc::Rc, time::Duration};

use anyhow::{Context, Result, anyhow, ensure};
use awc::{Client, ClientResponse, Connector};
use bytes::{Buf, Bytes, BytesMut};
use futures_util::{Stream, StreamExt, stream, stream::LocalBoxStream};
use tokio::time::sleep;
use url::Url;

use super::REQUEST_TIMEOUT;

const RELOAD: Duration = Duration::from_secs(1);

/// With a connection of its own.
fn client() -> Client {
    let connector = Connector::new().conn_lifetime(10 * REQUEST_TIMEOUT).timeout(REQUEST_TIMEOUT);
    Client::builder().connector(connector).timeout(REQUEST_TIMEOUT).finish()
}

async fn get(client: &Client, url: &Url) -> Result<ClientResponse> {
    let response = client.get(url.as_str()).send().await.map_err(|error| anyhow!("{error}"))?;
    ensure!(response.status().is_success(), "the server answered with status {}", response.status());
    Ok(response)
}

async fn manifest(client: &Client, url: &Url) -> Result<String> {
    Ok(String::from_utf8(get(client, url).await?.body().await?.into())?)
}

fn between<'a>(text: &'a str, start: &str, end: char) -> Option<&'a str> {
    text.split_once(start)?.1.split(end).next()
}

/// The template of each track in the last period, and the start and the duration of each of its segments.
fn tracks_in(manifest: &str) -> impl Iterator<Item = (&str, Vec<(u64, u64)>)> {
    let run = |element: &str| {
        let number = |name| between(element.split('>').next()?, name, '"')?.parse::<u64>().ok();
        let (start, duration) = (number("t=\"")?, number(" d=\"")?);
        Some((0..=number(" r=\"").unwrap_or(0)).map(move |index| (start + index * duration, duration)))
    };
    let period = manifest.rsplit("<Period ").next().unwrap_or_default();
    period.split("<SegmentTemplate ").skip(1).filter_map(move |track| {
        Some((between(track, " media=\"", '"')?, track.split("<S ").skip(1).filter_map(run).flatten().collect()))
    })
}

/// Yields whole boxes of every track, from the newest segment on. The manifest's reloads yield nothing.
pub(super) async fn open(url: Url) -> Result<impl Stream<Item = Result<Bytes>>> {
    let lister = client();
    let text = manifest(&lister, &url).await?;
    let url =
        between(&text, "<Location>", '<').map_or(Ok(url.clone()), |next| url.join(&next.replace("&amp;", "&")))?;
    let count = tracks_in(&text).count();
    let latest = Rc::new(RefCell::new(text));
    let track = |place| Track {
        client: client(),
        url: url.clone(),
        manifest: latest.clone(),
        place,
        last: None,
        body: None,
        read: BytesMut::new(),
    };
    let follow =
        |track: Track| stream::unfold(track, async |mut track| Some((track.next_box().await, track))).boxed_local();
    let mut streams: Vec<LocalBoxStream<'_, _>> = (0..count).map(track).map(follow).collect();
    let reloads = stream::try_unfold((lister, url, latest), async |(lister, url, latest)| {
        sleep(RELOAD).await;
        latest.replace(manifest(&lister, &url).await?);
        Ok(Some((Bytes::new(), (lister, url, latest))))
    });
    streams.push(reloads.boxed_local());
    Ok(stream::select_all(streams))
}

struct Track {
    client: Client,
    url: Url,
    manifest: Rc<RefCell<String>>,
    place: usize,
    /// The start and the duration of the segment that was asked for last.
    last: Option<(u64, u64)>,
    body: Option<ClientResponse>,
    read: BytesMut,
}

impl Track {
    async fn next_box(&mut self) -> Result<Bytes> {
        loop {
            if let Some(size) =
                (&self.read[..]).try_get_u32().ok().filter(|size| (8..=self.read.len()).contains(&(*size as usize)))
            {
                return Ok(self.read.split_to(size as usize).freeze());
            }
            match &mut self.body {
                Some(body) => match body.next().await {
                    Some(chunk) => self.read.extend_from_slice(&chunk?),
                    None => self.body = None,
                },
                None => {
                    let url = self.next_segment().context("the manifest lists no segment")?;
                    self.body = Some(get(&self.client, &url).await?);
                }
            }
        }
    }

    /// One that the manifest does not list yet is taken to be like the last.
    fn next_segment(&mut self) -> Option<Url> {
        let manifest = self.manifest.borrow();
        let (template, segments) = tracks_in(&manifest).nth(self.place)?;
        let next = match self.last {
            Some((start, duration)) => segments
                .into_iter()
                .find(|(own, _)| *own > start + duration / 2)
                .unwrap_or((start + duration, duration)),
            None => *segments.last()?,
        };
        self.last = Some(next);
        self.url.join(&template.replace("$Time$", &next.0.to_string())).ok()
    }
}
