//! The DNS query. Anything unusual is left to userspace, which knows the right error for it.

use redirector_common::{
    address::Address,
    cookie::Cookie,
    name::{BYTES, MAX_WORDS, mix, to_lowercase, zero_bytes},
    outcome::Outcome,
};

use crate::{
    frame::UDP_HEADER,
    maps::{Table, enabled},
    packet::{Packet, halves, wire},
    verifier::{end_stage, opaque, rare},
    workspace::{Workspace, option},
};

pub const DNS_HEADER: usize = 12;
/// The question's type and class.
pub const TYPE_CLASS: usize = 4;
/// An OPT record without options.
pub const OPT_LENGTH: usize = 11;
pub const OPT: u16 = 41;
pub const NSID: u16 = wire(3);
const ECS: u16 = wire(8);
pub const COOKIE: u16 = wire(10);
pub const COOKIE_OPTION: usize = 4 + size_of::<Cookie>();
const IN: u16 = wire(1);
pub const ANY: u32 = 255;
const IXFR: usize = 251;
const AXFR: usize = 252;
const MAX_OPTIONS: usize = 16;

/// Copies the name, and gives its hash.
///
/// The name is taken to end at the first zero byte, without a walk of its labels: if it then equals
/// a host's name, it is well-formed.
#[inline(always)]
pub fn parse_question(packet: Packet, table: Table, work: &mut Workspace) -> Result<u64, Outcome> {
    let message = packet.at(work.udp_offset as usize + UDP_HEADER);
    let header = message
        .window::<DNS_HEADER>()
        .ok_or_else(|| rare!(Malformed))?;
    // QR and the opcode are clear; there is one question, and at most one additional record.
    let counts = header.get::<4, u64>();
    if header.get::<2, u8>() & 0xf8 != 0 || counts & !(1 << 56) != u64::from(wire(1)) {
        return Err(rare!(NotQuery));
    }
    work.options = (counts >> 56) as u32 * option::EDNS;

    let (mut hash, mut sum) = (table.root.hosts.seed, 0);
    let mut rest = message.skip(DNS_HEADER);
    let mut index = 0;
    let (word, lower, zeros) = loop {
        // Type and class follow the name, so with under eight bytes left it ends within four.
        let word = match rest.window::<8>() {
            Some(word) => word.get::<0, u64>(),
            None => {
                u64::from(
                    rest.window::<4>()
                        .ok_or_else(|| rare!(Malformed))?
                        .get::<0, u32>(),
                ) | u64::MAX << 32
            }
        };
        let (lower, zeros) = (to_lowercase(word), zero_bytes(word));
        if zeros != 0 {
            break (word, lower, zeros);
        }
        (work.name[index], hash, sum) = (lower, mix(hash, lower), sum + halves(word));
        index += 1;
        // Linux 6.1 refuses a loop whose body runs on into its head, so it ends with the test.
        rest = rest.skip(8);
        if index == MAX_WORDS {
            return Err(rare!(Malformed));
        }
    };
    // The bits up to the first zero byte's last.
    let in_name = zeros ^ zeros.wrapping_sub(1);
    let (word, lower) = (word & in_name, lower & in_name);
    (work.name[index], hash, sum) = (lower, mix(hash, lower), sum + halves(word));
    work.name[index + 1] = 0;
    let length = index * 8 + ((in_name & BYTES).wrapping_mul(BYTES) >> 56) as usize;
    work.name_length = length as u32;
    work.question_end = work.udp_offset + (UDP_HEADER + DNS_HEADER + length + TYPE_CLASS) as u32;
    work.question_sum = sum;
    end_stage(work);
    if work.name_length > 255 {
        Err(rare!(Malformed))
    } else {
        Ok(hash)
    }
}

/// Reads the rest of the query: type, class and the OPT record.
#[inline(always)]
pub fn parse_edns(packet: Packet, table: Table, work: &mut Workspace) -> Result<(), Outcome> {
    let (question_end, end) = (work.question_end as usize, work.end as usize);
    let rest = packet.at(question_end - TYPE_CLASS);
    let question = rest
        .window::<TYPE_CLASS>()
        .ok_or_else(|| rare!(Malformed))?;
    if question.get::<2, u16>() != IN || matches!(question.number::<0>(), IXFR | AXFR) {
        return Err(rare!(Unsupported));
    }
    work.qtype = question.number::<0>() as u32;
    work.question_sum += u64::from(question.get::<0, u32>()) << (question_end % 2 * 8);
    work.ecs_length = 0;
    if work.options == 0 {
        (work.payload_size, work.opt_length) = (0, 0);
        end_stage(work);
        return if question_end == end {
            Ok(())
        } else {
            Err(rare!(Malformed))
        };
    }

    let opt = rest
        .skip(TYPE_CLASS)
        .window::<OPT_LENGTH>()
        .ok_or_else(|| rare!(Malformed))?;
    let mut offset = question_end + OPT_LENGTH;
    // The root as owner, then the type.
    if opt.get::<0, u32>() & 0x00ff_ffff != u32::from(OPT) << 16
        || offset + opt.number::<9>() != end
    {
        return Err(rare!(Malformed));
    }
    if opt.get::<6, u8>() != 0 {
        return Err(rare!(Unsupported));
    }
    work.payload_size = opt.get::<3, u16>();
    work.options |= u32::from(opt.get::<7, u8>()) & option::DNSSEC_OK;

    work.opt_length = OPT_LENGTH as u32;

    let mut left = opaque(MAX_OPTIONS);
    while offset < end {
        if offset == work.guess.ecs_offset as usize && work.ecs_length == 0 {
            work.ecs_length = (end - offset) as u32;
            work.opt_length += work.ecs_length;
            work.options |= option::SUBNET;
            end_stage(work);
            return Ok(());
        }
        left = left.checked_sub(1).ok_or_else(|| rare!(Unsupported))?;
        offset += note_option(packet, table, work, offset)?;
        end_stage(work);
    }
    if offset != end {
        return Err(rare!(Malformed));
    }
    if work.ecs_length != 0 {
        parse_ecs(packet, work).ok_or_else(|| rare!(Malformed))?;
    }
    end_stage(work);
    Ok(())
}

