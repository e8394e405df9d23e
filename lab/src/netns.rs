//! Network namespaces.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::{panic, thread};

use anyhow::{Context, Result};
use nix::sched::{CloneFlags, setns};

use crate::janitor::Janitor;
use crate::process::output;

/// A network namespace that starts with loopback alone. It is deleted with its last clone.
#[derive(Clone, Debug)]
pub struct Netns(Arc<Named>);

#[derive(Debug)]
struct Named(String);

impl Netns {
    /// `label` only helps a reader of `ip netns`; the name is unique without it.
    pub fn new(label: &str) -> Result<Self> {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        let number = COUNT.fetch_add(1, Ordering::Relaxed);
        let name = format!("{}{number}-{label}", Janitor::get()?.netns_prefix());
        output(Command::new("ip").args(["netns", "add", &name]))
            .context("cannot make a network namespace (this needs root)")?;
        let netns = Self(Arc::new(Named(name)));
        // Addresses work at once, and IPv4 settings do not depend on what the machine has.
        netns.sysctl("net.ipv6.conf.default.accept_dad", "0")?;
        netns.sysctl("net.ipv4.conf.all.rp_filter", "0")?;
        netns.sysctl("net.ipv4.conf.default.rp_filter", "0")?;
        netns.sysctl("net.ipv4.ip_forward", "0")?;
        netns.ip("link set lo up")?;
        Ok(netns)
    }

    pub fn name(&self) -> &str {
        &self.0.0
    }

    /// A command that runs inside, with a `/sys` that shows this namespace.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new("ip");
        command.args(["netns", "exec", self.name()]).arg(program);
        command
    }

    /// Runs shell commands inside, up to the first that fails, and returns what they printed.
    pub fn sh(&self, script: &str) -> Result<String> {
        output(self.command("sh").args(["-ec", script]))
    }

    /// Runs `ip` inside. The arguments are split at spaces.
    pub fn ip(&self, arguments: &str) -> Result<String> {
        output(
            Command::new("ip")
                .args(["-n", self.name()])
                .args(arguments.split_whitespace()),
        )
    }

    pub fn sysctl(&self, key: &str, value: &str) -> Result<()> {
        let path = format!("/proc/sys/{}", key.replace('.', "/"));
        self.enter(|| fs::write(&path, value).with_context(|| format!("cannot set {key}")))
    }

    /// Turns IP forwarding on, for both families.
    pub fn forward(&self) -> Result<()> {
        self.sysctl("net.ipv4.ip_forward", "1")?;
        self.sysctl("net.ipv6.conf.all.forwarding", "1")
    }

    /// Runs `work` on a thread inside. Sockets and threads that it makes stay inside for good.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        let handle = File::open(format!("/run/netns/{}", self.name()))?;
        thread::scope(|scope| {
            let inside = scope.spawn(|| {
                setns(handle, CloneFlags::CLONE_NEWNET).context("cannot enter the namespace")?;
                work()
            });
            inside
                .join()
                .unwrap_or_else(|payload| panic::resume_unwind(payload))
        })
    }
}

/// A command inside `netns`, or beside this process if there is none.
pub(crate) fn command_in(netns: Option<&Netns>, program: impl AsRef<OsStr>) -> Command {
    match netns {
        Some(netns) => netns.command(program),
        None => Command::new(program),
    }
}

impl Drop for Named {
    fn drop(&mut self) {
        let _ = Command::new("ip")
            .args(["netns", "delete", &self.0])
            .output();
    }
}
