//! Adds sheets up.

use std::{collections::BTreeMap, io, ops::Range};

use weir_core::ledger::Tally;

use super::{archive::Archive, sheet::Row};

const MAX_LINES: usize = 250_000;

#[derive(Debug, thiserror::Error)]
#[error("the report would have more than {MAX_LINES} lines; ask for one stream or a shorter time")]
pub struct TooManyLines;

/// What gets a line of its own.
#[derive(Debug, Clone, Copy, Default)]
pub struct Grouping {
    pub stream: bool,
    pub face: bool,
    pub period: bool,
}

pub struct Selection {
    /// The periods that begin in it, in seconds since 1970.
    pub time: Range<u64>,
    pub stream: Option<String>,
    pub site: Option<String>,
    pub grouping: Grouping,
}

impl Selection {
    fn takes(&self, row: &Row) -> bool {
        self.stream.as_ref().is_none_or(|wanted| *wanted == row.stream)
            && (self.site.is_none() || self.site == row.site)
    }
}

/// What it is not grouped by is unset.
#[derive(Default)]
pub struct Line {
    pub stream: Option<String>,
    pub face: Option<String>,
    pub period: Option<u64>,
    pub tally: Tally,
    /// Of the most watched stream, if the line has several.
    pub peak: usize,
}

/// Also returns whether the archive has all that it once had of that time.
pub(super) fn lines(archive: &Archive, selection: &Selection) -> io::Result<(Vec<Line>, bool)> {
    let mut is_whole = !archive.has_dropped(&selection.time);
    let by = selection.grouping;
    let mut groups = BTreeMap::<_, (Tally, usize)>::new();
    for (id, _) in archive.versions().into_iter().filter(|(id, _)| selection.time.contains(&id.period)) {
        let rows = match archive.read(id) {
            Err(error) if error.kind() == io::ErrorKind::InvalidData => {
                is_whole = false;
                continue;
            }
            read => read?.map(|(_, rows)| rows).unwrap_or_default(),
        };
        for row in rows.into_iter().filter(|row| selection.takes(row)) {
            let key = (by.stream.then_some(row.stream), by.face.then_some(row.face), by.period.then_some(id.period));
            let (tally, peak) = groups.entry(key).or_default();
            *tally += row.tally;
            // A viewer may come and go between two counts.
            let least = usize::from(row.tally.viewer_millis > 0);
            *peak = (*peak).max(least).max(if by.face { row.face_peak } else { row.stream_peak });
        }
        if groups.len() > MAX_LINES {
            return Err(io::Error::other(TooManyLines));
        }
    }
    let line = |((stream, face, period), (tally, peak))| Line { stream, face, period, tally, peak };
    Ok((groups.into_iter().map(line).collect(), is_whole))
}
