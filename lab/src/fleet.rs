//! A NATS cluster and routers, each on a host of one bridge.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::dns::Client;
use crate::{Bridge, Host, PATIENCE, Process, Router, Signal, Table, scratch_dir, wait_for};

/// The steered name.
pub const HOST: &str = "video.ucdn.example";
/// What each node's `token` file holds.
pub const TOKEN: &str = "open-sesame";

pub struct Fleet {
    pub nodes: Vec<Node>,
    pub servers: Vec<Nats>,
    /// Where queries and pushes come from.
    pub client: Host,
    pub bridge: Bridge,
}

pub struct Node {
    /// `node0` and so on.
    pub name: String,
    pub router: Router,
    pub host: Host,
}

/// One `nats-server -js`. Its store outlives the process.
pub struct Nats {
    process: Option<Process>,
    pub host: Host,
    dir: TempDir,
}

impl Fleet {
    /// Makes the hosts, and starts nothing. `settings` go into each server's configuration.
    pub fn new(servers: usize, nodes: usize, settings: &str) -> Result<Self> {
        let bridge = Bridge::new()?;
        let server = |_| {
            Ok(Nats {
                process: None,
                host: bridge.join("nats")?,
                dir: scratch_dir()?,
            })
        };
        let servers: Vec<_> = (0..servers).map(server).collect::<Result<_>>()?;
        let routes = urls(&servers, 6222);
        for Nats { host, dir, .. } in &servers {
            let (name, address) = (&host.port, host.v4);
            let mut config =
                format!("server_name: {name}\nlisten: \"{address}:4222\"\n{settings}\n");
            if servers.len() > 1 {
                config += &format!(
                    "cluster {{ name: lab, listen: \"{address}:6222\", routes: {routes} }}"
                );
            }
            std::fs::write(dir.path().join("nats.conf"), config)?;
        }
        let node = |number| {
            let (name, host) = (format!("node{number}"), bridge.join("node")?);
            let router = Router::on_host(&host)?;
            router.write("token", TOKEN)?;
            Ok(Node { name, router, host })
        };
        Ok(Self {
            nodes: (0..nodes).map(node).collect::<Result<_>>()?,
            servers,
            client: bridge.join("client")?,
            bridge,
        })
    }

    /// Configures each node, with native XDP. `rest` follows the first keys of `[fleet]`.
    pub fn configure(&self, rest: &str) -> Result<()> {
        let (nats, default) = (urls(&self.servers, 4222), Table::DEFAULT_TARGET);
        self.nodes.iter().try_for_each(|Node { name, router, .. }| {
            router.configure(&format!(
                "dns = {{ listen = $DNS, threads = 1, cookies = {{}} }}
                 xdp = {{ interfaces = ['eth0'], mode = 'native', pin-dir = $PIN_DIR }}
                 peering = {{ listen = $PEERING, insecure = true }}
                 zone = [{{ name = 'ucdn.example', nameservers = ['ns.example'] }}]
                 host = [{{ name = '{HOST}', dns-default = '{default}' }}]
                 [fleet]
                 nats = {nats}
                 insecure = true
                 node = '{name}'
                 {rest}"
            ))
        })
    }

    /// Starts everything, and returns once each node is connected.
    pub fn start(&mut self) -> Result<()> {
        self.servers.iter_mut().try_for_each(Nats::start)?;
        for node in &mut self.nodes {
            node.router.start()?;
            node.wait_until_connected(true)?;
        }
        Ok(())
    }

    /// Asks a node across the bridge, so through its XDP program.
    pub fn resolver(&self, node: usize) -> Client {
        Client::new(self.nodes[node].router.dns[0]).inside(&self.client.netns)
    }

    /// Pushes an advertisement to a node, and returns the response's status and text.
    pub fn push(&self, node: usize, dcdn: &str, body: &str) -> Result<(u16, String)> {
        let address = self.nodes[node].router.peering;
        let mut socket = (self.client.netns).enter(|| Ok(TcpStream::connect(address)?))?;
        socket.set_read_timeout(Some(PATIENCE))?;
        let head = format!(
            "PUT /fci/{dcdn} HTTP/1.1\r\nhost: {address}\r\nauthorization: Bearer {TOKEN}\r\n\
             content-type: application/cdni\r\ncontent-length: {}\r\nconnection: close\r\n\r\n",
            body.len()
        );
        socket.write_all((head + body).as_bytes())?;
        let mut response = String::new();
        socket.read_to_string(&mut response)?;
        let status = response.split(' ').nth(1).context("no response")?.parse()?;
        Ok((status, response))
    }
}

impl Node {
    pub fn wait_until_connected(&self, connected: bool) -> Result<()> {
        wait_for(
            &format!("{} to be connected: {connected}", self.name),
            || {
                let fleet = &self.router.status()?["fleet"];
                ensure!(fleet["connected"] == connected, "{fleet}");
                Ok(())
            },
        )
    }
}

impl Nats {
    /// Where relative paths in the settings start. The data is in `store` below it.
    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    pub fn start(&mut self) -> Result<()> {
        let mut command = self.host.netns.command("/usr/sbin/nats-server");
        command.current_dir(self.dir());
        command.args(["-js", "-sd", "store", "-c", "nats.conf"]);
        let process = self
            .process
            .insert(Process::spawn("nats-server", &mut command)?);
        process.wait_for_log("Server is ready")
    }

    /// Ends it by SIGKILL, if it runs.
    pub fn kill(&mut self) -> Result<()> {
        let process = self.process.take();
        process.map_or(Ok(()), |mut it| it.end_with(Signal::SIGKILL).map(drop))
    }
}

fn urls(servers: &[Nats], port: u16) -> Value {
    let url = |server: &Nats| json!(format!("nats://{}:{port}", server.host.v4));
    servers.iter().map(url).collect()
}
