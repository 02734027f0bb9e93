//! Reads a live stream: joins it, and follows it through takeovers.

use std::{
    cmp::Ordering,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use weir_protocol::ownership::Ending;

use super::{
    event::Event,
    lag::Lag,
    on_demand::join,
    options::SubscribeOptions,
    publish::PublishFilter,
    track_filter::{TrackFilter, Verdict},
};
use crate::{
    context::NodeContext,
    convert::View,
    feed::{Counted, Item, Next, Pace, Reader, SourceInfo},
    grant::PlayGrant,
    session::CloseReason,
    socket::SocketError,
    stream::{JoinOptions, Joined, Referral, Streams},
};

pub(super) struct LiveReader {
    pub view: View,
    pub source: SourceInfo,
    /// An item that comes before the view's next.
    pub held: Option<Arc<Item>>,
    /// Unset for a node or a job, which takes all that the feed still has.
    pub lag: Option<Lag>,
    is_node: bool,
    only_source: bool,
    filter: Option<Box<TrackFilter>>,
    publish: Option<Box<PublishFilter>>,
    _counted: Option<Counted>,
}

impl LiveReader {
    pub async fn open(
        node: &Arc<NodeContext>,
        streams: &Streams,
        grant: &PlayGrant,
        options: SubscribeOptions,
    ) -> Result<Self, CloseReason> {
        let SubscribeOptions { mut start, only_source, edge, zero_copy, .. } = options;
        let mut publish = grant.publish.clone();
        if let Some(publish) = &mut publish {
            publish.await_start().await?;
        }
        let relay = options.relay.filter(|_| grant.is_peer);
        let is_node = relay.is_some() || edge.is_some();
        let pace = match options {
            _ if is_node => Pace::Prompt,
            SubscribeOptions { track_filter: Some(_), .. } => Pace::Forward,
            SubscribeOptions { takes_batches: true, .. } => Pace::Batched,
            _ => Pace::Prompt,
        };
        let own = if grant.is_audience { Reader::Viewer { zero_copy, pace } } else { Reader::Job(pace) };
        let reader = relay.map_or(own, Reader::Relay);
        start.window |= is_node;
        let (cursor, source) =
            match join(streams, &grant.stream, JoinOptions { reader, start, only_source, edge }).await {
                Joined::Watching(cursor, source) => (cursor, source),
                Joined::Ended(ending) => return Err(ending.into()),
                Joined::Referred(referral) => return Err(CloseReason::Referred(referral)),
            };
        let view = View::new(node.clone(), cursor, (!is_node).then_some(options.form), reader, start);
        let _counted = (pace != Pace::Prompt).then(|| node.storage.load.batched_readers.join());
        let publish = publish.map(|publish| PublishFilter::new(*publish, source.epoch).into());
        let filter =
            options.track_filter.map(|why_unsupported| Box::new(TrackFilter::new(why_unsupported, options.sounds)));
        Ok(Self { view, source, held: None, lag: None, is_node, only_source, filter, publish, _counted })
    }

    /// From now on, the reader skips to live when it is this far behind.
    pub fn limit_lag(&mut self, limit: Duration) {
        let is_encoder = matches!(self.publish.as_deref(), Some(PublishFilter::OfKey { .. }));
        self.lag = (!self.is_node && !is_encoder).then(|| Lag::new(limit));
    }

    /// `is_sending` tells that the socket has not taken all that it was given. No item comes then.
    pub fn poll(&mut self, cx: &mut Context<'_>, is_sending: bool) -> Poll<Result<Event, CloseReason>> {
        let is_over = self.publish.as_mut().is_some_and(|publish| publish.poll_over(cx));
        self.lag.iter_mut().for_each(|lag| lag.note_socket(is_sending));
        loop {
            let next = match self.held.take_if(|_| !is_sending) {
                Some(item) => Next::Item(item),
                None => match self.view.poll(cx, is_sending) {
                    Poll::Ready(next) => self.skip_if_late(next),
                    Poll::Pending if is_over && !is_sending => Next::Ended(Ending::Over),
                    Poll::Pending => {
                        self.lag.iter_mut().filter(|_| !is_sending).for_each(Lag::reset);
                        return Poll::Pending;
                    }
                },
            };
            return Poll::Ready(match next {
                Next::Item(item) => match self.select(item)? {
                    Some(event) => Ok(event),
                    None => continue,
                },
                Next::Skipped(count) => {
                    self.filter.iter_mut().for_each(|filter| filter.resync());
                    Ok(Event::Gap(count))
                }
                Next::SourceChanged(source) => self.follow(source),
                Next::Notes(notes) => Ok(Event::Notes(notes)),
                Next::Shed => Err(SocketError::Stalled.into()),
                Next::Ended(ending) => Err(ending.into()),
                Next::Failed(reason) => Err(CloseReason::Unplayable(reason)),
            });
        }
    }

    fn skip_if_late(&mut self, next: Next) -> Next {
        let (Next::Item(item), Some(lag)) = (&next, &mut self.lag) else { return next };
        if !lag.is_too_far(item.span().0) {
            return next;
        }
        lag.reset();
        match self.view.go_live() {
            Some(passed) => Next::Skipped(passed + 1),
            None => next,
        }
    }

    /// `None` if the item is not for this viewer.
    fn select(&mut self, item: Arc<Item>) -> Result<Option<Event>, CloseReason> {
        match self.publish.as_mut().map(|publish| publish.place(item.position.epoch, self.view.feed())) {
            Some(Ordering::Less) => return Ok(None),
            Some(Ordering::Greater) => return Err(Ending::Over.into()),
            Some(Ordering::Equal) | None => {}
        }
        let (Some(filter), Some(sample)) = (&mut self.filter, item.sample()) else {
            return Ok(Some(Event::Item(item)));
        };
        Ok(match filter.offer(sample)? {
            Verdict::Pass => Some(Event::Item(item)),
            Verdict::Drop => None,
            Verdict::SeekToKeyframe(track, time) => {
                self.view.seek(track, time);
                None
            }
            Verdict::Announce(tracks) => {
                let time = sample.frame.dts;
                self.view.note_left_out(tracks.clone());
                self.held = Some(item);
                Some(Event::Tracks(tracks, time))
            }
        })
    }

    fn follow(&mut self, source: SourceInfo) -> Result<Event, CloseReason> {
        self.source = source;
        match (self.view.reader, self.source.epoch) {
            (Reader::Viewer { .. }, _) if self.only_source && !self.source.is_source => Err(Ending::Unreachable.into()),
            // Each source has a tree of its own.
            (Reader::Relay(request), Some(epoch)) if epoch > request.epoch => {
                Err(CloseReason::Referred(Referral::Source(epoch)))
            }
            _ => Ok(Event::SourceChanged),
        }
    }
}
