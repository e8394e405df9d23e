//! Turns the query into its reply, in place.

use aya_ebpf::{
    helpers::{bpf_xdp_adjust_head, bpf_xdp_adjust_tail, bpf_xdp_load_bytes, bpf_xdp_store_bytes},
    programs::XdpContext,
};
use redirector_common::{
    MAX_NSID, UDP_PAYLOAD_SIZE,
    cookie::Cookie,
    fold_checksum,
    image::{Answer, MAX_ANSWER, NO_RECORDS, Nsid, Records},
    maps::MAX_SAMPLED,
    outcome::Outcome,
    zone::{MAX_POINTERS, Prepared},
};

use crate::{
    frame::{IPV4_HEADER, IPV6_HEADER, UDP, UDP_HEADER},
    maps::{Table, enabled},
    offload,
    packet::{Packet, Window, halves, wire},
    query::{self, COOKIE_OPTION, DNS_HEADER, OPT, OPT_LENGTH},
    sample::buffer_length,
    verifier::{end_stage, opaque, rare},
    workspace::{Workspace, option},
};

/// Of the 256 bytes of headroom, the kernel keeps some; some drivers give only 192.
const SURE_HEADROOM: i32 = 144;
const HEADERS: usize = UDP_HEADER + DNS_HEADER;
/// RFC 1035 §4.2.1, RFC 6891 §6.2.3.
const ALWAYS_TAKEN: usize = 512;
const HOP_LIMIT: u8 = 64;

// Flags as wire.
const QR_AA: u16 = wire(0x8400);
const TC: u16 = wire(0x0200);
const RD_CD: u16 = wire(0x0110);

/// Notes its outcome in the workspace.
#[inline(always)]
pub fn write(
    context: &XdpContext,
    table: Table,
    work: &mut Workspace,
    mut records: &Records,
    slipped: bool,
) -> Result<(), Outcome> {
    (work.flags, work.outcome) = (QR_AA, Outcome::Answered as u32);
    if is_prepared(work) {
        let prepared = table.get::<Prepared>(work.prepared);
        (work.flags, work.outcome) = (prepared.flags, prepared.outcome.into());
    }
    let mut end = end(work, &records.answer);
    if slipped || !fits(work, end) {
        core::hint::cold_path();
        if slipped {
            (work.scope, work.flags, work.outcome) = (0, QR_AA, Outcome::Slipped as u32);
        } else {
            work.outcome = Outcome::Truncated as u32;
        }
        work.flags |= TC;
        end -= usize::from(records.answer.length) + link_length(work);
        (records, work.prepared, work.link_length) = (table.get(NO_RECORDS), 0, 0);
    }
    if end - work.ip_offset as usize > work.mtu.into() {
        return Err(rare!(OverMtu));
    }
    resize(context, work, end)?;
    work.end = end as u32;
    end_stage(work);

    fill(context, table, work, records).ok_or_else(|| rare!(Failed))?;
    end_stage(work);
    if is_prepared(work) {
        move_pointers(Packet::new(context), table, work).ok_or_else(|| rare!(Failed))?;
        end_stage(work);
    }
    Ok(())
}

/// Where the frame ends with these records.
#[inline(always)]
pub fn end(work: &Workspace, answer: &Answer) -> usize {
    let end = work.question_end + u32::from(answer.length) + work.opt_length;
    end as usize + link_length(work)
}

#[inline(always)]
fn link_length(work: &Workspace) -> usize {
    match enabled!(DNSSEC) {
        true => work.link_length as usize,
        false => 0,
    }
}

/// Whether the client takes a reply whose frame ends here.
#[inline(always)]
pub fn fits(work: &Workspace, end: usize) -> bool {
    let size = end - work.udp_offset as usize - UDP_HEADER;
    if size <= ALWAYS_TAKEN {
        return true;
    }
    core::hint::cold_path();
    size <= u16::from_be(work.payload_size).min(UDP_PAYLOAD_SIZE).into()
}

/// Whether the records are a zone's, or signed.
#[inline(always)]
fn is_prepared(work: &Workspace) -> bool {
    work.prepared != 0 && enabled!(ZONES)
}