/// Gives the length of the option at `offset`, with its header.
#[inline(always)]
fn note_option(
    packet: Packet,
    table: Table,
    work: &mut Workspace,
    offset: usize,
) -> Result<usize, Outcome> {
    let start = packet.at(offset);
    let header = start.window::<4>().ok_or_else(|| rare!(Malformed))?;
    let length = header.number::<2>();
    match header.get::<0, u16>() {
        ECS if work.ecs_length != 0 => return Err(rare!(Malformed)),
        ECS => (work.ecs_offset, work.ecs_length) = (offset as u32, 4 + length as u32),
        // Only the first cookie counts (RFC 7873 §5.2).
        COOKIE if enabled!(COOKIES) && work.options & option::COOKIE == 0 => {
            work.cookie = parse_cookie(start.skip(4), length).ok_or_else(|| rare!(Malformed))?;
            work.options |= option::COOKIE;
            work.opt_length += COOKIE_OPTION as u32;
        }
        NSID if enabled!(NSID) && work.options & option::NSID == 0 => {
            work.options |= option::NSID;
            work.opt_length += 4 + table.root.nsid.length;
        }
        _ => {}
    }
    // Read again, so that the verifier forgets what the branches above taught it.
    end_stage(work);
    Ok(4 + header.number::<2>())
}

/// RFC 7873 §4: a client cookie of 8 bytes, and maybe a server cookie of 8 to 32.
#[inline(always)]
fn parse_cookie(data: Packet, length: usize) -> Option<Cookie> {
    if length == size_of::<Cookie>() {
        let data = data.window::<24>()?;
        return Some(Cookie {
            client: data.get::<0, _>(),
            header: data.get::<8, _>(),
            hash: data.get::<16, _>(),
        });
    }
    let client = data.window::<8>()?.get::<0, _>();
    matches!(length, 8 | 16..=40).then_some(Cookie {
        client,
        header: 0,
        hash: 0,
    })
}

#[inline(always)]
fn parse_ecs(packet: Packet, work: &mut Workspace) -> Option<()> {
    let option = packet.at(work.ecs_offset as usize);
    read_subnet(option, option.window::<8>()?.get::<0, _>(), work)?;
    work.guess.ecs_offset = 0;
    work.opt_length += work.ecs_length;
    if work.ecs_length > 8 {
        work.options |= option::SUBNET;
    }
    Some(())
}

/// RFC 7871 §6. `header` is the option's first eight bytes; a constant folds most checks away.
#[inline(always)]
pub fn read_subnet(option: Packet, header: u64, work: &mut Workspace) -> Option<()> {
    let number = |at: u32| usize::from(u16::from_be((header >> (8 * at)) as u16));
    let (length, family) = (4 + number(2), number(4));
    let (source_length, scope) = (usize::from((header >> 48) as u8), header >> 56);
    let address_bytes = (source_length + 7) >> 3;
    let longest = match family {
        1 => 32,
        2 => 128,
        _ => return None,
    };
    if source_length > longest || length != 8 + address_bytes || scope != 0 {
        return None;
    }
    // The address may end the packet, so it is read by the word that ends with it.
    let last = option.skip(address_bytes).window::<8>()?.get::<0, u64>();
    (work.ecs[0], work.ecs[2]) = (header, last);
    work.ecs_sum = halves(work.ecs[0]);
    work.scope_offset = 128 - longest as u32;
    if source_length == 0 {
        return Some(());
    }
    if last >> 56 & ((1 << (source_length.wrapping_neg() % 8)) - 1) != 0 {
        return None;
    }
    let tail = last >> (address_bytes.wrapping_neg() % 8 * 8);
    work.ecs_sum += halves(tail);
    work.subnet = if family == 1 {
        Address::from_ipv4(u32::from_be(tail as u32))
    } else if address_bytes <= 8 {
        Address {
            high: u64::from_be(tail),
            low: 0,
        }
    } else {
        work.ecs[1] = option.window::<16>()?.get::<8, u64>();
        work.ecs_sum += halves(work.ecs[1]);
        Address {
            high: u64::from_be(work.ecs[1]),
            low: u64::from_be(tail),
        }
    };
    Some(())
}
