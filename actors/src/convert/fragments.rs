//! From frames to MPEG-TS fragments.

use weir_media::ts::{Segment, Segmenter};
use weir_protocol::{Epoch, Payload, Position, Shape, fragments::Fragment};

use super::{Fault, Line, Step};

pub(super) async fn convert(line: &mut Line) -> Result<(), Fault> {
    let mut segmenter = Segmenter::default();
    let mut source = None;
    loop {
        match line.next().await? {
            Step::Item(item) => {
                let current = Some((item.position.epoch, item.origin));
                if source != current {
                    write(&mut std::mem::take(&mut segmenter), true, std::mem::replace(&mut source, current), line)?;
                }
                match item.sample() {
                    Some(sample) if item.origin != Shape::Fragments => segmenter.push(sample, item.stamp),
                    _ if line.is_needless(Shape::Fragments) => return Ok(()),
                    _ => continue,
                }
                line.carry(segmenter.carried())?;
                write(&mut segmenter, false, source, line)?;
            }
            Step::Gap => segmenter = Segmenter::default(),
            Step::CaughtUp => {
                line.open();
                line.carry(segmenter.carried())?;
            }
            Step::End => return write(&mut segmenter, true, source, line),
        }
    }
}

fn write(segmenter: &mut Segmenter, is_over: bool, source: Option<(Epoch, Shape)>, line: &Line) -> Result<(), Fault> {
    while let (Some((Segment { duration, data }, stamp)), Some((epoch, origin))) = (segmenter.pop(is_over), source) {
        let position = Position { epoch, seq: stamp.segment };
        let fragment = Fragment { duration, data };
        line.output.append(origin, position, stamp, Payload::Fragment(fragment), segmenter.is_empty())?;
    }
    Ok(())
}
