//! The coordinator's account of one publish's job: what its encoder is told, and what that has made.

use std::{sync::Arc, time::Instant};

use tokio::sync::Notify;
use weir_core::{
    channel::new_id,
    encoders::Exit,
    publish_job::{Begin, MarkEnd, Order, Report, Verdict},
};
use weir_protocol::{
    control::{Abilities, Job, Output, OutputKind, Publication, Reading, Resumption, Source},
    jobs::WorkerId,
};

const MAX_RENDITIONS: usize = 16;

/// It outlasts its channel until the end is announced.
pub(super) struct PublishJob {
    /// As it was last given out, but for its source, which is the streaming server.
    pub order: Job,
    /// Whether an encoder can read the publish as a stream of the cluster.
    is_stream: bool,
    pub run: Option<Run>,
    /// When the first run under this id began.
    began: Instant,
    may_have_output: bool,
    /// How many VOD playlists each rendition has.
    recordings: u32,
    /// Each resolution, and its stream.
    pub renditions: Vec<(String, String)>,
    /// The encoder's grace period, once the publish is over.
    pub ending: Option<u32>,
    pub changed: Arc<Notify>,
}

/// The job's latest turn on an encoder.
#[derive(Clone, Copy)]
pub(super) struct Run {
    number: u64,
    pub encoder: WorkerId,
    pub abilities: Abilities,
    pub heard_at: Instant,
    pub is_over: bool,
}

impl PublishJob {
    pub fn new(order: Job, is_stream: bool, changed: Arc<Notify>) -> Self {
        Self {
            order,
            is_stream,
            run: None,
            began: Instant::now(),
            may_have_output: false,
            recordings: 0,
            renditions: Vec::new(),
            ending: None,
            changed,
        }
    }

    /// Gives the job to an encoder, which fences every earlier run. Also returns the id that is given up, if any.
    pub fn begin(&mut self, Begin { publish, encoder, abilities }: Begin) -> (Order, Option<Publication>) {
        let given_up = self.make_way(abilities);
        let number = self.run.map_or(0, |earlier| earlier.number + 1);
        self.run = Some(Run { number, encoder, abilities, heard_at: Instant::now(), is_over: false });
        self.changed.notify_one();
        let mut job = self.order.clone();
        if self.is_stream && abilities.reads_streams {
            let (stream, takes_start) = (publish.channel.to_stream(), number == 0);
            job.source = Source::Stream(Reading { stream, publish: Some(publish.id), takes_start });
        }
        (Order { run: number, job }, given_up)
    }

    pub fn take_report(&mut self, report: &Report) -> Verdict {
        let Some(run) = self.run.as_mut().filter(|run| run.number == report.run) else { return Verdict::Fenced };
        run.heard_at = Instant::now();
        if let Some(exit) = &report.exit {
            run.is_over = true;
            self.may_have_output |= *exit == Exit::Lost;
            self.changed.notify_one();
        }
        for output in &report.outputs {
            self.note(output);
        }
        self.ending.map_or(Verdict::Live, |grace_seconds| Verdict::Ending { grace_seconds })
    }

    /// For a job that gets no further run. `None` unless its last run has recorded, and is over.
    pub fn end_mark(&self) -> Option<(WorkerId, MarkEnd)> {
        let playlist = self.order.resumption.unwrap_or_default().recording;
        let run = self.run.filter(|run| run.is_over && self.recordings > playlist)?;
        Some((run.encoder, MarkEnd { job: self.order.stream.clone(), playlist }))
    }

    /// Keeps the next run clear of an earlier one's files. Returns the id that is given up for that, if any.
    fn make_way(&mut self, encoder: Abilities) -> Option<Publication> {
        if !self.may_have_output && self.run.is_none_or(|run| run.is_over) {
            return None;
        }
        if encoder.resumes {
            // A playlist whose news was lost with the encoder must not be written over.
            let recording = self.recordings.max(self.order.resumption.map_or(0, |earlier| earlier.recording) + 1);
            self.order.resumption = Some(Resumption { seconds: self.began.elapsed().as_secs() as u32 + 1, recording });
            self.may_have_output = true;
            return None;
        }
        let earlier = self.order.stream.clone();
        let order =
            Job { stream: Publication { id: new_id(), ..earlier.clone() }, resumption: None, ..self.order.clone() };
        *self = Self { run: self.run, ..Self::new(order, self.is_stream, self.changed.clone()) };
        Some(earlier)
    }

    fn note(&mut self, output: &Output) {
        self.may_have_output = true;
        let recording =
            output.index_file.strip_suffix(".m3u8").and_then(|name| name.rsplit_once("vod-")?.1.parse::<u16>().ok());
        self.recordings = self.recordings.max(recording.map_or(0, |number| u32::from(number) + 1));
        let rendition = (output.resolution.clone(), output.index_file.clone());
        if output.kind == OutputKind::Live
            && !self.renditions.contains(&rendition)
            && self.renditions.len() < MAX_RENDITIONS
        {
            self.renditions.push(rendition);
            self.changed.notify_one();
        }
    }
}
