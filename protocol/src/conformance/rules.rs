//! The rules for one media playlist, and for how it may change.

use super::{
    Breach,
    playlist::{Playlist, Segment},
};

/// Durations are written with few digits.
const ROUNDING: f64 = 0.002;

pub fn of_playlist(playlist: &Playlist) -> Vec<Breach> {
    let Some(target) = playlist.target() else {
        return vec![("a playlist has a target duration in whole seconds", "it has none".into())];
    };
    let mut breaches = Vec::new();
    let mut last = None;
    let has_dates = playlist.tag("EXT-X-PROGRAM-DATE-TIME").is_some() || playlist.tag("EXT-X-PART-INF").is_some();
    for Segment { sequence, seconds, discontinuity_sequence, has_date, is_gap, .. } in &playlist.segments {
        if seconds.round() > target {
            breaches.push(("no segment is longer than the target duration", format!("{seconds} s for {target} s")));
        }
        if *sequence >= 1 << 31 {
            breaches.push(("sequence numbers fit 31 bits", sequence.to_string()));
        }
        if !is_gap && last.replace(discontinuity_sequence) != Some(discontinuity_sequence) && has_dates && !has_date {
            breaches.push(("a date stands at the start and after each discontinuity", format!("none for {sequence}")));
        }
    }
    if playlist.tag("EXT-X-PLAYLIST-TYPE") == Some("VOD") && !playlist.is_over() {
        breaches.push(("a playlist of type VOD has its end", "it has no EXT-X-ENDLIST".into()));
    }
    if let Some(part_target) = playlist.attributes("EXT-X-PART-INF").number("PART-TARGET") {
        breaches.extend(of_server_control(playlist, target, part_target));
        breaches.extend(playlist.segments.iter().flat_map(|segment| of_parts(segment, part_target)));
    }
    breaches
}

fn of_server_control(playlist: &Playlist, target: f64, part_target: f64) -> impl Iterator<Item = Breach> {
    let control = playlist.attributes("EXT-X-SERVER-CONTROL");
    let rules = [
        ("low latency has blocking reloads", control.is_set("CAN-BLOCK-RELOAD")),
        ("players stay three parts behind", control.number("PART-HOLD-BACK") >= Some(3.0 * part_target - ROUNDING)),
        (
            "a delta keeps six target durations",
            control.number("CAN-SKIP-UNTIL").is_none_or(|kept| kept >= 6.0 * target),
        ),
    ];
    let case = playlist.tag("EXT-X-SERVER-CONTROL").unwrap_or("no EXT-X-SERVER-CONTROL").to_owned();
    rules.into_iter().filter(|(_, holds)| !holds).map(move |(rule, _)| (rule, case.clone()))
}

fn of_parts(segment: &Segment, target: f64) -> Vec<Breach> {
    let mut breaches = Vec::new();
    let mut sum = 0.0;
    for (index, part) in segment.parts.iter().enumerate() {
        let seconds = part.number("DURATION").unwrap_or(0.0);
        sum += seconds;
        // The newest part of an open segment is not its last, or the segment would be listed with it.
        let next = segment.parts.get(index + 1);
        let is_exempt = part.is_set("INDEPENDENT")
            || part.is_set("GAP")
            || next.map_or(segment.uri.is_some(), |next| next.is_set("GAP"));
        if seconds > target || seconds < 0.85 * target && !is_exempt {
            breaches.push(("a part lasts from 85% to all of the part target", format!("{seconds} s for {target} s")));
        }
    }
    if segment.uri.is_some() && !segment.parts.is_empty() && (sum - segment.seconds).abs() > 0.05 {
        breaches.push(("a segment lasts as long as its parts", format!("{} s and {sum:.3} s", segment.seconds)));
    }
    breaches
}

