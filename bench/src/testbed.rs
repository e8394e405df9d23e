//! The machine's cores, and a link of its own for each contender.

use std::cell::Cell;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use redirector_lab::{Link, Netns};

use crate::cores::{self, Usage};
use crate::port::Port;
use crate::workload::RESOLVERS;

pub struct Testbed {
    /// Runs the servers and both ends of every link.
    pub core: usize,
    /// For load generators that are programs of their own.
    pub spare_core: usize,
    lanes: Cell<u8>,
    disturbed: Cell<u32>,
}

/// One contender's veth pair, with a namespace at each end.
pub struct Lane {
    pub link: Link,
    pub server: Port,
    pub client: Port,
}

impl Lane {
    /// veth's rings hold 256 frames, which a flood fills in the time that a thread takes to wake. So
    /// queries get a queue as long as a NIC's ring, and replies are taken as soon as they are sent.
    pub fn ready_for_flood(&self) -> Result<()> {
        let end = &self.client.interface;
        let script = format!(
            "tc qdisc replace dev {end} root pfifo limit 4096 && echo 0 >/sys/class/net/{end}/threaded"
        );
        self.link.client.sh(&script).map(drop)
    }
}

impl Testbed {
    pub fn new() -> Result<Self> {
        let cores = cores::available()?;
        Ok(Self {
            core: cores[cores.len() - 1],
            spare_core: cores[0],
            lanes: Cell::new(0),
            disturbed: Cell::new(0),
        })
    }

    pub fn new_lane(&self) -> Result<Lane> {
        let link = Link {
            server: Netns::new("server")?,
            client: Netns::new("client")?,
        };
        // NAPI threads are found by the interface's name, so no other lane, of this run or another,
        // may have the same. A thread's name has room for nine characters of it.
        let number = self.lanes.replace(self.lanes.get().wrapping_add(1));
        let [server_end, client_end] =
            ["s", "c"].map(|end| format!("{end}{:x}{number:02x}", std::process::id()));
        link.connect(&server_end, &client_end)?;
        // The route check needs it.
        link.server.forward()?;
        for block in RESOLVERS {
            link.client.ip(&format!("route add local {block} dev lo"))?;
        }
        let mac = Link::CLIENT_MAC.map(|byte| format!("{byte:02x}")).join(":");
        for client in [Link::CLIENT_V4.to_string(), Link::CLIENT_V6.to_string()] {
            link.server.ip(&format!(
                "neighbour replace {client} lladdr {mac} dev {server_end}"
            ))?;
        }
        // The reflector cannot finish a checksum that the client left to the device.
        link.client.sh(&format!("ethtool -K {client_end} tx off"))?;
        for (netns, end) in [(&link.server, &server_end), (&link.client, &client_end)] {
            netns.sh(&format!(
                "ethtool -K {end} gro on; echo 1 >/sys/class/net/{end}/threaded"
            ))?;
        }

        Ok(Lane {
            server: Port {
                netns: Some(link.server.clone()),
                interface: server_end,
            },
            client: Port {
                netns: Some(link.client.clone()),
                interface: client_end,
            },
            link,
        })
    }

    /// Waits, up to `limit`, until both cores are idle. The kernel goes on freeing a large trie long
    /// after its server has ended, which would count against the next one.
    pub fn settle(&self, limit: Duration) -> Result<()> {
        let start = Instant::now();
        loop {
            let usage = [Usage::now(self.core)?, Usage::now(self.spare_core)?];
            thread::sleep(Duration::from_millis(100));
            if usage[0].busy_since()?.max(usage[1].busy_since()?) < 0.25 {
                return Ok(());
            }
            if start.elapsed() > limit {
                self.disturbed.set(self.disturbed.get() + 1);
                return Ok(());
            }
        }
    }

    /// How often a measurement began on a machine that was busy with something else.
    pub fn disturbed(&self) -> u32 {
        self.disturbed.get()
    }
}