/// Makes the frame `length` bytes long, keeping all up to the end of the question.
///
/// Buffers that came from a socket have almost no tailroom, so those grow at the head.
#[inline(always)]
fn resize(context: &XdpContext, work: &mut Workspace, length: usize) -> Result<(), Outcome> {
    let growth = length as i32 - Packet::new(context).length() as i32;
    // SAFETY: no packet pointer is kept across these calls, and the buffer holds `kept` bytes.
    unsafe {
        if bpf_xdp_adjust_tail(context.ctx, growth) == 0 {
            return Ok(());
        }
        core::hint::cold_path();
        let mut at_head = growth;
        if growth <= 0 {
            return Err(rare!(NoRoom));
        }
        // Offload would look for the UDP header where it was.
        if work.offloaded != 0 {
            return Err(rare!(ChecksumOffload));
        }
        if bpf_xdp_adjust_head(context.ctx, -growth) != 0 {
            at_head = SURE_HEADROOM;
            if growth <= at_head || bpf_xdp_adjust_tail(context.ctx, growth - at_head) != 0 {
                return Err(rare!(NoRoom));
            }
            if bpf_xdp_adjust_head(context.ctx, -at_head) != 0 {
                bpf_xdp_adjust_tail(context.ctx, at_head - growth);
                return Err(rare!(NoRoom));
            }
        }
        let (buffer, kept) = (
            work.sample.message.as_mut_ptr().cast(),
            buffer_length(work.question_end as usize),
        );
        let moved = bpf_xdp_load_bytes(context.ctx, at_head as u32, buffer, kept) == 0
            && bpf_xdp_store_bytes(context.ctx, 0, buffer, kept) == 0;
        if moved { Ok(()) } else { Err(rare!(Failed)) }
    }
}

/// Each part gives its share of the UDP checksum. The query's is of no use: it may be unfinished.
#[inline(always)]
fn fill(context: &XdpContext, table: Table, work: &mut Workspace, records: &Records) -> Option<()> {
    let (offset, length) = (
        work.question_end as usize,
        usize::from(records.answer.length),
    );
    let mut sum = work.question_sum + placed(records.answer.checksum.into(), offset);
    work.counts = records.answer.counts;
    write_records(context, table, offset, records, prepared_records(work))?;
    end_stage(work);
    if link_length(work) != 0 {
        let offset = work.question_end as usize + usize::from(records.answer.length);
        let link = table.get::<Records>(work.link);
        // No reply has as many as 256 records, so nothing carries.
        work.counts = work.counts.wrapping_add(link.answer.counts);
        sum += placed(link.answer.checksum.into(), offset);
        write_records(
            context,
            table,
            offset,
            link,
            work.link.wrapping_add(size_of::<Answer>() as u32),
        )?;
        end_stage(work);
    }
    let packet = Packet::new(context);
    if is_prepared(work) {
        sum += finish_prepared(packet, table, work, records.answer.length)?;
    }
    end_stage(work);
    if work.options & option::EDNS != 0 {
        sum += write_opt(packet, table, work, offset + length + link_length(work))?;
    }
    end_stage(work);
    swap_macs(packet, work)?;
    let (headers, addresses) = write_ip(packet.at(work.ip_offset as usize), work)?;
    sum += addresses;
    let length = wire((work.end - work.udp_offset) as usize);
    let flags = headers.get::<10, u16>() & RD_CD | work.flags;
    let (ports, counts) = (work.ports, work.counts);
    headers.set::<0, u16>((ports >> 16) as u16);
    headers.set::<2, u16>(ports as u16);
    headers.set::<4, u16>(length);
    headers.set::<10, u16>(flags);
    // QDCOUNT is the query's, and so is the OPT record's part of ARCOUNT.
    headers.set::<14, u32>(counts);
    const UDP_AND_QDCOUNT: u32 = wire(UDP as usize + 1) as u32;
    let small = UDP_AND_QDCOUNT + 2 * u32::from(length) + u32::from(flags);
    sum += u64::from(small + u32::from(headers.get::<8, u16>()))
        + u64::from(ports)
        + u64::from(counts);
    // Zero would mean "no checksum" (RFC 768).
    let checksum = !fold_checksum(sum);
    headers.set::<6, u16>(if checksum == 0 { 0xffff } else { checksum });
    if work.offloaded != 0 {
        headers.set::<6, u16>(offload::pseudo_header_sum(work));
    }
    Some(())
}

/// At an odd offset a sum's bytes swap, which is a multiplication by 256 (RFC 1071 §2).
#[inline(always)]
fn placed(sum: u64, offset: usize) -> u64 {
    sum << (offset % 2 * 8)
}

/// Writes records at an offset. If they can be long, `in_image` is where their bytes are.
#[inline(always)]
fn write_records(
    context: &XdpContext,
    table: Table,
    offset: usize,
    records: &Records,
    in_image: u32,
) -> Option<()> {
    let (start, length) = (
        Packet::new(context).at(offset),
        usize::from(records.answer.length),
    );
    match length {
        // A record is longer than a word.
        ..8 => Some(()),
        8..16 => copy::<8, 1>(start, records, length),
        16..32 => copy::<16, 1>(start, records, length),
        32..=MAX_ANSWER => copy::<32, { MAX_ANSWER / 32 }>(start, records, length),
        _ => store(context, table.get(in_image), offset, length),
    }
}

