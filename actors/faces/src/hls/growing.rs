//! Sends a CMAF segment part by part while it is being made, as low-latency DASH wants it.

use std::{io, sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::{sync::watch, time::timeout};
use weir_core::{grant::PlayGrant, http::Body};
use weir_protocol::{
    encryption::KeyId,
    hls::{DatedName, FileName},
};

use super::{
    encrypted::Encrypted,
    listing::{Listing, Subject},
};

/// The body breaks off if the segment is cut short, or gets no part for `patience`, so that no cache keeps it.
pub(super) fn body(
    listing: watch::Receiver<Listing>,
    sequence: u64,
    patience: Duration,
    key: Option<(Arc<Encrypted>, PlayGrant, KeyId)>,
) -> Body {
    let next = move |(mut listing, index): (watch::Receiver<Listing>, usize)| async move {
        loop {
            let part = part_of(&listing.borrow_and_update(), sequence, index);
            if let Some(part) = part {
                return io::Result::Ok(part?.map(|part| (part, (listing, index + 1))));
            }
            timeout(patience, listing.changed()).await?.map_err(io::Error::other)?;
        }
    };
    let key = Arc::new(key);
    let encrypt = move |(subject, data): (Subject, Bytes)| {
        let key = key.clone();
        async move {
            let Some((encrypted, grant, id)) = &*key else { return Ok(data) };
            let body = encrypted.shared(grant, *id, &subject, &data).await;
            body.map(|body| body.data.clone()).map_err(|problem| io::Error::other(problem.to_string()))
        }
    };
    Body::Growing(stream::try_unfold((listing, 0), next).and_then(encrypt).boxed_local())
}

/// `None` while it may still come, and `Ok(None)` after the last.
fn part_of(listing: &Listing, sequence: u64, index: usize) -> Option<io::Result<Option<(Subject, Bytes)>>> {
    let mut all = listing.entries[listing.stored()..].iter().zip(&listing.files).rev();
    let Some((entry, files)) = all.find(|(entry, _)| entry.sequence == sequence) else {
        return Some(Err(io::ErrorKind::NotFound.into()));
    };
    match (files.parts.get(index), &files.segment) {
        (Some((name, data)), _) => Some(Ok(Some((Subject::of(*name, entry), data.clone())))),
        (None, Some((FileName::Dated(_, DatedName { cut_short: None, .. }), _))) => Some(Ok(None)),
        (None, None) if listing.failure.is_none() => None,
        _ => Some(Err(io::ErrorKind::UnexpectedEof.into())),
    }
}
