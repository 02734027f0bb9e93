use std::{fs, process::Command};

use tempfile::NamedTempFile;

use crate::run;

/// A wall clock for a process, which can be set while that runs.
pub struct Clock {
    library: String,
    file: NamedTempFile,
}

impl Clock {
    /// `offset` is such as `+1d` or `-6m`.
    pub fn off_by(offset: &str) -> Self {
        let library = run(Command::new("faketime").args(["-m", "-f", "+0", "printenv", "LD_PRELOAD"])).trim().into();
        let clock = Self { library, file: NamedTempFile::new().unwrap() };
        clock.set(offset);
        clock
    }

    /// It holds within a second or two.
    pub fn set(&self, offset: &str) {
        let draft = self.file.path().with_extension("draft");
        fs::write(&draft, offset).and_then(|()| fs::rename(draft, self.file.path())).unwrap();
    }

    pub fn variables(&self) -> [(&str, &str); 5] {
        [
            ("LD_PRELOAD", &self.library),
            ("FAKETIME_TIMESTAMP_FILE", self.file.path().to_str().unwrap()),
            ("FAKETIME_CACHE_DURATION", "1"),
            ("FAKETIME_DONT_FAKE_MONOTONIC", "1"),
            ("FAKETIME_FORCE_MONOTONIC_FIX", "0"),
        ]
    }
}
