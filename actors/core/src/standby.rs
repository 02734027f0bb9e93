//! Keeps a publisher off its stream while a backup is on air, until it has sent steadily for a while.

use std::time::{Duration, Instant};

use weir_protocol::{Payload, StreamId, ownership::Eviction};

use crate::stream::{Holder, Streams};

/// How often it is checked that the backup is still on air.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Standby {
    /// It had the stream, and lost it.
    was_displaced: bool,
    /// Since when media has come without a break, and when more is due.
    run: Option<(Instant, Instant)>,
    checked: Option<(Instant, Holder)>,
}

impl Standby {
    /// `None` if the stream has no backup, so that it must be another publisher that took it.
    pub fn after_displacement(streams: &Streams, id: &StreamId) -> Option<Self> {
        streams.node().rules.policy(id).has_backup().then(|| Self { was_displaced: true, ..Self::default() })
    }

    /// Whether to take the stream now, with what is left of `payloads`.
    pub async fn is_over(
        &mut self,
        streams: &Streams,
        id: &StreamId,
        payloads: &mut Vec<Payload>,
    ) -> Result<bool, Eviction> {
        let node = streams.node();
        let now = Instant::now();
        let is_first = self.run.is_none() && !self.was_displaced;
        let unbroken = self.run.filter(|(_, due)| now < *due + node.settings.backup_silence.0);
        let since = unbroken.map_or(now, |(since, _)| since);
        self.run = Some((since, now + payloads.last().map_or(Duration::ZERO, Payload::fragment_duration)));
        let holder = match self.checked.filter(|(at, _)| now < *at + CHECK_INTERVAL) {
            Some((_, holder)) => holder,
            None if !node.rules.policy(id).has_backup() => Holder::Nobody,
            None => self.checked.insert((now, streams.holder(id).await)).1,
        };
        match holder {
            Holder::Publisher if self.was_displaced => return Err(Eviction::Replaced),
            Holder::Backup if now < since + node.settings.backup_steady => payloads.clear(),
            _ if is_first => {}
            // A WebRTC publisher sends a keyframe when its viewers ask for one, and they begin there.
            _ => {
                let entry = payloads.iter().position(|payload| payload.sample().is_none_or(|sample| sample.is_entry()));
                payloads.drain(..entry.unwrap_or(payloads.len()));
            }
        }
        Ok(!payloads.is_empty())
    }
}
