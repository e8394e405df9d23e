//! Pinning threads, and seeing how busy the cores are.

use std::fs;

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

/// The cores that this process may use.
pub fn available() -> Result<Vec<usize>> {
    let set = sched_getaffinity(Pid::this())?;
    Ok((0..CpuSet::count())
        .filter(|&core| set.is_set(core) == Ok(true))
        .collect())
}

pub fn pin(threads: impl IntoIterator<Item = u32>, core: usize) -> Result<()> {
    let mut set = CpuSet::new();
    set.set(core)?;
    for thread in threads {
        match sched_setaffinity(Pid::from_raw(thread.cast_signed()), &set) {
            Ok(()) | Err(Errno::ESRCH) => {}
            Err(error) => return Err(error).with_context(|| format!("cannot pin thread {thread}")),
        }
    }
    Ok(())
}

/// A core's clock ticks so far.
pub struct Usage {
    core: usize,
    idle: u64,
    total: u64,
}

impl Usage {
    pub fn now(core: usize) -> Result<Self> {
        let (stat, name) = (fs::read_to_string("/proc/stat")?, format!("cpu{core} "));
        let line = stat.lines().find_map(|line| line.strip_prefix(&name));
        let ticks = line
            .context("no such core")?
            .split(' ')
            .take(8)
            .map(str::parse);
        let ticks = ticks.collect::<Result<Vec<u64>, _>>()?;
        Ok(Self {
            core,
            idle: ticks.iter().skip(3).take(2).sum(),
            total: ticks.iter().sum(),
        })
    }

    /// The share of the time since then in which the core was busy.
    pub fn busy_since(&self) -> Result<f64> {
        let now = Self::now(self.core)?;
        let total = now.total.saturating_sub(self.total).max(1);
        Ok(1.0 - now.idle.saturating_sub(self.idle) as f64 / total as f64)
    }
}