/// Copies up to `PIECES` whole pieces. The records may end the packet, so one more ends with them.
#[inline(always)]
fn copy<const N: usize, const PIECES: usize>(
    start: Packet,
    records: &Records,
    length: usize,
) -> Option<()> {
    let last = opaque(length - N) & MAX_ANSWER;
    start.at(last).window::<N>()?.fill(records, last);
    let mut rest = start;
    for piece in 0..PIECES {
        rest.window::<N>()?.fill(records, piece * N);
        if (piece + 1) * N >= last {
            break;
        }
        rest = rest.skip(N);
    }
    Some(())
}

/// Where the records of the zone's reply are in the image.
#[inline(always)]
fn prepared_records(work: &Workspace) -> u32 {
    work.prepared
        .wrapping_add((size_of::<Prepared>() + size_of::<Answer>()) as u32)
}

#[inline(always)]
fn store(
    context: &XdpContext,
    bytes: &[u8; MAX_SAMPLED],
    offset: usize,
    length: usize,
) -> Option<()> {
    let (offset, length) = (offset as u32, buffer_length(length));
    // SAFETY: the helper only reads the buffer, which holds that many bytes.
    let status = unsafe {
        bpf_xdp_store_bytes(
            context.ctx,
            offset,
            bytes.as_ptr().cast_mut().cast(),
            length,
        )
    };
    (status == 0).then_some(())
}

/// Counts the additional records. Gives the checksum's share of that, and of moving the pointers.
#[inline(always)]
fn finish_prepared(packet: Packet, table: Table, work: &mut Workspace, length: u16) -> Option<u64> {
    const ARCOUNT: usize = UDP_HEADER + 10;
    let prepared = table.get::<Prepared>(work.prepared);
    let count = packet
        .at(work.udp_offset as usize + ARCOUNT)
        .window::<2>()?;
    count.set::<0, u16>(wire(count.number::<0>() + usize::from(prepared.additional)));

    work.pointers = prepared_records(work).wrapping_add((u32::from(length) + 1) & !1);
    let moved = u64::from(wire(longer_by(work, prepared))) * u64::from(prepared.pointer_weight);
    Some(placed(moved, work.question_end as usize) + u64::from(wire(prepared.additional.into())))
}

/// How much longer the question is than the one for which the pointers were written.
#[inline(always)]
fn longer_by(work: &Workspace, prepared: &Prepared) -> usize {
    work.name_length.wrapping_sub(prepared.anchor.into()) as usize
}

/// It comes last, where the verifier has only one state to take through the loop.
#[inline(always)]
fn move_pointers(packet: Packet, table: Table, work: &Workspace) -> Option<()> {
    let prepared = table.get::<Prepared>(work.prepared);
    let (start, longer_by) = (work.question_end as usize, longer_by(work, prepared));
    for index in 0..MAX_POINTERS {
        // Hidden, so that the verifier does not learn a new bound from each round.
        if opaque(index.wrapping_sub(prepared.pointers.into()) as usize) as u32 >> 31 == 0 {
            break;
        }
        let place = usize::from(*table.element::<u16>(work.pointers, index));
        let pointer = packet.at(start + place).window::<2>()?;
        pointer.set::<0, u16>(wire(pointer.number::<0>().wrapping_add(longer_by)));
    }
    Some(())
}

#[inline(always)]
fn write_opt(packet: Packet, table: Table, work: &mut Workspace, start: usize) -> Option<u64> {
    const FIXED: u64 =
        (wire(OPT as usize) as u64) << 8 | (wire(UDP_PAYLOAD_SIZE as usize) as u64) << 24;
    let mut offset = start + OPT_LENGTH;
    let flags = u64::from(work.options & option::DNSSEC_OK);
    let length = wire((work.end as usize).wrapping_sub(offset));
    let opt = packet.at(start).window::<OPT_LENGTH>()?;
    opt.set::<8, u8>(0);
    opt.set::<9, u16>(length);
    opt.set::<0, u64>(FIXED | flags << 56);
    // With the record's part of ARCOUNT.
    let sum = (FIXED >> 32) + (FIXED & 0xffff_ffff) + ((flags + u64::from(length)) << 8);
    let mut sum = placed(sum, start) + u64::from(wire(1));

    if enabled!(NSID) && work.options & option::NSID != 0 {
        sum += placed(write_nsid(packet.at(offset), &table.root.nsid)?, offset);
        end_stage(work);
        offset += 4 + table.root.nsid.length as usize;
    }
    if enabled!(COOKIES) && work.options & option::COOKIE != 0 {
        sum += placed(write_cookie(packet.at(offset), &work.cookie)?, offset);
        offset += COOKIE_OPTION;
    }
    if work.ecs_length != 0 {
        sum += placed(write_ecs(packet, work, offset)?, offset);
    }
    Some(sum)
}

