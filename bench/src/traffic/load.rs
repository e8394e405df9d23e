//! The queries of each load. They are the same in every run.

use std::net::IpAddr;

use fastrand::Rng;
use ipnet::IpNet;
use redirector_lab::dns::{Query, rtype};
use redirector_lab::frame::Datagram;
use redirector_lab::{Link, address_in};

use super::layout;
use crate::workload::{HOST, RESOLVERS, Workload};
use crate::zone::{self, APEX};

const SOURCES: usize = 4096;
/// Enough source ports to reach every queue of a real NIC.
const PLAIN_SHAPES: u32 = 64;
const MIXED_SHAPES: u32 = 1024;
/// Of the queries for a host that has prefixes of its own, one in this many is from those.
const OWN_EVERY: u8 = 10;
/// Where the first label's letters are in a message.
const LABEL_AT: usize = 13;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Load {
    /// One name, with IPv4 /24 subnets
    Ecs4,
    /// One name, with IPv6 /56 subnets
    Ecs6,
    /// One name, steered by the resolver's address
    NoEcs,
    /// Like ecs6, over IPv6
    Ipv6,
    /// 1,000 long names in mixed case; A, AAAA and HTTPS; cookies; all of the above
    Mix,
    /// Like ecs4, with a client cookie in each query
    Cookie,
    /// Random names that do not exist
    Nxdomain,
    /// The address records of a zone
    Static,
    /// Like ecs4, for each host in turn
    Hosts,
}

impl Load {
    /// Those that are measured unless a section or the command line has others.
    pub const USUAL: [Self; 7] = [
        Self::Ecs4,
        Self::Ecs6,
        Self::NoEcs,
        Self::Ipv6,
        Self::Mix,
        Self::Nxdomain,
        Self::Static,
    ];

    pub fn is_steered(self) -> bool {
        !matches!(self, Self::Nxdomain | Self::Static)
    }

    /// Of its right replies, under [`layout::HEADER_MASK`].
    fn header(self, is_signed: bool) -> u64 {
        match self {
            Self::Nxdomain => 0x0000_8003_0000_0000,
            _ => 0x0000_8000_0000_0001 + u64::from(is_signed),
        }
    }
}

/// All of a query but its source address, and its subnet or first label. Its index is its DNS id.
pub struct Shape {
    pub load: Load,
    pub name: String,
    pub qtype: u16,
    /// 24 for an IPv4 subnet, 56 for an IPv6 one.
    pub subnet_length: Option<u8>,
    over_ipv6: bool,
    port: u16,
    wire: Vec<u8>,
}

/// An endless sequence of queries: the shapes in turn, each time for another subnet or name.
pub struct Queries<'a> {
    pub load: Load,
    pub shapes: Vec<Shape>,
    /// The client's and the server's.
    macs: [[u8; 6]; 2],
    prefixes: [Vec<&'a IpNet>; 2],
    sources: [Vec<IpAddr>; 2],
    workload: &'a Workload,
    rng: Rng,
    number: usize,
}

impl<'a> Queries<'a> {
    pub fn new(load: Load, workload: &'a Workload, macs: [[u8; 6]; 2]) -> Self {
        let mut rng = Rng::with_seed(load as u64);
        let count = match load {
            Load::Mix => MIXED_SHAPES,
            Load::Hosts => (workload.hosts.len().next_power_of_two() as u32)
                .clamp(PLAIN_SHAPES, layout::TEMPLATES),
            _ => PLAIN_SHAPES,
        };
        let shapes = (0..count)
            .map(|id| Shape::new(load, id as u16, workload, &mut rng))
            .collect();
        let prefixes = workload.table.routes.iter().map(|route| &route.0);
        let (v4, v6) = prefixes.partition(|prefix| prefix.addr().is_ipv4());
        // Only the first 64 bits of an IPv6 source vary.
        let mut source = |block: IpNet| {
            let length = block.max_prefix_len().min(64);
            IpNet::new_assert(address_in(block, &mut rng), length).broadcast()
        };
        let sources = RESOLVERS.map(|block| (0..SOURCES).map(|_| source(block)).collect());
        Self {
            load,
            shapes,
            macs,
            prefixes: [v4, v6],
            sources,
            workload,
            rng,
            number: 0,
        }
    }

