//! A line of JSON for each session that ends. A thread of its own writes them, so that a slow disk stalls no actor.

use std::{
    fs::File,
    io::{Write, stdout},
    path::Path,
    sync::atomic::Ordering::Relaxed,
};

use anyhow::{Context, Result};
use parking_lot::Mutex;
use serde_json::json;
use tracing_appender::non_blocking::{NonBlocking, NonBlockingBuilder, WorkerGuard};

use super::{close_reason::CloseReason, info::SessionInfo};
use crate::clock;

/// A drain ends many sessions at once. Lines past this are dropped.
const QUEUED_LINES: usize = 65_536;

pub(super) struct AccessLog {
    node: String,
    lines: NonBlocking,
    writer: Mutex<Option<WorkerGuard>>,
}

impl AccessLog {
    pub fn open(path: &Path, node: String) -> Result<Self> {
        let builder = NonBlockingBuilder::default().buffered_lines_limit(QUEUED_LINES);
        let (lines, writer) = if path == Path::new("-") {
            builder.finish(stdout())
        } else {
            let file = File::options().create(true).append(true).open(path);
            builder.finish(file.with_context(|| format!("cannot open access_log {}", path.display()))?)
        };
        Ok(Self { node, lines, writer: Some(writer).into() })
    }

    pub fn write(&self, session: &SessionInfo, reason: &CloseReason) {
        let identity = session.identity();
        let time = |time| humantime::format_rfc3339_millis(time).to_string();
        let line = json!({
            "node": self.node,
            "face": session.face,
            "role": session.role().name(),
            "stream": session.stream(),
            "address": session.address,
            "sub": identity.and_then(|identity| identity.subject.as_ref()),
            "jti": identity.map(|identity| &identity.token_id),
            "started_at": time(session.started),
            "ended_at": time(clock::system_time()),
            "bytes": session.traffic.load(Relaxed),
            "skipped": session.skipped.load(Relaxed),
            "reason": reason.to_string(),
        });
        // The queue drops what it has no room for, and reports no error.
        let _ = self.lines.clone().write_all(format!("{line}\n").as_bytes());
    }

    /// Waits until what is queued has been written.
    pub fn close(&self) {
        self.writer.lock().take();
    }
}