#[inline(always)]
fn write_nsid(start: Packet, nsid: &Nsid) -> Option<u64> {
    let header = u32::from(query::NSID) | u32::from(wire(nsid.length as usize)) << 16;
    start.window::<4>()?.set::<0, u32>(header);
    let mut rest = start.skip(4);
    for index in 0..MAX_NSID {
        if index >= nsid.length as usize {
            break;
        }
        rest.window::<1>()?.set::<0, u8>(nsid.bytes[index]);
        rest = rest.skip(1);
    }
    Some(u64::from(header) + u64::from(nsid.checksum))
}

#[inline(always)]
fn write_cookie(start: Packet, cookie: &Cookie) -> Option<u64> {
    const HEADER: u32 = query::COOKIE as u32 | (wire(size_of::<Cookie>()) as u32) << 16;
    let option = start.window::<COOKIE_OPTION>()?;
    option.set::<0, u32>(HEADER);
    option.set::<4, u64>(cookie.client);
    option.set::<12, u64>(cookie.header);
    option.set::<20, u64>(cookie.hash);
    Some(u64::from(HEADER) + halves(cookie.client) + halves(cookie.header) + halves(cookie.hash))
}

/// Echoes the option with its scope. The words overlap, so they are written from the last.
#[inline(always)]
fn write_ecs(packet: Packet, work: &Workspace, offset: usize) -> Option<u64> {
    let scope = (work.scope as i32 - work.scope_offset as i32).max(0) as u32;
    let option = packet.at(offset);
    packet
        .at(work.end as usize - 8)
        .window::<8>()?
        .set::<0, u64>(work.ecs[2]);
    if work.ecs_length > 16 {
        option.window::<16>()?.set::<8, u64>(work.ecs[1]);
    }
    option
        .window::<8>()?
        .set::<0, u64>(work.ecs[0] | u64::from(scope) << 56);
    Some(work.ecs_sum + (u64::from(scope) << 8))
}

#[inline(always)]
fn swap_macs(packet: Packet, work: &Workspace) -> Option<()> {
    let macs = packet.window::<12>()?;
    let [ours, theirs] = if enabled!(ROUTE_CHECK) {
        let [first, second, third] = work.macs;
        [
            (first, second as u16),
            (second >> 16 | third << 16, (third >> 16) as u16),
        ]
    } else {
        [
            (macs.get::<0, u32>(), macs.get::<4, u16>()),
            (macs.get::<6, u32>(), macs.get::<10, u16>()),
        ]
    };
    macs.set::<0, u32>(theirs.0);
    macs.set::<4, u16>(theirs.1);
    macs.set::<6, u32>(ours.0);
    macs.set::<10, u16>(ours.1);
    Some(())
}

/// Writes a fresh header. Gives the two that follow, and the addresses' share of the UDP checksum.
#[inline(always)]
fn write_ip(start: Packet, work: &Workspace) -> Option<(Window<HEADERS>, u64)> {
    if work.udp_offset - work.ip_offset == IPV4_HEADER as u32 {
        // With DF set, the identification may be 0 (RFC 6864 §4.1).
        const FIRST: u64 = 0x45 | (wire(0x4000) as u64) << 48;
        const TTL_PROTOCOL: u32 = HOP_LIMIT as u32 | (UDP as u32) << 8;
        let ip = start.window::<{ IPV4_HEADER + HEADERS }>()?;
        let addresses = ip.get::<12, u64>();
        let first = FIRST | u64::from(wire((work.end - work.ip_offset) as usize)) << 16;
        let checksum = !fold_checksum(halves(first) + u64::from(TTL_PROTOCOL) + halves(addresses));
        ip.set::<0, u64>(first);
        ip.set::<8, u32>(TTL_PROTOCOL | u32::from(checksum) << 16);
        ip.set::<12, u32>((addresses >> 32) as u32);
        ip.set::<16, u32>(addresses as u32);
        return Some((ip.end(), halves(addresses)));
    }
    const FIRST: u64 = 0x60 | (UDP as u64) << 48 | (HOP_LIMIT as u64) << 56;
    let ip = start.window::<{ IPV6_HEADER + HEADERS }>()?;
    let (source_high, source_low) = (ip.get::<8, u64>(), ip.get::<16, u64>());
    let (destination_high, destination_low) = (ip.get::<24, u64>(), ip.get::<32, u64>());
    ip.set::<0, u64>(FIRST | u64::from(wire((work.end - work.udp_offset) as usize)) << 32);
    ip.set::<8, u64>(destination_high);
    ip.set::<16, u64>(destination_low);
    ip.set::<24, u64>(source_high);
    ip.set::<32, u64>(source_low);
    Some((
        ip.end(),
        halves(source_high)
            + halves(source_low)
            + halves(destination_high)
            + halves(destination_low),
    ))
}
