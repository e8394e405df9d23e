//! The queries of each load. They are the same in every run.
//!
//! A new load is a variant of [`Load`] and an arm of `Shape::new`. Every race then takes it.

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

/// QR, TC and RCODE in a message's first eight bytes.
const CODE_MASK: u64 = 0x0000_820f_0000_0000;
const ANCOUNT_MASK: u64 = 0xffff;
const NOERROR: u64 = 0x0000_8000_0000_0000;
const NXDOMAIN: u64 = 0x0000_8003_0000_0000;

/// The kinds and types of a mix's queries, in percent.
const MIX: [(u8, (Kind, u16)); 9] = [
    (44, (Kind::Steered, rtype::A)),
    (24, (Kind::Steered, rtype::AAAA)),
    (12, (Kind::Steered, rtype::HTTPS)),
    (8, (Kind::Missing, rtype::A)),
    (5, (Kind::Present, rtype::A)),
    (4, (Kind::Present, rtype::AAAA)),
    (1, (Kind::Apex, rtype::SOA)),
    (1, (Kind::Apex, rtype::NS)),
    (1, (Kind::Apex, rtype::DNSKEY)),
];
const MIX_DO_PERCENT: u8 = 85;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Load {
    /// One name, with IPv4 /24 subnets
    Ecs4,
    /// One name, with IPv6 /56 subnets
    Ecs6,
    /// One name, steered by the resolver's address, which 64 prefixes cover: all in the CPU's cache
    NoEcs,
    /// Like ecs6, over IPv6
    Ipv6,
    /// Signed zones, 85% with DO. 80% for 1,000 long steered names: A, AAAA and HTTPS; 60% with a
    /// /24, 15% with a /56. 8% missing names, 5% static, 4% NODATA, 3% SOA, NS and DNSKEY. All in
    /// mixed case, half with a cookie, a quarter over IPv6
    Mix,
    /// Like ecs4, with a client cookie in each query
    Cookie,
    /// Random names that do not exist
    Nxdomain,
    /// The address records of a zone
    Static,
    /// Like ecs4, for each host in turn
    Hosts,
    /// The queries of mix, to zones that are not signed
    MixUnsigned,
}

/// What a query's name is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Steered,
    /// This and the rest are in the static zone.
    Missing,
    Present,
    Apex,
}

impl Kind {
    /// Whether the first label varies, in place of the subnet. The client can vary only one.
    pub fn varies_label(self) -> bool {
        matches!(self, Self::Missing | Self::Present)
    }
}

impl Load {
    /// Those that are measured between two hosts, unless the command line has others.
    pub const USUAL: [Self; 7] = [
        Self::Ecs4,
        Self::Ecs6,
        Self::NoEcs,
        Self::Ipv6,
        Self::MixUnsigned,
        Self::Nxdomain,
        Self::Static,
    ];

    fn is_mix(self) -> bool {
        matches!(self, Self::Mix | Self::MixUnsigned)
    }
}

/// All of a query but its source address, and its subnet or first label. Its index is its DNS id.
pub struct Shape {
    pub kind: Kind,
    pub name: String,
    pub qtype: u16,
    pub dnssec_ok: bool,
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
        // The two mixes differ only in what is served.
        let load = if load.is_mix() { Load::Mix } else { load };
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
        if shape.kind.varies_label() {
            let label = match shape.kind {
                Kind::Present => self.workload.zone.present_label(&mut self.rng),
                _ if self.workload.is_signed || self.load.is_mix() => {
                    self.workload.zone.label_between(&mut self.rng)
                }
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

    /// The headers of right replies, and the mask under which they are compared.
    pub(super) fn headers(&self) -> ([u64; 2], u64) {
        let header = match self.load {
            Load::Mix => return ([NOERROR, NXDOMAIN], CODE_MASK),
            Load::Nxdomain => NXDOMAIN,
            _ => NOERROR + 1 + u64::from(self.workload.is_signed),
        };
        ([header; 2], CODE_MASK | ANCOUNT_MASK)
    }

    /// Where the eight bytes are that differ between the frames of a query's shape.
    pub(super) fn varied_at(&self, query: &Datagram, frame_length: usize) -> usize {
        let id = u16::from_be_bytes([query.payload[0], query.payload[1]]);
        match self.shapes[usize::from(id)].kind.varies_label() {
            false => frame_length - 8,
            true => frame_length - query.payload.len() + LABEL_AT,
        }
    }
}

impl Shape {
    fn new(load: Load, id: u16, workload: &Workload, rng: &mut Rng) -> Self {
        let (kind, qtype) = match load {
            Load::Mix | Load::MixUnsigned => by_percent(rng, &MIX),
            Load::Nxdomain => (Kind::Missing, rtype::A),
            Load::Static => (Kind::Present, rtype::A),
            _ => (Kind::Steered, rtype::A),
        };
        let mut name = match kind {
            Kind::Steered if load.is_mix() || load == Load::Hosts => {
                workload.hosts[usize::from(id) % workload.hosts.len()].clone()
            }
            Kind::Steered => HOST.to_owned(),
            Kind::Apex => APEX.to_owned(),
            _ => format!("{}.{APEX}", "x".repeat(size_of::<zone::Label>())),
        };
        let mut dnssec_ok = workload.is_signed;
        let (subnet_length, over_ipv6, cookie) = match load {
            Load::Ecs4 | Load::Hosts => (Some(24), false, false),
            Load::Ecs6 => (Some(56), false, false),
            Load::NoEcs | Load::Nxdomain | Load::Static => (None, false, false),
            Load::Ipv6 => (Some(56), true, false),
            Load::Cookie => (Some(24), false, true),
            Load::Mix | Load::MixUnsigned => {
                name = mixed_case(&name, rng);
                dnssec_ok = rng.u8(..100) < MIX_DO_PERCENT;
                let length = by_percent(rng, &[(60, Some(24)), (15, Some(56)), (25, None)]);
                let length = length.filter(|_| kind == Kind::Steered);
                (length, rng.u8(..4) == 0, rng.bool())
            }
        };

        let mut query = Query::new(&name).id(id).qtype(qtype).edns(1232);
        if dnssec_ok {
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
            kind,
            name,
            qtype,
            dnssec_ok,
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

fn by_percent<T: Copy>(rng: &mut Rng, shares: &[(u8, T)]) -> T {
    let (mut draw, mut index) = (rng.u8(..100), 0);
    while draw >= shares[index].0 {
        draw -= shares[index].0;
        index += 1;
    }
    shares[index].1
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::workload::Size;

    #[test]
    fn both_mixes_ask_the_same_and_a_fifth_is_not_steered() {
        let plain = Workload::new(Size::Small, None, false).unwrap();
        let mut mixes = [(Load::Mix, plain.signed()), (Load::MixUnsigned, &plain)]
            .map(|(load, workload)| Queries::new(load, workload, Default::default()));
        for _ in 0..2 * MIXED_SHAPES {
            assert_eq!(mixes[0].draw().to_frame(), mixes[1].draw().to_frame());
        }
        let shapes = &mixes[0].shapes;
        let percent =
            |is: fn(&&Shape) -> bool| 100 * shapes.iter().filter(is).count() / shapes.len();
        assert!((17..=23).contains(&percent(|it| it.kind != Kind::Steered)));
        assert!((80..=90).contains(&percent(|it| it.dnssec_ok)));
        for (_, wanted) in MIX {
            assert!(shapes.iter().any(|it| (it.kind, it.qtype) == wanted));
        }
    }
}
