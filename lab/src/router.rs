//! One `redirector` with its folder.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus, Output};

use anyhow::{Context, Result, ensure};
use nix::sys::signal::Signal;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::dns::Client;
use crate::files::{Bpffs, replace_file, scratch_dir};
use crate::netns::{Netns, command_in};
use crate::network::{Host, Link};
use crate::ports::free_port;
use crate::process::{Process, output};

const CONFIG: &str = "redirector.toml";

/// A router's folder, addresses and process. Its state outlives the process, so it can be started
/// again. The public fields may be changed before [`Router::configure`].
pub struct Router {
    /// What `$DNS` stands for.
    pub dns: Vec<SocketAddr>,
    /// What `$HTTP` stands for, as a list of one.
    pub http: SocketAddr,
    /// What `$PEERING` stands for, as a list of one.
    pub peering: SocketAddr,
    /// What `$ADMIN` stands for.
    pub admin: SocketAddr,
    /// The program to run, if not [`binary`](crate::binary).
    pub binary: Option<PathBuf>,
    process: Option<Process>,
    bpffs: Option<Bpffs>,
    netns: Option<Netns>,
    dir: TempDir,
}

impl Router {
    /// On free ports of 127.0.0.1. It needs no root, and has no `$PIN_DIR`.
    pub fn on_loopback() -> Result<Self> {
        let free = || anyhow::Ok(SocketAddr::from((Ipv4Addr::LOCALHOST, free_port()?)));
        Ok(Self {
            dns: vec![free()?],
            http: free()?,
            peering: free()?,
            admin: free()?,
            binary: None,
            process: None,
            bpffs: None,
            netns: None,
            dir: scratch_dir()?,
        })
    }

    /// In a namespace that has the addresses of a [`Link`]'s server.
    pub fn in_netns(netns: &Netns) -> Result<Self> {
        Self::at(netns, &[Link::SERVER_V4.into(), Link::SERVER_V6.into()])
    }

    /// On a host of a bridge.
    pub fn on_host(host: &Host) -> Result<Self> {
        Self::at(&host.netns, &[host.v4.into(), host.v6.into()])
    }

    /// In a namespace: DNS on port 53 of each address; on the first, HTTP on 80, peering on 8443
    /// and the admin listener on 9153.
    pub fn at(netns: &Netns, addresses: &[IpAddr]) -> Result<Self> {
        let first = *addresses.first().context("a router needs an address")?;
        Ok(Self {
            dns: addresses
                .iter()
                .map(|&address| (address, 53).into())
                .collect(),
            http: (first, 80).into(),
            peering: (first, 8443).into(),
            admin: (first, 9153).into(),
            binary: None,
            process: None,
            bpffs: Some(Bpffs::new()?),
            netns: Some(netns.clone()),
            dir: scratch_dir()?,
        })
    }

    /// The configuration's folder, where relative paths start. The state is in `state` below it.
    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    pub fn config_path(&self) -> PathBuf {
        self.dir().join(CONFIG)
    }

    /// What `$PIN_DIR` stands for: a folder on a bpffs of this router's own.
    pub fn pin_dir(&self) -> Option<PathBuf> {
        Some(self.bpffs.as_ref()?.path().join("redirector"))
    }

