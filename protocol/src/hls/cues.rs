//! Ad cues in a media playlist: as RFC 8216's date ranges, and as the tags that ad servers read.

use std::fmt::{self, Write};

use weir_media::{
    MILLISECOND, Micros, SECOND,
    timed::{Cue, Mark, Marks},
};

use super::{Entry, date_time};

fn seconds(time: Micros) -> String {
    format!("{:.3}", time.max(0) as f64 / SECOND as f64)
}

/// A range is dated as segments are, so that it begins with its own.
fn start(cue: &Cue) -> Micros {
    cue.date - cue.lead
}

fn range(text: &mut String, cue: &Cue) -> fmt::Result {
    let (id, millis, date) = (cue.id, cue.date / MILLISECOND, date_time(start(cue)));
    write!(text, "#EXT-X-DATERANGE:ID=\"{id}-{millis}\",START-DATE=\"{date}\"")
}

fn section(text: &mut String, name: &str, cue: &Cue) -> fmt::Result {
    write!(text, ",SCTE35-{name}=0x")?;
    cue.bytes().iter().try_for_each(|byte| write!(text, "{byte:02X}"))
}

/// A playlist that begins inside a break tells of its start too.
pub(super) fn write_ranges(text: &mut String, entry: &Entry, is_first: bool) -> fmt::Result {
    let Some(Marks { date, marks }) = &entry.marks else { return Ok(()) };
    for mark in marks {
        match mark {
            Mark::During(_) if !is_first => continue,
            Mark::Out(cue) | Mark::During(cue) | Mark::Signal(cue) => {
                range(text, cue)?;
                cue.duration.iter().try_for_each(|planned| write!(text, ",PLANNED-DURATION={}", seconds(*planned)))?;
                section(text, if matches!(mark, Mark::Signal(_)) { "CMD" } else { "OUT" }, cue)?;
            }
            Mark::In { out, cue } => {
                let Some(first) = out.as_ref().or(cue.as_ref()) else { continue };
                range(text, first)?;
                if let Some(out) = out {
                    let lasted = out.duration.unwrap_or(Micros::MAX).min(date - start(out));
                    write!(text, ",DURATION={}", seconds(cue.as_ref().map_or(lasted, |cue| cue.date - out.date)))?;
                }
                cue.iter().try_for_each(|cue| section(text, "IN", cue))?;
            }
        }
        text.push('\n');
    }
    Ok(())
}

pub(super) fn write_break(text: &mut String, entry: &Entry, before: Option<&Entry>) -> fmt::Result {
    let Some(Marks { date, marks }) = &entry.marks else {
        // The source has been replaced by one that does not know of the break.
        let was_open = before.and_then(|before| before.marks.as_ref()?.open_break()).is_some() && !entry.is_gap;
        return text.write_str(if was_open { "#EXT-X-CUE-IN\n" } else { "" });
    };
    for mark in marks {
        let planned =
            |name, cue: &Cue| cue.duration.map(|time| format!("{name}={}", seconds(time))).unwrap_or_default();
        match mark {
            Mark::Out(cue) => writeln!(text, "#EXT-X-CUE-OUT{}", planned(":DURATION", cue))?,
            Mark::During(cue) => {
                let elapsed = seconds(date - start(cue));
                writeln!(text, "#EXT-X-CUE-OUT-CONT:ElapsedTime={elapsed}{}", planned(",Duration", cue))?
            }
            Mark::In { .. } => text.push_str("#EXT-X-CUE-IN\n"),
            Mark::Signal(_) => {}
        }
    }
    Ok(())
}
