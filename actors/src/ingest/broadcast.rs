//! What a channel's publisher does, whichever way its media comes in.

use std::{future::poll_fn, pin::Pin, time::Duration};

use tokio::time::{Instant, Sleep, sleep};
use weir_media::TrackAssembler;
use weir_protocol::{auth::Denied, control::Name};

use super::{Desk, desk::Admission};
use crate::{
    attendance::Attendance, budget::Charge, parting::Parting, sessions::SessionRole, socket::SocketError,
    stream::Publisher,
};

/// After this long without media, another publisher may take the channel.
const IDLE: Duration = Duration::from_secs(3);
const SILENT: Duration = Duration::from_secs(60);

pub(super) struct Broadcast {
    publisher: Publisher,
    admission: Admission,
    /// Pays for the frame that is being received.
    charge: Charge,
    heard: Instant,
    is_idle: bool,
    timer: Pin<Box<Sleep>>,
}

impl Broadcast {
    pub async fn begin(attendance: &mut Attendance, desk: &Desk, channel: &str, key: &str) -> Result<Self, Parting> {
        let name = |text: &str| text.parse::<Name>().map_err(|error| Parting::Refused(error.to_string()));
        let channel = name(channel)?;
        let key = name(key)?;
        let node = attendance.node.clone();
        if !node.settings.publish {
            return Err(Parting::Denied(Denied::PublishingOff));
        }
        attendance.card.set_purpose(SessionRole::Publisher, &channel.to_stream());
        let admission = desk.admit(channel, key, attendance.card.address).await.map_err(Parting::Refused)?;
        let charge = Charge::empty(&node.storage.budget);
        let publisher = node.publish(admission.stream.publish_grant()).await?;
        admission.on_air.send_replace(true);
        Ok(Self { publisher, admission, charge, heard: Instant::now(), is_idle: false, timer: Box::pin(sleep(IDLE)) })
    }

    /// Returns when the publish must end. Safe to cancel.
    pub async fn interrupted(&mut self, attendance: &mut Attendance) -> Parting {
        loop {
            tokio::select! {
                biased;
                why = attendance.dismissed() => return why,
                order = &mut self.admission.killed => return order.map_or(Parting::Restarting, Parting::Killed),
                eviction = poll_fn(|cx| self.publisher.poll_evicted(cx)) => return eviction.into(),
                () = &mut self.timer => {}
            }
            let silence = self.heard.elapsed();
            if silence >= SILENT {
                return SocketError::Silent.into();
            }
            if silence >= IDLE && !std::mem::replace(&mut self.is_idle, true) {
                self.admission.report_silence(true);
            }
            self.timer.as_mut().reset(if self.is_idle { Instant::now() } else { self.heard } + IDLE);
        }
    }

    /// Publishes what has been read. `held` is what waits for the rest of its frame.
    pub fn pass_on(
        &mut self,
        attendance: &Attendance,
        assembler: &mut TrackAssembler,
        held: usize,
    ) -> Result<(), Parting> {
        self.charge.resize(held)?;
        self.heard = Instant::now();
        if std::mem::take(&mut self.is_idle) {
            self.admission.report_silence(false);
        }
        attendance.publish(assembler, &mut self.publisher)
    }

    pub fn end(self, attendance: &Attendance, assembler: TrackAssembler, why: &Parting) {
        attendance.let_go(self.publisher, assembler, why);
    }
}