    /// Writes or atomically replaces a file of the folder.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> Result<()> {
        replace_file(&self.dir().join(name), content)
    }

    /// Writes the configuration. `$DNS`, `$HTTP`, `$PEERING`, `$ADMIN` and `$PIN_DIR` become TOML
    /// values, with their brackets and quotes. Without a `state-dir`, a first line sets one.
    pub fn configure(&self, text: &str) -> Result<()> {
        let mut text = text
            .replace("$DNS", &json!(self.dns).to_string())
            .replace("$HTTP", &json!([self.http]).to_string())
            .replace("$PEERING", &json!([self.peering]).to_string())
            .replace("$ADMIN", &json!(self.admin).to_string());
        if text.contains("$PIN_DIR") {
            let pin_dir = self
                .pin_dir()
                .context("only a router in a namespace has a $PIN_DIR")?;
            text = text.replace("$PIN_DIR", &json!(pin_dir).to_string());
        }
        if !text.contains("state-dir") {
            text.insert_str(0, "state-dir = \"state\"\n");
        }
        self.write(CONFIG, text)
    }

    /// Runs `serve`, and returns once start-up is complete. If it ends instead, the error has its log.
    pub fn start(&mut self) -> Result<()> {
        self.spawn()?;
        self.wait_ready()
    }

    /// Runs `serve`, and returns at once.
    pub fn spawn(&mut self) -> Result<()> {
        self.spawn_command(&mut self.command(&["serve"])?)
    }

    /// Runs another command line as the agent, such as [`Router::command`] with more flags.
    pub fn spawn_command(&mut self, command: &mut Command) -> Result<()> {
        let running = self
            .process
            .as_mut()
            .is_some_and(|old| old.exit_status().is_none());
        ensure!(!running, "the router runs already");
        self.process = Some(Process::spawn("redirector", command)?);
        Ok(())
    }

    pub fn wait_ready(&mut self) -> Result<()> {
        let mut status = self.command(&["status", "--json"])?;
        self.process_mut()?
            .wait_ready(|| output(&mut status).map(drop))
    }

    /// `redirector ARGUMENTS -c CONFIG`, in the router's namespace.
    pub fn command(&self, arguments: &[&str]) -> Result<Command> {
        let binary = self.binary.as_deref().map_or_else(|| crate::binary(), Ok)?;
        let mut command = command_in(self.netns.as_ref(), binary);
        command.args(arguments).arg("-c").arg(self.config_path());
        Ok(command)
    }

    /// Runs a command that must succeed, and returns its standard output.
    pub fn run(&self, arguments: &[&str]) -> Result<String> {
        output(&mut self.command(arguments)?)
    }

    /// Runs a command that may fail.
    pub fn try_run(&self, arguments: &[&str]) -> Result<Output> {
        Ok(self.command(arguments)?.output()?)
    }

    /// Runs a reporting command with `--json`.
    pub fn json(&self, arguments: &[&str]) -> Result<Value> {
        let text = output(self.command(arguments)?.arg("--json"))?;
        serde_json::from_str(&text).with_context(|| format!("not JSON: {text}"))
    }

    pub fn status(&self) -> Result<Value> {
        self.json(&["status"])
    }

    /// One of the status's counters, such as `("xdp", "answered")`.
    pub fn counter(&self, path: &str, outcome: &str) -> Result<u64> {
        let counters = &self.status()?["counters"];
        let counter = counters[path][outcome].as_u64();
        counter.with_context(|| format!("no counter {path}.{outcome} in {counters}"))
    }

    /// Returns once the files as they are now answer.
    pub fn reload(&self) -> Result<()> {
        self.run(&["reload"]).map(drop)
    }

    /// Asks the first DNS address from the router's own namespace, so never through XDP.
    pub fn client(&self) -> Client {
        let client = Client::new(self.dns[0]);
        match &self.netns {
            Some(netns) => client.inside(netns),
            None => client,
        }
    }

    /// Stops the agent by SIGSTOP. Until [`Router::resume`], only XDP can answer.
    pub fn pause(&self) -> Result<()> {
        self.process()?.pause()
    }

    pub fn resume(&self) -> Result<()> {
        self.process()?.resume()
    }

    pub fn signal(&self, signal: Signal) -> Result<()> {
        self.process()?.signal(signal)
    }

    /// Ends the agent by SIGTERM, which must succeed.
    pub fn stop(&mut self) -> Result<()> {
        let status = self.end_with(Signal::SIGTERM)?;
        ensure!(
            status.success(),
            "the router ended with {status}:\n{}",
            self.log()
        );
        Ok(())
    }

    /// Ends the agent by SIGKILL.
    pub fn kill(&mut self) -> Result<()> {
        self.end_with(Signal::SIGKILL).map(drop)
    }

    pub fn end_with(&mut self, signal: Signal) -> Result<ExitStatus> {
        self.process_mut()?.end_with(signal)
    }

    /// Fails if userspace has answered a query that XDP could have. In generic mode, one checksum in
    /// 65,536 may be finished or unfinished, and XDP passes that query up.
    pub fn expect_xdp_alone(&self, is_generic: bool) -> Result<()> {
        let unsure = self.counter("xdp", "checksum-offload")?;
        let by_userspace = self.counter("userspace", "answered")?;
        println!("userspace answered {by_userspace}, and XDP was unsure of {unsure}");
        let most = if is_generic { 5 } else { 0 };
        ensure!(by_userspace == unsure && unsure <= most);
        Ok(())
    }

    /// The output of the agent that was started last.
    pub fn log(&self) -> String {
        self.process.as_ref().map(Process::log).unwrap_or_default()
    }

    pub fn wait_for_log(&self, text: &str) -> Result<()> {
        self.process()?.wait_for_log(text)
    }

    pub fn process(&self) -> Result<&Process> {
        self.process
            .as_ref()
            .context("the router was never started")
    }

    pub fn process_mut(&mut self) -> Result<&mut Process> {
        self.process
            .as_mut()
            .context("the router was never started")
    }
}
