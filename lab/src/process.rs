//! Child processes that cannot outlive their test.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::{Signal, kill, killpg};
use nix::unistd::Pid;
use tempfile::NamedTempFile;

use crate::janitor::Janitor;
use crate::wait::{PATIENCE, wait_for, wait_until, wait_within};

const TAIL_LINES: usize = 40;

static QUIET: AtomicBool = AtomicBool::new(false);

/// A dropped [`Process`] prints the end of its log, which the test runner shows only if the test
/// fails. Programs that are not tests turn that off with this.
pub fn keep_logs_quiet() {
    QUIET.store(true, Ordering::Relaxed);
}

/// Runs a command to its end and returns what it printed. Failure is an error, with its output.
pub fn output(command: &mut Command) -> Result<String> {
    let output = command
        .output()
        .with_context(|| format!("cannot run {command:?}"))?;
    let stdout = String::from_utf8_lossy(&output.stdout).into_owned();
    let stderr = String::from_utf8_lossy(&output.stderr);
    ensure!(
        output.status.success(),
        "{command:?} failed ({})\n{stdout}{stderr}",
        output.status
    );
    Ok(stdout)
}

/// A running program whose output goes to a log. Dropping it kills it, with its children.
pub struct Process {
    name: String,
    child: Child,
    log: NamedTempFile,
    marker: PathBuf,
}

impl Process {
    pub fn spawn(name: &str, command: &mut Command) -> Result<Self> {
        let janitor = Janitor::get()?;
        let log = NamedTempFile::with_prefix_in("log-", janitor.dir())?;
        let sink = File::options().append(true).open(&log)?;
        let child = command
            .stdin(Stdio::null())
            .stdout(sink.try_clone()?)
            .stderr(sink)
            .process_group(0)
            .spawn()
            .with_context(|| format!("cannot run {command:?}"))?;
        let marker = janitor.group_marker(child.id());
        let process = Self {
            name: name.to_owned(),
            child,
            log,
            marker,
        };
        File::create(&process.marker)?;
        Ok(process)
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Standard output and standard error so far.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into_owned()
    }

    pub fn wait_for_log(&self, text: &str) -> Result<()> {
        wait_until(&format!("{text:?} in the log of {}", self.name), || {
            self.log().contains(text)
        })
    }

    /// Tries `attempt` until it succeeds, but fails at once, with the log, if the program ends.
    pub fn wait_ready<T>(&mut self, attempt: impl FnMut() -> Result<T>) -> Result<T> {
        self.wait_ready_within(PATIENCE, attempt)
    }

    /// [`Process::wait_ready`] with another time limit.
    pub fn wait_ready_within<T>(
        &mut self,
        limit: Duration,
        mut attempt: impl FnMut() -> Result<T>,
    ) -> Result<T> {
        wait_within(
            limit,
            &format!("{} to be ready", self.name),
            || match self.ensure_running() {
                Ok(()) => attempt().map(Ok),
                Err(ended) => Ok(Err(ended)),
            },
        )?
    }

    /// Fails, with the log, if the program has ended.
    pub fn ensure_running(&mut self) -> Result<()> {
        match self.exit_status() {
            Some(status) => bail!("{} ended ({status}):\n{}", self.name, self.log()),
            None => Ok(()),
        }
    }

    pub fn signal(&self, signal: Signal) -> Result<()> {
        ensure!(
            self.marker.exists(),
            "{} has ended:\n{}",
            self.name,
            self.log()
        );
        Ok(kill(self.pid(), signal)?)
    }

    /// Sends SIGSTOP, and returns once every thread has stopped.
    pub fn pause(&self) -> Result<()> {
        self.signal(Signal::SIGSTOP)?;
        let stopped = |thread: &u32| {
            let status = fs::read_to_string(format!("/proc/{thread}/status"));
            status.map_or(true, |status| status.contains("State:\tT"))
        };
        wait_until(&format!("{} to stop", self.name), || {
            self.threads().iter().all(stopped)
        })
    }

    pub fn resume(&self) -> Result<()> {
        self.signal(Signal::SIGCONT)
    }

    /// Sends a signal, and waits for the program to end.
    pub fn end_with(&mut self, signal: Signal) -> Result<ExitStatus> {
        self.signal(signal)?;
        self.resume()?;
        self.wait()
    }

    /// Waits for the program to end.
    pub fn wait(&mut self) -> Result<ExitStatus> {
        wait_for(&format!("{} to end", self.name), || {
            self.exit_status().context("it still runs")
        })
    }

    /// How the program ended, if it has.
    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        let status = self.child.try_wait().ok()??;
        self.kill_group();
        Some(status)
    }

    /// The ids of its threads.
    pub fn threads(&self) -> Vec<u32> {
        let tasks = fs::read_dir(format!("/proc/{}/task", self.id()))
            .into_iter()
            .flatten();
        tasks
            .filter_map(|task| task.ok()?.file_name().to_str()?.parse().ok())
            .collect()
    }

    /// A memory figure of `/proc/PID/status`, such as `VmRSS` or `VmHWM`, in bytes.
    pub fn memory(&self, field: &str) -> Result<u64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.id()))?;
        let value = status
            .lines()
            .find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
        let value = value.with_context(|| format!("{} has no {field}", self.name))?;
        Ok(value.trim().trim_end_matches(" kB").parse::<u64>()? * 1024)
    }

    fn pid(&self) -> Pid {
        Pid::from_raw(self.id().cast_signed())
    }

    /// Once only, since the id may later be another process's.
    fn kill_group(&self) {
        if self.marker.exists() {
            let _ = killpg(self.pid(), Signal::SIGKILL);
            let _ = fs::remove_file(&self.marker);
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill_group();
        let _ = self.child.kill();
        let _ = self.child.wait();
        if !QUIET.load(Ordering::Relaxed) {
            let log = self.log();
            let lines: Vec<_> = log.lines().collect();
            let tail = lines[lines.len().saturating_sub(TAIL_LINES)..].join("\n");
            eprintln!("---- end of the log of {} ----\n{tail}", self.name);
        }
    }
}
