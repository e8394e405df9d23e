//! Ethernet, IP and UDP: is this a datagram to one of our listeners?

use redirector_common::{
    address::Address,
    fold_checksum,
    image::{LISTENER_PROBES, Listener},
    outcome::Outcome,
};

use crate::{
    host::probe,
    maps::{Table, Workspace},
    packet::{MAX_OFFSET, Packet, Window, halves, wire},
    verifier::end_stage,
};

const IPV4: u16 = wire(0x0800);
const IPV6: u16 = wire(0x86dd);
const VLAN: u16 = wire(0x8100);
const SERVICE_VLAN: u16 = wire(0x88a8);
pub const UDP: u8 = 17;
pub const IPV4_HEADER: usize = 20;
pub const IPV6_HEADER: usize = 40;
pub const UDP_HEADER: usize = 8;

/// Gives `None` for other traffic, which is not counted.
#[inline(always)]
pub fn parse(packet: Packet, table: Table, work: &mut Workspace) -> Option<Result<(), Outcome>> {
    let ethernet = packet.window::<22>()?;
    let is_tag = |ether_type| ether_type == VLAN || ether_type == SERVICE_VLAN;
    let (ether_type, ip_offset) = if !is_tag(ethernet.get::<12, u16>()) {
        (ethernet.get::<12, u16>(), 14)
    } else if !is_tag(ethernet.get::<16, u16>()) {
        (ethernet.get::<16, u16>(), 18)
    } else {
        (ethernet.get::<20, u16>(), 22)
    };
    work.ip_offset = ip_offset as u32;
    let ip = match ether_type {
        IPV4 => parse_ipv4(packet.skip(ip_offset).window()?, work)?,
        IPV6 => parse_ipv6(packet.skip(ip_offset).window()?, work)?,
        _ => return None,
    };
    let (udp_offset, end) = (ip_offset + ip.header_length, ip_offset + ip.total_length);
    let udp = packet.at(udp_offset).window::<UDP_HEADER>()?;
    if !is_listed(table, work.destination, udp.number::<2>() as u64) {
        return None;
    }
    if !ip.plain
        || end > packet.length()
        || end > MAX_OFFSET
        || udp_offset + udp.number::<4>() != end
    {
        return Some(Err(Outcome::IpHeader));
    }
    // A group address in either place, or a source that the kernel would not reply to on the wire.
    let macs = ethernet.get::<0, u64>();
    if macs & (1 | 1 << 48) != 0
        || udp.get::<0, u16>() == 0
        || (!ip.unicast_source || is_listed(table, work.source, Listener::NO_REPLY))
            && !is_loopback(ethernet, work)
    {
        return Some(Err(Outcome::BadSource));
    }
    work.ports = udp.get::<0, u32>();
    work.udp_offset = udp_offset as u32;
    work.end = end as u32;
    end_stage(work);
    Some(Ok(()))
}

struct Ip {
    header_length: usize,
    total_length: usize,
    /// Whole, without options, and undamaged.
    plain: bool,
    unicast_source: bool,
}

#[inline(always)]
fn parse_ipv4(ip: Window<IPV4_HEADER>, work: &mut Workspace) -> Option<Ip> {
    const MORE_FRAGMENTS: u16 = wire(0x2000);
    const FRAGMENT_OFFSET: u16 = wire(0x1fff);
    let fragment = ip.get::<6, u16>();
    if ip.get::<9, u8>() != UDP || fragment & FRAGMENT_OFFSET != 0 {
        return None;
    }
    work.source = Address::from_ipv4(u32::from_be(ip.get::<12, u32>()));
    work.destination = Address::from_ipv4(u32::from_be(ip.get::<16, u32>()));
    let sum =
        halves(ip.get::<0, u64>()) + halves(ip.get::<8, u64>()) + u64::from(ip.get::<16, u32>());
    let (version_length, first_octet) = (ip.get::<0, u8>(), ip.get::<12, u8>());
    Some(Ip {
        header_length: usize::from(version_length & 0xf) * 4,
        total_length: ip.number::<2>(),
        plain: version_length == 0x45
            && fragment & MORE_FRAGMENTS == 0
            && fold_checksum(sum) == 0xffff,
        unicast_source: (1..224).contains(&first_octet) && first_octet != 127,
    })
}

#[inline(always)]
fn parse_ipv6(ip: Window<IPV6_HEADER>, work: &mut Workspace) -> Option<Ip> {
    let address = |high, low| Address {
        high: u64::from_be(high),
        low: u64::from_be(low),
    };
    work.source = address(ip.get::<8, u64>(), ip.get::<16, u64>());
    work.destination = address(ip.get::<24, u64>(), ip.get::<32, u64>());
    // A mapped destination would pass for an IPv4 listener.
    if ip.get::<6, u8>() != UDP || work.destination.is_ipv4() {
        return None;
    }
    Some(Ip {
        header_length: IPV6_HEADER,
        total_length: IPV6_HEADER + ip.number::<4>(),
        plain: ip.get::<0, u8>() >> 4 == 6,
        unicast_source: work.source.high != 0 && work.source.high >> 56 != 0xff,
    })
}

#[inline(always)]
fn is_listed(table: Table, address: Address, port: u64) -> bool {
    let wanted = Listener { address, port };
    let listeners = &table.root.listeners;
    probe::<LISTENER_PROBES>(table, listeners, wanted.hash(listeners.seed))
        .is_some_and(|block| *table.get::<Listener>(block) == wanted)
}

/// On `lo`, where MAC addresses are zero, the host's own programs ask from its own addresses.
#[inline(always)]
fn is_loopback(ethernet: Window<22>, work: &Workspace) -> bool {
    let group = if work.source.is_ipv4() {
        work.source.low as u32 >= 0xe000_0000
    } else {
        work.source.high >> 56 == 0xff
    };
    ethernet.get::<0, u64>() == 0 && ethernet.get::<8, u32>() == 0 && !group
}
