//! From frames to MPEG-TS fragments.

use weir_media::ts::{Segment, Segmenter};
use weir_protocol::{Epoch, Payload, Position, Shape, fragments::Fragment};

use super::io::{ConvertError, ConverterIo, Step};

pub(super) async fn convert(io: &mut ConverterIo) -> Result<(), ConvertError> {
    let mut segmenter = Segmenter::default();
    let mut source = None;
    // The last segment whose audio may differ from that on other nodes.
    let mut provisional = None;
    loop {
        match io.next().await? {
            Step::Item(item) => {
                let current = Some((item.position.epoch, item.origin));
                if source != current {
                    write(
                        &mut std::mem::take(&mut segmenter),
                        true,
                        std::mem::replace(&mut source, current),
                        provisional,
                        io,
                    )?;
                }
                if item.is_provisional {
                    provisional = provisional.max(Some(Position { seq: item.stamp.segment, ..item.position }));
                }
                match item.sample() {
                    Some(sample) if item.origin != Shape::Fragments => segmenter.push(sample, item.stamp),
                    _ if io.is_needless(Shape::Fragments) => return Ok(()),
                    _ => continue,
                }
                io.carry(segmenter.carried())?;
                write(&mut segmenter, false, source, provisional, io)?;
            }
            Step::Gap => segmenter = Segmenter::default(),
            Step::CaughtUp => {
                io.open();
                io.carry(segmenter.carried())?;
            }
            Step::End => return write(&mut segmenter, true, source, provisional, io),
        }
    }
}

fn write(
    segmenter: &mut Segmenter,
    is_over: bool,
    source: Option<(Epoch, Shape)>,
    provisional: Option<Position>,
    io: &ConverterIo,
) -> Result<(), ConvertError> {
    while let (Some((Segment { duration, data }, stamp)), Some((epoch, origin))) = (segmenter.pop(is_over), source) {
        let position = Position { epoch, seq: stamp.segment };
        if Some(position) <= provisional {
            continue;
        }
        let fragment = Fragment { duration, data };
        let mut item = io.item(origin, position, stamp, Payload::Fragment(fragment))?;
        item.is_last = segmenter.is_empty();
        item.marks = segmenter.marks().cloned().map(Box::new);
        io.output.append(item)?;
    }
    Ok(())
}
