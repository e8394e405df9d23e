//! Finds the moment at which a server starts to give an answer.

use std::net::{IpAddr, UdpSocket};
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Context, Result, ensure};
use redirector_lab::dns::{Client, Query, Reply, rtype};

use crate::workload::HOST;
use crate::zone::Zone;

/// The resolution of the times. A shorter one would slow the server that it waits for.
const INTERVAL: Duration = Duration::from_millis(2);
const LIMIT: Duration = Duration::from_secs(180);

pub struct Probe {
    socket: UdpSocket,
    query: Query,
    target: String,
    is_signed: bool,
    id: u16,
}

impl Probe {
    /// Waits for the answer `target` for a client at `address`.
    pub fn new(client: &Client, address: IpAddr, target: &str) -> Result<Self> {
        Self::asking(client, Query::new(HOST).ecs(address.into()), target)
    }

    /// Waits for the zone's last record.
    pub fn of_zone(client: &Client, zone: Zone) -> Result<Self> {
        let (name, address) = zone.last();
        Self::asking(client, Query::new(&name), &address.to_string())
    }

    /// Has it wait for the answer's signature too.
    pub fn signed(&mut self) {
        (self.query, self.is_signed) = (self.query.clone().dnssec_ok(), true);
    }

    fn asking(client: &Client, query: Query, target: &str) -> Result<Self> {
        let socket = client.udp_socket()?;
        socket.set_nonblocking(true)?;
        Ok(Self {
            socket,
            query,
            target: target.to_owned(),
            is_signed: false,
            id: 0,
        })
    }

    /// Asks until the answer comes, or `is_alive` fails.
    pub fn first_answer(&mut self, mut is_alive: impl FnMut() -> Result<()>) -> Result<Instant> {
        let start = Instant::now();
        while self.ask().is_empty() {
            is_alive()?;
            ensure!(
                start.elapsed() < LIMIT,
                "no answer with {} in {LIMIT:?}",
                self.target
            );
        }
        Ok(Instant::now())
    }

    /// Asks until an answer comes that no UDP socket in the namespace of `server` had a part in.
    pub fn first_xdp_answer(
        &mut self,
        server: u32,
        mut is_alive: impl FnMut() -> Result<()>,
    ) -> Result<Instant> {
        let start = Instant::now();
        loop {
            let before = datagrams_read(server);
            let answered = self.ask().contains(&self.id);
            let (after, now) = (datagrams_read(server), Instant::now());
            // A server that has ended has no counters, and its last words say more.
            is_alive()?;
            if before? == after? && answered {
                return Ok(now);
            }
            ensure!(start.elapsed() < LIMIT, "no answer from XDP in {LIMIT:?}");
        }
    }

    /// Sends a query, and returns the ids of the right answers that are in after one interval.
    fn ask(&mut self) -> Vec<u16> {
        self.id = self.id.wrapping_add(1);
        // Refused until the server listens.
        let _ = self.socket.send(&self.query.clone().id(self.id).to_wire());
        thread::sleep(INTERVAL);
        let (mut wire, mut ids) = ([0; 1232], Vec::new());
        while let Ok(length) = self.socket.recv(&mut wire) {
            let reply = Reply::parse(&wire[..length]).ok();
            ids.extend(
                reply
                    .filter(|reply| reply.target() == Some(&self.target))
                    .filter(|reply| !self.is_signed || has_signature(reply))
                    .map(|reply| reply.id),
            );
        }
        ids
    }
}

fn has_signature(reply: &Reply) -> bool {
    reply.answers.iter().any(|it| it.rtype == rtype::RRSIG)
}

/// The kernel's count of IPv4 datagrams that sockets have read in a process's namespace.
fn datagrams_read(process: u32) -> Result<u64> {
    let path = format!("/proc/{process}/net/snmp");
    let counters = fs::read_to_string(&path).with_context(|| format!("cannot read {path}"))?;
    let values = counters
        .lines()
        .filter_map(|line| line.strip_prefix("Udp: "))
        .nth(1);
    Ok(values
        .and_then(|values| values.split(' ').next())
        .context("no UDP counters")?
        .parse()?)
}
