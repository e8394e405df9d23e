//! Other DNS servers that steer by subnet, set up to give a [`Table`]'s answers, and an [`http`] peer.

mod gdnsd;
pub mod http;
mod knot;

use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};
use tempfile::TempDir;

use crate::dns::{Client, Query};
use crate::netns::Netns;
use crate::process::Process;
use crate::tables::Table;

pub use gdnsd::gdnsd;
pub use knot::{knot, knot_with_dnssec, knot_with_xdp};

/// The TTL of the steered records.
pub const TTL: u32 = 120;

/// What a server is to serve, and where.
#[derive(Clone, Copy)]
pub struct Setup<'a> {
    /// Without one, it runs beside this process, and should listen on loopback.
    pub netns: Option<&'a Netns>,
    pub listen: &'a [SocketAddr],
    pub zone: &'a str,
    /// Full names inside the zone. Each gets the table's targets.
    pub hosts: &'a [String],
    pub table: &'a Table,
}

/// A server whose files are written. It has one UDP thread for each address.
pub struct Peer {
    name: &'static str,
    process: Option<Process>,
    command: Command,
    client: Client,
    probe: Query,
    add_zone: AddZone,
    dir: TempDir,
}

/// Takes the server's folder, and the name and text of a zone.
type AddZone = fn(&Path, &str, &str) -> Result<()>;

impl Peer {
    fn new(
        name: &'static str,
        setup: &Setup,
        command: Command,
        dir: TempDir,
        add_zone: AddZone,
    ) -> Result<Self> {
        let mut client = Client::new(*setup.listen.first().context("no address to listen on")?);
        if let Some(netns) = setup.netns {
            client = client.inside(netns);
        }
        let probe = Query::new(setup.hosts.first().context("no host to serve")?);
        Ok(Self {
            name,
            process: None,
            command,
            client,
            probe,
            add_zone,
            dir,
        })
    }

    /// Has it serve one more zone, of static records, from its next start.
    pub fn add_zone(&self, name: &str, text: &str) -> Result<()> {
        (self.add_zone)(self.dir.path(), name, text)
    }

    /// Starts it, and returns once it answers.
    pub fn start(&mut self) -> Result<()> {
        self.spawn()?;
        let process = self.process.as_mut().context("it was just started")?;
        process.wait_ready(|| {
            self.client
                .udp(&self.probe)?
                .target()
                .map(drop)
                .context("no answer")
        })
    }

    /// Starts it, and returns at once.
    pub fn spawn(&mut self) -> Result<()> {
        self.stop();
        self.process = Some(Process::spawn(self.name, &mut self.command)?);
        Ok(())
    }

    pub fn stop(&mut self) {
        self.process = None;
    }

    /// Asks its first address from its own namespace.
    pub fn client(&self) -> &Client {
        &self.client
    }

    pub fn process_mut(&mut self) -> Result<&mut Process> {
        self.process
            .as_mut()
            .with_context(|| format!("{} is not running", self.name))
    }
}

/// The start of a zone file, with its SOA and NS records.
pub fn zone_head(zone: &str) -> String {
    format!(
        "$ORIGIN {zone}.\n$TTL {TTL}\n\
         @ SOA ns.example. hostmaster.example. 1 7200 1800 259200 {TTL}\n@ NS ns.example.\n"
    )
}