    /// The subnet is drawn from a prefix, and each prefix is as likely as any other.
    pub fn draw(&mut self) -> Datagram {
        let shape = &self.shapes[self.number % self.shapes.len()];
        self.number += 1;
        let mut payload = shape.wire.clone();
        if let Some(length) = shape.subnet_length {
            let prefixes = &self.prefixes[usize::from(length == 56)];
            let mut prefix = prefixes[self.rng.usize(..prefixes.len())];
            if let Some(own) = self.workload.policy.own_table(&shape.name)
                && self.rng.u8(..OWN_EVERY) == 0
            {
                let mut own = own
                    .routes
                    .iter()
                    .map(|route| &route.0)
                    .cycle()
                    .skip(self.rng.usize(..own.routes.len()))
                    .take(own.routes.len());
                prefix = own
                    .find(|it| it.addr().is_ipv6() == (length == 56))
                    .unwrap_or(prefix);
            }
            let end = payload.len();
            match address_in(*prefix, &mut self.rng) {
                IpAddr::V4(address) => payload[end - 3..].copy_from_slice(&address.octets()[..3]),
                IpAddr::V6(address) => payload[end - 7..].copy_from_slice(&address.octets()[..7]),
            }
        }
        if !self.load.is_steered() {
            let label = match self.load {
                Load::Static => self.workload.zone.present_label(&mut self.rng),
                _ if self.workload.is_signed => self.workload.zone.label_between(&mut self.rng),
                _ => zone::missing_label(&mut self.rng),
            };
            payload[LABEL_AT..][..label.len()].copy_from_slice(&label);
        }
        let source = self.sources[usize::from(shape.over_ipv6)][self.rng.usize(..SOURCES)];
        let server: IpAddr = match source {
            IpAddr::V4(_) => Link::SERVER_V4.into(),
            IpAddr::V6(_) => Link::SERVER_V6.into(),
        };
        Datagram {
            source_mac: self.macs[0],
            destination_mac: self.macs[1],
            source: (source, shape.port).into(),
            destination: (server, 53).into(),
            payload,
        }
    }

    pub(super) fn header(&self) -> u64 {
        self.load.header(self.workload.is_signed)
    }

    /// Where the eight bytes are that differ between the frames of a query's shape.
    pub(super) fn varied_at(&self, query: &Datagram, frame_length: usize) -> usize {
        match self.load.is_steered() {
            true => frame_length - 8,
            false => frame_length - query.payload.len() + LABEL_AT,
        }
    }
}

impl Shape {
    fn new(load: Load, id: u16, workload: &Workload, rng: &mut Rng) -> Self {
        let (mut name, mut qtype) = (HOST.to_owned(), rtype::A);
        let (subnet_length, over_ipv6, cookie) = match load {
            Load::Ecs4 => (Some(24), false, false),
            Load::Ecs6 => (Some(56), false, false),
            Load::NoEcs => (None, false, false),
            Load::Ipv6 => (Some(56), true, false),
            Load::Cookie => (Some(24), false, true),
            Load::Hosts => {
                name.clone_from(&workload.hosts[usize::from(id) % workload.hosts.len()]);
                (Some(24), false, false)
            }
            Load::Nxdomain | Load::Static => {
                name = format!("{}.{APEX}", "x".repeat(size_of::<zone::Label>()));
                (None, false, false)
            }
            Load::Mix => {
                name = mixed_case(&workload.hosts[usize::from(id) % workload.hosts.len()], rng);
                qtype = by_percent(rng, [(55, rtype::A), (30, rtype::AAAA), (15, rtype::HTTPS)]);
                let length = by_percent(rng, [(60, Some(24)), (15, Some(56)), (25, None)]);
                (length, rng.u8(..4) == 0, rng.bool())
            }
        };

        let mut query = Query::new(&name).id(id).qtype(qtype).edns(1232);
        if load == Load::Mix || workload.is_signed {
            query = query.dnssec_ok();
        }
        if cookie {
            query = query.cookie(rng.u64(..).to_be_bytes());
        }
        // Last, so that the subnet's address ends the frame.
        if let Some(length) = subnet_length {
            query = query.subnet(if length == 24 { "0.0.0.0/24" } else { "::/56" });
        }
        let (port, wire) = (rng.u16(32_768..61_000), query.to_wire());
        Self {
            load,
            name,
            qtype,
            subnet_length,
            over_ipv6,
            port,
            wire,
        }
    }
}

fn mixed_case(name: &str, rng: &mut Rng) -> String {
    name.chars()
        .map(|letter| {
            if rng.bool() {
                letter.to_ascii_uppercase()
            } else {
                letter
            }
        })
        .collect()
}

fn by_percent<T: Copy>(rng: &mut Rng, shares: [(u8, T); 3]) -> T {
    let draw = rng.u8(..100);
    shares[usize::from(draw >= shares[0].0) + usize::from(draw >= shares[0].0 + shares[1].0)].1
}
