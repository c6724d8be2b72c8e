//! Reports the lines of a file of events that could not be used.

use std::path::Path;

use anyhow::ensure;
use tracing::warn;

use super::counted;
use crate::monitor::Rejection;

/// Further ones are still counted.
const LOGGED: u64 = 1000;

pub struct Rejections {
    pub file: String,
    pub count: u64,
}

impl Rejections {
    pub fn new(path: &Path) -> Self {
        Self { file: path.display().to_string(), count: 0 }
    }

    pub fn add(&mut self, line: u64, rejection: &Rejection) {
        self.count += 1;
        if self.count <= LOGGED {
            warn!("{} line {line}: rejected: {rejection}", self.file);
        }
    }

    pub fn finish(self) -> anyhow::Result<()> {
        ensure!(
            self.count == 0,
            "{}: {} rejected; the figures leave them out",
            self.file,
            counted(self.count, "line")
        );
        Ok(())
    }
}