pub fn of_change(before: &Playlist, after: &Playlist) -> Vec<Breach> {
    let mut breaches = Vec::new();
    for tag in ["EXT-X-TARGETDURATION", "EXT-X-PART-INF"].into_iter().filter(|tag| before.tag(tag) != after.tag(tag)) {
        let [before, after] = [before, after].map(|playlist| playlist.tag(tag).unwrap_or("none"));
        breaches.push(("target durations never change", format!("{before} became {after}")));
    }
    let (Some(old), Some(new)) = (before.segments.first(), after.segments.first()) else { return breaches };
    let has_slid = new.sequence > old.sequence;
    if new.sequence < old.sequence || has_slid && before.tag("EXT-X-PLAYLIST-TYPE").is_some() {
        breaches.push(("only a live playlist changes its start, and only forwards", new.sequence.to_string()));
    }
    if has_slid && !after.is_over() && after.seconds() < 3.0 * after.target().unwrap_or(0.0) - ROUNDING {
        breaches.push(("a live playlist keeps three target durations", format!("{:.1} s", after.seconds())));
    }
    // A token or a signature in a query may change.
    let identity = |segment: &Segment| {
        let path = segment.uri.as_ref().and_then(|uri| uri.split('?').next()).map(String::from);
        Some((path?, segment.discontinuity_sequence, (segment.seconds * 100.0).round()))
    };
    for old in &before.segments {
        let new = after.segment(old.sequence).and_then(identity);
        if identity(old).zip(new).is_some_and(|(old, new)| old != new) {
            breaches.push(("a listed segment keeps its number, URI and duration", old.sequence.to_string()));
        }
    }
    breaches
}

#[cfg(test)]
mod tests {
    use super::{super::playlist::lines, *};

    const GOOD: &str = "#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXT-X-MEDIA-SEQUENCE:7\n\
        #EXT-X-SERVER-CONTROL:CAN-BLOCK-RELOAD=YES,PART-HOLD-BACK=1.5\n#EXT-X-PART-INF:PART-TARGET=0.5\n\
        #EXT-X-PROGRAM-DATE-TIME:2030-01-01T00:00:00Z\n#EXT-X-PART:DURATION=0.45,URI=\"a,0\"\n\
        #EXT-X-PART:DURATION=0.2,URI=\"a,1\"\n#EXTINF:0.65,\na\n";

    fn read(text: &str) -> Playlist {
        Playlist::read(&lines(text).unwrap_or_default())
    }

    #[test]
    fn each_breach_is_found_and_no_text_panics() {
        assert_eq!(of_playlist(&read(GOOD)), []);
        for (good, bad, rule) in [
            ("DURATION=0.45", "DURATION=0.42", "85%"),
            ("EXTINF:0.65", "EXTINF:1.6", "longer than the target"),
            ("EXTINF:0.65", "EXTINF:0.9", "as long as its parts"),
            ("BACK=1.5", "BACK=1.4", "three parts"),
            ("PROGRAM-DATE-TIME", "OTHER", "a date"),
            ("TARGETDURATION:1", "TARGETDURATION:2", "never change"),
            ("SEQUENCE:7", "SEQUENCE:6", "only forwards"),
            ("SEQUENCE:7", "SEQUENCE:8", "three target durations"),
            ("\na\n", "\nb\n", "keeps its number"),
        ] {
            let changed = read(&GOOD.replace(good, bad));
            let found = [of_playlist(&changed), of_change(&read(GOOD), &changed)].concat();
            assert!(found.iter().any(|(broken, _)| broken.contains(rule)), "{bad}: {found:?}");
        }
        let mut rng = fastrand::Rng::with_seed(3);
        for _ in 0..2000 {
            let mut text = GOOD.to_owned();
            text.insert_str(
                rng.usize(..text.len()),
                ["\"", ",", "\n", "é", "99999999999999999999", "-"][rng.usize(..6)],
            );
            drop((of_playlist(&read(&text)), of_change(&read(GOOD), &read(&text))));
        }
    }
}
