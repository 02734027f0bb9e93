//! What a player asks of a low-latency playlist, and when it can be answered.

use super::playlist::Entry;

/// How far ahead of the playlist a player may ask.
const SEGMENTS_AHEAD: u64 = 2;
const SECONDS_AHEAD: f64 = 3.0;

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum BadDirective {
    #[error("{0} must be a whole number")]
    NotANumber(&'static str),
    #[error("_HLS_part needs _HLS_msn")]
    PartAlone,
    #[error("_HLS_skip must be YES or v2")]
    Skip,
    #[error("_HLS_msn is more than two segments ahead of the playlist")]
    SegmentTooFar,
    #[error("_HLS_part is more than three seconds ahead of the playlist")]
    PartTooFar,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Directives {
    /// The segment, and the part of it, that the playlist must list.
    pub wanted: Option<(u64, Option<u64>)>,
    pub is_delta: bool,
}

impl Directives {
    pub fn parse(query: &str) -> Result<Self, BadDirective> {
        let value = |name: &str| query.split('&').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='));
        let number = |name| value(name).map(str::parse).transpose().map_err(|_| BadDirective::NotANumber(name));
        let wanted = match (number("_HLS_msn")?, number("_HLS_part")?) {
            (None, Some(_)) => return Err(BadDirective::PartAlone),
            (sequence, part) => sequence.map(|sequence| (sequence, part)),
        };
        match value("_HLS_skip") {
            None | Some("NO") => Ok(Self { wanted, is_delta: false }),
            Some("YES" | "v2") => Ok(Self { wanted, is_delta: true }),
            Some(_) => Err(BadDirective::Skip),
        }
    }

    /// Whether a playlist that ends with `last` answers the request.
    pub fn are_met(self, last: &Entry, part_seconds: f64) -> Result<bool, BadDirective> {
        let Some((sequence, part)) = self.wanted.filter(|(sequence, _)| *sequence >= last.sequence) else {
            return Ok(true);
        };
        let is_last = sequence == last.sequence;
        let listed = if is_last { last.parts.len() as u64 } else { 0 };
        match part {
            _ if sequence - last.sequence > SEGMENTS_AHEAD => Err(BadDirective::SegmentTooFar),
            None => Ok(is_last && !last.is_open()),
            Some(part) if part < listed => Ok(true),
            // It stands for the first part of the next segment.
            Some(_) if is_last && !last.is_open() => Ok(false),
            Some(part) if (part - listed) as f64 >= SECONDS_AHEAD / part_seconds.min(1.0) => {
                Err(BadDirective::PartTooFar)
            }
            Some(_) => Ok(false),
        }
    }
}
