//! From frames to frames whose audio is in another codec.

use std::{
    future::poll_fn,
    task::{Context, Poll},
};

use weir_media::{Codec, Kind, Micros, SECOND, Stamp};
use weir_protocol::{Epoch, Payload, Position};

use super::{
    audio_conversion::{AudioConversion, Converted},
    io::{ConvertError, ConverterIo, Step},
    transcoder::exact_from,
};
use crate::feed::Item;

/// Where this node joined a source that had begun without it.
struct Joined {
    epoch: Epoch,
    exact_from: Micros,
    has_audio: bool,
}

impl Joined {
    fn at(item: &Item) -> Self {
        Self { epoch: item.position.epoch, exact_from: exact_from(item.stamp.time), has_audio: false }
    }

    fn note(&mut self, item: &Item) {
        let is_audio = item.sample().is_some_and(|sample| sample.track().kind() == Kind::Audio);
        if is_audio && !std::mem::replace(&mut self.has_audio, true) {
            self.exact_from = self.exact_from.max(exact_from(item.stamp.time));
        }
    }

    fn affects(&self, epoch: Epoch, stamp: Stamp) -> bool {
        // A segment's audio may begin a little before the segment does.
        epoch == self.epoch && stamp.start < self.exact_from + SECOND / 4
    }
}

pub(super) async fn convert(io: &mut ConverterIo, wanted: Codec) -> Result<(), ConvertError> {
    let mut conversion = AudioConversion::new(&io.node, wanted);
    let mut joined = None::<Joined>;
    let mut has_begun = false;
    let mut follows_gap = false;
    // The output opens once the backlog has come out. Reading goes on meanwhile, since ffmpeg may need more to begin.
    let mut after_backlog = None::<usize>;
    loop {
        let takes_input = conversion.has_room();
        let poll = |cx: &mut Context<'_>| match conversion.poll(cx) {
            Poll::Pending if !takes_input && conversion.has_room() => Poll::Ready(None),
            Poll::Pending if after_backlog.is_some_and(|later| conversion.waiting() <= later) => Poll::Ready(None),
            polled => polled.map(Some),
        };
        let step = tokio::select! {
            biased;
            converted = poll_fn(poll) => {
                match converted {
                    Some(converted) => write(io, converted, joined.as_ref())?,
                    None if after_backlog.take_if(|later| conversion.waiting() <= *later).is_some() => io.open(),
                    None => {}
                }
                continue;
            }
            step = io.next(), if takes_input => step?,
        };
        match step {
            Step::Item(item) => {
                if let Some(needs_ffmpeg) = item.sample().and_then(|sample| conversion.needs_ffmpeg(&sample.tracks)) {
                    io.take_slot(needs_ffmpeg)?;
                }
                let is_from_start = || io.source.oldest() == Some(Position::first(item.position.epoch));
                if std::mem::take(&mut follows_gap) || !std::mem::replace(&mut has_begun, true) && !is_from_start() {
                    joined = Some(Joined::at(&item));
                }
                joined.iter_mut().for_each(|joined| joined.note(&item));
                conversion.push(item);
                after_backlog = after_backlog.map(|later| later + 1);
            }
            Step::Gap => follows_gap = true,
            Step::CaughtUp => {
                io.is_filling = false;
                after_backlog = Some(0);
            }
            Step::End => break,
        }
    }
    while let Some(converted) = poll_fn(|cx| conversion.poll_rest(cx)).await {
        write(io, converted, joined.as_ref())?;
    }
    Ok(())
}

fn write(io: &ConverterIo, converted: Converted, joined: Option<&Joined>) -> Result<(), ConvertError> {
    match converted {
        Converted::Same(item) => Ok(io.output.forward(item)?),
        Converted::New(near, stamp, sample) => {
            let mut item = io.item(near.origin, near.position, stamp, Payload::Frame(sample))?;
            item.is_provisional =
                near.is_provisional || joined.is_some_and(|joined| joined.affects(near.position.epoch, stamp));
            Ok(io.output.append(item)?)
        }
    }
}
