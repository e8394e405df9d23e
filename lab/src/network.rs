//! Namespaces joined by veth pairs.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::atomic::{AtomicU8, Ordering};

use anyhow::{Result, ensure};

use crate::dns::Client;
use crate::netns::Netns;
use crate::process::output;
use crate::wait::wait_for;
use crate::xdp;

/// Joins two namespaces, and returns once both ends carry packets. XDP goes on the first end: the
/// second has the program of [`xdp::pass_all`], without which what XDP_TX sends to it may be lost.
pub fn veth(netns: &Netns, name: &str, peer: &Netns, peer_name: &str) -> Result<()> {
    add_veth([(netns, name, ""), (peer, peer_name, "")])
}

fn add_veth(ends: [(&Netns, &str, &str); 2]) -> Result<()> {
    // The kernel delays carrier news by up to a second unless the ends differ in their index.
    let index = fastrand::u32(1000..1_000_000_000);
    let [(netns, name, options), (peer, peer_name, peer_options)] = ends;
    netns.ip(&format!(
        "link add {name} index {index} {options} type veth \
         peer name {peer_name} index {} {peer_options} netns {}",
        index + 1,
        peer.name()
    ))?;
    // GRO keeps the peer's NAPI, and so its thread, while one program makes way for another.
    output(peer.command("ethtool").args(["-K", peer_name, "gro", "on"]))?;
    xdp::pass_all(peer, peer_name)?;
    for (netns, name, _) in ends {
        netns.ip(&format!("link set {name} up"))?;
    }
    ends.iter()
        .try_for_each(|(netns, name, _)| wait_up(netns, name))
}

fn wait_up(netns: &Netns, name: &str) -> Result<()> {
    wait_for(&format!("{name} to come up"), || {
        let shown = netns.ip(&format!("link show {name}"))?;
        ensure!(shown.contains("state UP"), "{shown}");
        Ok(())
    })
}

/// A server and a client on one veth pair, called `eth0` at both ends. The server's default routes
/// lead to the client, which forwards nothing.
pub struct Link {
    pub server: Netns,
    pub client: Netns,
}

impl Link {
    pub const INTERFACE: &str = "eth0";
    pub const SERVER_MAC: [u8; 6] = [2, 0, 0, 0, 0, 0x53];
    pub const SERVER_V4: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 53);
    pub const SERVER_V6: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 0x53);
    pub const CLIENT_MAC: [u8; 6] = [2, 0, 0, 0, 0, 2];
    pub const CLIENT_V4: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 2);
    pub const CLIENT_V6: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 2);

    pub fn new() -> Result<Self> {
        let link = Self {
            server: Netns::new("server")?,
            client: Netns::new("client")?,
        };
        link.connect(Self::INTERFACE, Self::INTERFACE)?;
        Ok(link)
    }

    /// Makes the pair, with these names. A test calls it to bring back a pair that it deleted.
    pub fn connect(&self, server_end: &str, client_end: &str) -> Result<()> {
        let mac = |mac: [u8; 6]| format!("address {}", mac.map(|b| format!("{b:02x}")).join(":"));
        add_veth([
            (&self.server, server_end, &mac(Self::SERVER_MAC)),
            (&self.client, client_end, &mac(Self::CLIENT_MAC)),
        ])?;
        add_addresses(&self.server, server_end, Self::SERVER_V4, Self::SERVER_V6)?;
        add_addresses(&self.client, client_end, Self::CLIENT_V4, Self::CLIENT_V6)?;
        self.server
            .ip(&format!("route add default via {}", Self::CLIENT_V4))?;
        self.server
            .ip(&format!("route add default via {}", Self::CLIENT_V6))?;
        Ok(())
    }

    /// Asks port 53 of the server over IPv4.
    pub fn client_v4(&self) -> Client {
        Client::new((Self::SERVER_V4, 53))
            .inside(&self.client)
            .source(Self::CLIENT_V4)
    }

    /// Asks port 53 of the server over IPv6.
    pub fn client_v6(&self) -> Client {
        Client::new((Self::SERVER_V6, 53))
            .inside(&self.client)
            .source(Self::CLIENT_V6)
    }

    /// Gives the client one more address, and asks port 53 of the server from it.
    pub fn client_at(&self, source: &str) -> Result<Client> {
        let source: IpAddr = source.parse()?;
        self.client
            .ip(&format!("address replace {source} dev lo"))?;
        wait_usable(&self.client, source)?;
        Ok(if source.is_ipv4() {
            self.client_v4()
        } else {
            self.client_v6()
        }
        .source(source))
    }
}

/// A switch for any number of hosts, in 192.0.2.0/24 and 2001:db8::/64.
pub struct Bridge {
    /// Holds the bridge `br0` and its ports.
    pub netns: Netns,
    next: AtomicU8,
}

/// A namespace on a [`Bridge`], through its `eth0`.
pub struct Host {
    pub netns: Netns,
    pub v4: Ipv4Addr,
    pub v6: Ipv6Addr,
    /// The name of its port, in the bridge's namespace.
    pub port: String,
}

impl Bridge {
    pub fn new() -> Result<Self> {
        let netns = Netns::new("bridge")?;
        netns.ip("link add br0 up type bridge mcast_snooping 0")?;
        Ok(Self {
            netns,
            next: AtomicU8::new(10),
        })
    }

    /// Adds a host. The first is 192.0.2.10 and 2001:db8::a.
    pub fn join(&self, label: &str) -> Result<Host> {
        let number = self.next.fetch_add(1, Ordering::Relaxed);
        ensure!(number < 255, "the bridge's subnet is full");
        let host = Host {
            netns: Netns::new(label)?,
            v4: Ipv4Addr::new(192, 0, 2, number),
            v6: Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, number.into()),
            port: format!("port{number}"),
        };
        veth(&host.netns, Link::INTERFACE, &self.netns, &host.port)?;
        self.netns
            .ip(&format!("link set {} master br0", host.port))?;
        add_addresses(&host.netns, Link::INTERFACE, host.v4, host.v6)?;
        Ok(host)
    }
}

fn add_addresses(netns: &Netns, interface: &str, v4: Ipv4Addr, v6: Ipv6Addr) -> Result<()> {
    netns.ip(&format!("address add {v4}/24 dev {interface}"))?;
    netns.ip(&format!("address add {v6}/64 dev {interface} nodad"))?;
    wait_usable(netns, v6.into())
}

/// The kernel finishes adding an IPv6 address after `ip` has returned.
fn wait_usable(netns: &Netns, address: IpAddr) -> Result<()> {
    wait_for(&format!("{address} to be usable"), || {
        let route = netns.ip(&format!("route get {address}"))?;
        ensure!(route.starts_with("local"), "{route}");
        Ok(())
    })
}
