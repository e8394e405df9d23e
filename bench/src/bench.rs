//! What the sections share.

use std::cell::OnceCell;
use std::time::Duration;

use anyhow::Result;

use crate::options::Options;
use crate::testbed::Testbed;
use crate::workload::{Size, Workload};

pub struct Bench {
    pub options: Options,
    pub testbed: Testbed,
    workloads: [OnceCell<Workload>; 3],
}

impl Bench {
    pub fn new(options: Options) -> Result<Self> {
        Ok(Self {
            options,
            testbed: Testbed::new()?,
            workloads: Default::default(),
        })
    }

    /// Made on first use.
    pub fn workload(&self, size: Size) -> Result<&Workload> {
        let cell = &self.workloads[size as usize];
        if let Some(workload) = cell.get() {
            return Ok(workload);
        }
        let workload = self.options.workload(size)?;
        Ok(cell.get_or_init(|| workload))
    }

    /// Waits for an idle machine, for as long as freeing the largest table so far may take.
    pub fn settle(&self) -> Result<()> {
        self.settle_after(1)
    }

    /// The same, when so many servers have ended at once.
    pub fn settle_after(&self, servers: usize) -> Result<()> {
        let sizes = self
            .workloads
            .iter()
            .filter_map(|cell| Some(cell.get()?.table.routes.len()));
        let prefixes = servers * sizes.max().unwrap_or(0);
        self.testbed
            .settle(Duration::from_micros(10 * prefixes as u64))
    }
}
