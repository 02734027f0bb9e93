//! From frames to RTP.

use std::time::Duration;

use tokio::time::{Instant, sleep_until};
use weir_media::{Kind, Micros, SECOND, Sounds, Tracks, rtp::Packetizer};
use weir_protocol::{Payload, Shape};

use super::io::{ConvertError, ConverterIo, Step};

/// A source that runs further ahead than this is joined again at its live point.
const MAX_LAG: Micros = 15 * SECOND;
/// Tracks are interleaved loosely, so a frame may be this late without being a sign of a late fragment.
const SLACK: Duration = Duration::from_millis(700);

pub(super) async fn convert(io: &mut ConverterIo, is_ladder: bool, sounds: Sounds) -> Result<(), ConvertError> {
    let mut packetizer = Packetizer::new(is_ladder, sounds);
    let mut tracks = Tracks::default();
    let mut anchor = None::<(Instant, Micros)>;
    loop {
        let item = match io.next().await? {
            Step::Item(item) => item,
            Step::End => return Ok(()),
            Step::Gap | Step::CaughtUp => {
                io.open();
                io.input.seek(tracks.first(Kind::Video).map(|track| track.id), Micros::MAX);
                anchor = None;
                continue;
            }
        };
        let Some(sample) = item.sample() else { continue };
        tracks.clone_from(&sample.tracks);
        match item.origin {
            Shape::Rtp if io.is_needless(Shape::Rtp) => return Ok(()),
            Shape::Rtp => continue,
            _ if io.is_filling => continue,
            // Fragments come in bursts, and a receiver shows each frame as it arrives.
            Shape::Fragments => {
                let now = Instant::now();
                let time = sample.frame.dts;
                let (then, first) = *anchor.get_or_insert((now, time));
                let due = then + Duration::from_micros((time - first).max(0) as u64);
                if due + SLACK < now || due > now + 2 * SLACK {
                    anchor = Some((now, time));
                } else if io.input.window().end - time > MAX_LAG {
                    io.input.seek(tracks.first(Kind::Video).map(|track| track.id), Micros::MAX);
                    anchor = None;
                } else {
                    sleep_until(due).await;
                }
            }
            Shape::Frames => {}
        }
        if let Some(why) = sounds.why_missing(&tracks).filter(|_| packetizer.carried().all().is_empty()) {
            return Err(ConvertError::Media(why));
        }
        let batches = packetizer.packetize(sample);
        io.carry(packetizer.carried())?;
        batches
            .into_iter()
            .try_for_each(|batch| io.write(item.origin, item.position, item.stamp, Payload::Rtp(batch)))?;
    }
}
