//! What all feeds of a node share.

use std::{sync::Arc, time::Duration};

use weir_config::Settings;

use super::{
    load::Load,
    memory_file::{FileRange, MemoryFile},
};
use crate::budget::{Budget, Charge};

#[derive(Clone)]
pub(crate) struct Storage {
    pub budget: Arc<Budget>,
    pub memory_file: Option<Arc<MemoryFile>>,
    /// Buffered items that a new viewer gets first.
    pub initial: usize,
    pub window: Duration,
    pub load: Arc<Load>,
}

impl Storage {
    pub fn new(settings: &Settings) -> Self {
        Self {
            budget: Budget::new(settings.memory_budget.0),
            memory_file: MemoryFile::open(),
            initial: settings.fragments_buffer,
            window: settings.live_window,
            load: Load { fixed: settings.live_batch, ..Load::default() }.into(),
        }
    }

    /// `None` if there is no memory file, or no memory to spare.
    pub fn copy_for_sendfile(&self, parts: [&[u8]; 2]) -> Option<FileRange> {
        let bytes = parts.iter().map(|part| part.len()).sum();
        let file = self.memory_file.as_ref().filter(|_| self.budget.can_spare(bytes))?;
        file.store(parts, Charge::new(&self.budget, bytes).ok()?).ok()
    }
}
