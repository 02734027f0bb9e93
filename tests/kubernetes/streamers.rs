//! Streamers that connect again whenever they are cut off, as OBS does.

use std::{
    path::Path,
    thread::sleep,
    time::{Duration, Instant},
};

use weir_testkit::*;

use super::show::Show;

/// One connection. Between the end of one and the start of the next, the streamer is reconnecting.
pub struct Connection {
    pub dialed: Instant,
    /// The error is ffmpeg's.
    pub accepted: Result<Instant, String>,
}

/// Returns once the publish is accepted or refused.
pub fn publish(source: &Path, from_second: u64, url: &str) -> Result<Process, String> {
    let mut command = ffmpeg::command();
    command.args(["-progress", "-", "-stats_period", "0.05", "-re", "-ss", &from_second.to_string(), "-i"]).arg(source);
    let format = if url.starts_with("srt:") { "mpegts" } else { "flv" };
    let mut process = Process::spawn(command.args(["-c", "copy", "-f", format, url]));
    let is_sending = |process: &Process| process.output().contains("progress=continue");
    eventually("an answer to the publish", || is_sending(&process) || !process.is_running());
    if is_sending(&process) { Ok(process) } else { Err(process.output()) }
}

/// Each connection goes on with later pictures, so that none is sent twice.
pub fn stream(show: &Show, url: &str) -> Vec<Connection> {
    let mut connections = Vec::new();
    let mut from_second = 0;
    while show.is_on() {
        let dialed = Instant::now();
        let published = publish(&show.source, from_second, url);
        let accepted = Instant::now();
        connections.push(Connection { dialed, accepted: published.as_ref().map(|_| accepted).map_err(Clone::clone) });
        let Ok(mut process) = published else { continue };
        while show.is_on() && process.is_running() {
            sleep(Duration::from_millis(20));
        }
        from_second += accepted.elapsed().as_secs() + 3;
        // The last connection is open for a moment more, so that no viewer sees it end.
        if process.is_running() {
            sleep(seconds(2));
            process.signal(Signal::INT);
            process.exit_within(PATIENCE);
        }
    }
    connections
}

/// Streamers who go live one after another, each for a moment and on a channel of their own.
pub fn newcomers(show: &Show) -> Vec<Connection> {
    let visit = |number| {
        sleep(seconds(1));
        let url = show.doors.rtmp_url(&format!("new-{number}"));
        let dialed = Instant::now();
        Connection { dialed, accepted: publish(&show.source, 0, &url).map(|_| Instant::now()) }
    };
    (0..).take_while(|_| show.is_on()).map(visit).collect()
}
