//! One end of a link.

use std::fs;

use anyhow::{Result, ensure};
use redirector_lab::Netns;

use crate::cores;

/// A network interface, in a namespace or beside this process.
#[derive(Clone)]
pub struct Port {
    pub netns: Option<Netns>,
    pub interface: String,
}

impl Port {
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        match &self.netns {
            Some(netns) => netns.enter(work),
            None => work(),
        }
    }

    /// Moves the kernel thread that receives on this interface.
    pub fn pin(&self, core: usize) -> Result<()> {
        let name = format!("napi/{}-", self.interface);
        let is_ours = |id: &u32| {
            fs::read_to_string(format!("/proc/{id}/comm")).is_ok_and(|comm| comm.starts_with(&name))
        };
        let ids = fs::read_dir("/proc")?.flatten();
        let ids = ids.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
        let threads: Vec<_> = ids.filter(is_ours).collect();
        ensure!(!threads.is_empty(), "{} has no NAPI thread", self.interface);
        cores::pin(threads, core)
    }
}
