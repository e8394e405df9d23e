//! A guest with the devices of an edge host: bonds, VLANs on them, bridges and a tunnel.
//!
//! The build machine need have none of them. Each of the guest's NICs is cabled to another in its
//! namespace `switch`, which has the other half of each bond and VLAN, and routes to the tap.

use std::net::IpAddr;

use anyhow::Result;
use redirector_lab::dns::Client;
use redirector_lab::{Build, Qemu, Table, wait_for};

use crate::agent;
use crate::guest::{GUEST, Guest, HOST, Plan, addresses};

/// A subnet between the server and the switch. It has clients of its own, so that the route back
/// to them leads the way that their queries came.
#[derive(Clone, Copy, Debug)]
pub struct Segment {
    number: u8,
    /// Has the server's addresses.
    pub device: &'static str,
    far: &'static str,
}

const fn segment(number: u8, device: &'static str, far: &'static str) -> Segment {
    Segment {
        number,
        device,
        far,
    }
}

/// Active-backup, of `nic0` and `nic1`.
pub const BACKUP: Segment = segment(0, "backup", "backup");
pub const BACKUP_VLAN: Segment = segment(1, "backup.100", "backup.100");
/// 802.3ad, of `nic2` and `nic3`.
pub const LACP: Segment = segment(2, "lacp", "lacp");
pub const LACP_VLAN: Segment = segment(3, "lacp.100", "lacp.100");
/// XDP is on its port, `nic4`.
pub const BRIDGE_PORT: Segment = segment(4, "br4", "far4");
/// XDP is on the bridge itself.
pub const BRIDGE: Segment = segment(5, "br5", "far5");
pub const TUN: Segment = segment(6, "tun0", "fartun");

pub const ETHERNET: [Segment; 6] = [BACKUP, BACKUP_VLAN, LACP, LACP_VLAN, BRIDGE_PORT, BRIDGE];

/// The bond whose members are `igb` NICs. All others are virtio.
#[derive(Clone, Copy, PartialEq)]
pub enum Igb {
    Backup,
    Lacp,
}

impl Igb {
    pub fn cables(self) -> [u8; 2] {
        match self {
            Self::Backup => [0, 1],
            Self::Lacp => [2, 3],
        }
    }

    pub fn segments(self) -> [Segment; 2] {
        match self {
            Self::Backup => [BACKUP, BACKUP_VLAN],
            Self::Lacp => [LACP, LACP_VLAN],
        }
    }
}

impl Segment {
    /// For IPv4 and IPv6.
    pub fn clients(self, guest: &Guest) -> [Client; 2] {
        let (n, [v4, v6]) = (self.number, self.sources());
        [
            guest.client(&format!("198.18.{n}.53")).source(v4),
            guest.client(&format!("2001:db8:1:{n}::53")).source(v6),
        ]
    }

    /// Waits until it carries packets, by when each end knows its neighbour.
    pub fn reach(self, guest: &mut Guest) -> Result<()> {
        let [v4, v6] = self.sources();
        guest.run(&format!("reach {v4} && reach {v6}")).map(drop)
    }

    fn sources(self) -> [IpAddr; 2] {
        let n = self.number;
        [format!("198.19.{n}.2"), format!("2001:db8:2:{n}::2")]
            .map(|source| source.parse().expect("an address"))
    }
}

/// Boots with the configurations `plain.toml` and `route-check.toml`, and with no NIC that strips
/// VLAN tags.
pub fn boot(build: Build, igb: Igb, advertisement: Vec<u8>) -> Result<Guest> {
    let mut plan = Plan {
        qemu: Qemu::with_igb()?,
        devices: (0..6).map(|number| cable(number, igb)).collect(),
        modules: &["igb", "bonding", "8021q", "bridge", "tun"],
        ..Plan::new(build)
    };
    plan.file("advertisement", advertisement);
    plan.file("edge.sh", include_str!("edge.sh"));
    for (name, route_check) in [("plain.toml", false), ("route-check.toml", true)] {
        let lines = format!(
            "dns.listen = [{}]
             xdp.interfaces = ['backup', 'lacp', 'nic4', 'br5', 'tun0']
             xdp.route-check = {route_check}",
            (0..=TUN.number)
                .map(|n| format!("'198.18.{n}.53:53', '[2001:db8:1:{n}::53]:53', "))
                .collect::<String>()
        );
        plan.file(name, agent::config(Table::DEFAULT_TARGET, &lines));
    }

    let mut guest = Guest::boot(&plan)?;
    guest.run(". ./edge.sh && sort_cables && far link set eth0 up")?;
    let ([v4, v6], [host_v4, host_v6]) = (addresses(0, GUEST), addresses(0, HOST));
    for (own, length, host) in [(v4, 24, host_v4), (v6, 64, host_v6)] {
        guest.run(&format!(
            "far address add {own}/{length} dev eth0 && far route add default via {host}"
        ))?;
        guest.netns.ip(&format!("route add default via {own}"))?;
    }
    guest.run("bond backup 0 1 'mode active-backup'")?;
    guest.run("bond lacp 2 3 'mode 802.3ad lacp_rate fast xmit_hash_policy layer3+4'")?;
    guest.run("bridge br4 4 && bridge br5 5 && tunnel tun0")?;
    strip_tags(&mut guest, igb, "off")?;
    for segment in ETHERNET.into_iter().chain([TUN]) {
        let (number, device, far) = (segment.number, segment.device, segment.far);
        guest.run(&format!("segment {number} {device} {far}"))?;
        for source in segment.sources() {
            guest.netns.ip(&format!("address add {source} dev lo"))?;
        }
    }
    Ok(guest)
}

/// An attachment resets igb's links, and each member comes back in its own time.
pub fn wait_for_members(guest: &mut Guest) -> Result<()> {
    wait_for("the bonds' members", || {
        guest.run("members_are_up").map(drop)
    })
}

/// Turns `rx-vlan-offload` on or off. virtio has none.
pub fn strip_tags(guest: &mut Guest, igb: Igb, state: &str) -> Result<()> {
    for cable in igb.cables() {
        guest.run(&format!("ethtool -K nic{cable} rxvlan {state}"))?;
    }
    Ok(())
}

/// QEMU's options for two NICs and the hub between them.
fn cable(number: u8, igb: Igb) -> String {
    let near = if igb.cables().contains(&number) {
        "igb,romfile="
    } else {
        Qemu::VIRTIO_NET
    };
    let end = |(end, nic)| {
        format!(
            "-netdev hubport,id=end{end}{number},hubid={number} \
             -device {nic},netdev=end{end}{number},mac=02:00:00:00:0{end}:0{number} "
        )
    };
    [(1, near), (2, Qemu::VIRTIO_NET)].map(end).concat()
}
