//! Ethernet, IP and UDP: is this a datagram to one of our listeners?

use core::hint::cold_path;

use aya_ebpf::programs::XdpContext;
use redirector_common::{
    address::Address,
    fold_checksum,
    image::{LISTENER_PROBES, Listener},
    ingress::{INGRESS_PROBES, Ingress, IngressKey, flag, tag},
    outcome::Outcome,
};

use crate::{
    host::probe,
    maps::Table,
    packet::{MAX_OFFSET, Packet, Window, wire},
    verifier::{end_stage, opaque, rare},
    workspace::Workspace,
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
pub fn parse(
    context: &XdpContext,
    table: Table,
    work: &mut Workspace,
) -> Option<Result<(), Outcome>> {
    if work.known.generation != table.root.generation {
        cold_path();
        let known = &mut work.known;
        known.generation = table.root.generation;
        (known.listeners[0].port, known.listeners[1].port) = (u64::MAX, u64::MAX);
        known.ingress.mac = u64::MAX;
    }
    let packet = Packet::new(context);
    let ethernet = packet.window::<22>()?;
    let is_tag = |ether_type| ether_type == VLAN || ether_type == SERVICE_VLAN;
    let (outer, inner) = (ethernet.get::<12, u32>(), ethernet.get::<16, u32>());
    let (ether_type, ip_offset, tags) = if !is_tag(outer as u16) {
        (outer as u16, 14, 0)
    } else if !is_tag(inner as u16) {
        (inner as u16, 18, tag(outer))
    } else {
        (ethernet.get::<20, u16>(), 22, tag(outer) | tag(inner) << 16)
    };
    work.tags = tags;
    work.ip_offset = ip_offset as u32;
    let ip = packet.skip(ip_offset);
    let verdict = match ether_type {
        IPV4 => parse_ipv4(ip, table, work)?,
        IPV6 => parse_ipv6(ip, table, work)?,
        _ => return None,
    };
    end_stage(work);
    if verdict == Err(Outcome::IpHeader)
        || work.end as usize > MAX_OFFSET
        || work.end as usize > opaque(packet.length())
    {
        return Some(Err(rare!(IpHeader)));
    }
    let macs = ethernet.get::<0, u64>();
    // A group address in either place, or source port 0.
    if macs & (1 | 1 << 48) != 0
        || work.ports as u16 == 0
        || verdict.is_err() && !is_loopback(ethernet, work)
    {
        return Some(Err(rare!(BadSource)));
    }
    let key = IngressKey::new(context.ingress_ifindex() as u32, work.tags, macs);
    Some(check_ingress(table, work, key))
}

/// Leaves to the stack what that would not deliver, and what XDP cannot tell apart.
#[inline(always)]
fn check_ingress(table: Table, work: &mut Workspace, key: IngressKey) -> Result<(), Outcome> {
    if work.known.ingress != key {
        cold_path();
        let ingresses = &table.root.ingresses;
        let ingress = probe::<INGRESS_PROBES, _>(table.image, ingresses, key.hash(ingresses.seed))
            .map(|block| table.get::<Ingress>(block))
            .filter(|ingress| ingress.key == key)
            .ok_or_else(|| rare!(OtherLink))?;
        (work.interface, work.mtu, work.link_flags) =
            (ingress.interface, ingress.mtu, ingress.flags);
        work.known.ingress = key;
    }
    end_stage(work);
    if work.link_flags & flag::HIDDEN_TAG != 0 {
        Err(rare!(HiddenTag))
    } else {
        Ok(())
    }
}

#[inline(always)]
fn parse_ipv4(start: Packet, table: Table, work: &mut Workspace) -> Option<Result<(), Outcome>> {
    const MORE_FRAGMENTS: u16 = wire(0x2000);
    const FRAGMENT_OFFSET: u16 = wire(0x1fff);
    let ip = start.window::<{ IPV4_HEADER + UDP_HEADER }>()?;
    if ip.get::<9, u8>() != UDP {
        return None;
    }
    work.destination = Address::from_ipv4(u32::from_be(ip.get::<16, u32>()));
    let fragment = ip.get::<6, u16>();
    if ip.get::<0, u8>() != 0x45 || fragment & (MORE_FRAGMENTS | FRAGMENT_OFFSET) != 0 {
        cold_path();
        if fragment & FRAGMENT_OFFSET != 0 {
            return None;
        }
        let udp = start.skip(usize::from(ip.get::<0, u8>() & 0xf) * 4);
        find_listener::<0>(table, work, udp.window()?)?;
        return Some(Err(rare!(IpHeader)));
    }
    let udp = ip.end();
    find_listener::<0>(table, work, udp)?;

    let words = [
        ip.get::<0, u32>(),
        ip.get::<4, _>(),
        ip.get::<8, _>(),
        ip.get::<12, _>(),
        ip.get::<16, _>(),
    ];
    if fold_checksum(words.into_iter().map(u64::from).sum()) != 0xffff
        || ip.number::<2>() != IPV4_HEADER + udp.number::<4>()
    {
        return Some(Err(rare!(IpHeader)));
    }
    note_udp(udp, IPV4_HEADER, work);
    work.source = Address::from_ipv4(u32::from_be(ip.get::<12, u32>()));
    Some(match ip.get::<12, u8>() {
        0 | 127 | 224.. => Err(rare!(BadSource)),
        _ => check_source(table, work.source),
    })
}

#[inline(always)]
fn parse_ipv6(start: Packet, table: Table, work: &mut Workspace) -> Option<Result<(), Outcome>> {
    let address = |high, low| Address {
        high: u64::from_be(high),
        low: u64::from_be(low),
    };
    let (ip, udp) = (
        start.window::<IPV6_HEADER>()?,
        start.skip(IPV6_HEADER).window()?,
    );
    work.destination = address(ip.get::<24, u64>(), ip.get::<32, u64>());
    // A mapped destination would pass for an IPv4 listener.
    if ip.get::<6, u8>() != UDP || work.destination.is_ipv4() {
        return None;
    }
    find_listener::<1>(table, work, udp)?;

    if ip.get::<0, u8>() >> 4 != 6 || ip.get::<4, u16>() != udp.get::<4, u16>() {
        return Some(Err(rare!(IpHeader)));
    }
    note_udp(udp, IPV6_HEADER, work);
    work.source = address(ip.get::<8, u64>(), ip.get::<16, u64>());
    Some(match work.source.high {
        0 | 0xff00_0000_0000_0000.. => Err(rare!(BadSource)),
        _ => check_source(table, work.source),
    })
}

#[inline(always)]
fn note_udp(udp: Window<UDP_HEADER>, ip_header: usize, work: &mut Workspace) {
    work.ports = udp.get::<0, u32>();
    work.udp_offset = work.ip_offset + ip_header as u32;
    work.end = work.udp_offset + udp.number::<4>() as u32;
}

/// Refuses this host's own addresses, and its subnets' broadcast addresses.
#[inline(always)]
fn check_source(table: Table, source: Address) -> Result<(), Outcome> {
    let ([first, second], bits) = (table.root.no_reply_bits, Listener::bits(source));
    if first >> bits[0] & second >> bits[1] & 1 != 0 && is_listed(table, source, Listener::NO_REPLY)
    {
        Err(rare!(BadSource))
    } else {
        Ok(())
    }
}

#[inline(always)]
fn find_listener<const FAMILY: usize>(
    table: Table,
    work: &mut Workspace,
    udp: Window<UDP_HEADER>,
) -> Option<()> {
    let (address, port) = (work.destination, udp.number::<2>() as u64);
    let known = &mut work.known.listeners[FAMILY];
    if *known != (Listener { address, port }) {
        is_listed(table, address, port).then_some(())?;
        *known = Listener { address, port };
    }
    Some(())
}

#[inline(always)]
fn is_listed(table: Table, address: Address, port: u64) -> bool {
    cold_path();
    let wanted = Listener { address, port };
    let listeners = &table.root.listeners;
    probe::<LISTENER_PROBES, _>(table.image, listeners, wanted.hash(listeners.seed))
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
