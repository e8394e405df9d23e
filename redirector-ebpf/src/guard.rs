//! What the firewall and the routing table would have done: deny list, rate limit, route check.

use aya_ebpf::{
    bindings::{BPF_FIB_LKUP_RET_SUCCESS, bpf_fib_lookup as FibLookup},
    helpers::{bpf_fib_lookup, bpf_get_prandom_u32},
    programs::XdpContext,
};
use redirector_common::{
    address::Address,
    image::{ACCESS_PARTITION, access},
    ingress::flag,
    outcome::Outcome,
};

use crate::{
    frame::UDP,
    index,
    maps::{self, Table, enabled, setting},
    packet::Packet,
    verifier::{end_stage, opaque, rare},
    workspace::{self, Workspace, charge, option},
};

#[inline(always)]
pub fn check_access(table: Table, work: &mut Workspace) -> Result<(), Outcome> {
    if enabled!(RATE_LIMIT) {
        (work.charge, work.options) = (charge::NOT_YET, 0);
    }
    if !enabled!(ACCESS) {
        return Ok(());
    }
    work.access = index::locate(table, ACCESS_PARTITION, &work.source, None)?.region();
    end_stage(work);
    if work.access == access::DENIED {
        Err(rare!(Denied))
    } else {
        Ok(())
    }
}

/// Renews the cookie, and tells whether the reply must be a truncated one.
#[inline(always)]
pub fn limit_rate(table: Table, work: &mut Workspace) -> Result<bool, Outcome> {
    let has_cookie = enabled!(COOKIES) && work.options & option::COOKIE != 0;
    let proven = has_cookie && opaque(renew_cookie(table.root.offset, work.number) as usize) != 0;
    end_stage(work);
    if !enabled!(RATE_LIMIT) {
        return Ok(false);
    }
    work.charge = charge::EXEMPT;
    if proven || work.access == access::EXEMPT {
        return Ok(false);
    }
    let limit = setting(|settings| &settings.rate_limit);
    let buckets = maps::buckets().ok_or_else(|| rare!(NoEntry))?;
    // SAFETY: the helper takes no arguments.
    unsafe {
        if limit.admit(buckets, work.source, work.clock.monotonic) {
            work.charge = charge::ADMITTED;
            Ok(false)
        } else if limit.slips(bpf_get_prandom_u32()) {
            work.charge = charge::SLIPPED;
            Ok(true)
        } else {
            Err(rare!(RateLimited))
        }
    }
}

/// Keeps a flood of what only userspace can answer from reaching it.
#[inline(always)]
pub fn limit_passed_up(table: Table, work: &Workspace, outcome: Outcome) -> Outcome {
    let is_dropped = enabled!(RATE_LIMIT)
        && outcome.is_for_our_socket()
        && opaque(charge_for_userspace(table.root.offset, work.number) as usize) != 0;
    if is_dropped {
        Outcome::RateLimited
    } else {
        outcome
    }
}

/// Gives 1 if the query must be dropped.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn charge_for_userspace(root_offset: u32, number: u32) -> u32 {
    let (Some(table), Some((work, _)), true) = (
        Table::at(root_offset),
        workspace::open(number),
        enabled!(RATE_LIMIT),
    ) else {
        return 0;
    };
    if work.charge == charge::NOT_YET && limit_rate(table, work) == Err(Outcome::RateLimited) {
        return 1;
    }
    end_stage(work);
    if let Some(buckets) = maps::buckets().filter(|_| work.charge >= charge::ADMITTED) {
        let from = (work.source, u16::from_be(work.ports as u16));
        let limit = setting(|settings| &settings.rate_limit);
        limit.leave_receipt(buckets, from, work.charge == charge::SLIPPED);
    }
    0
}

/// Gives 1 if the query's cookie was valid. As a function of its own, SipHash has all the registers.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn renew_cookie(root_offset: u32, number: u32) -> u32 {
    let (Some(table), Some((work, _))) = (Table::at(root_offset), workspace::open(number)) else {
        return 0;
    };
    work.cookie
        .renew(&table.root.secrets, work.source, work.clock.seconds)
        .into()
}

/// Asks the kernel for the reply's next hop. If that is on another interface, or has yet to be
/// resolved, userspace replies instead.
#[inline(always)]
pub fn check_route(context: &XdpContext, work: &mut Workspace) -> Result<(), Outcome> {
    const AF_INET: u8 = 2;
    const AF_INET6: u8 = 10;
    if !enabled!(ROUTE_CHECK) {
        return Ok(());
    }
    let field = |address: Address| match address.is_ipv4() {
        true => [u64::from((address.low as u32).to_be()), 0],
        false => [address.high.to_be(), address.low.to_be()],
    };
    let interface = work.interface;
    let mut lookup = RouteLookup {
        family: if work.source.is_ipv4() {
            AF_INET
        } else {
            AF_INET6
        },
        protocol: UDP,
        ports: [(work.ports >> 16) as u16, work.ports as u16],
        length: 0,
        interface,
        flow: 0,
        source: field(work.destination),
        destination: field(work.source),
        vlan: 0,
        macs: [0; 3],
    };
    let size = const { size_of::<RouteLookup>() as i32 };
    // SAFETY: `lookup` has the kernel's layout, and is initialised.
    let status = unsafe { bpf_fib_lookup(context.ctx.cast(), (&raw mut lookup).cast(), size, 0) };
    if status != i64::from(BPF_FIB_LKUP_RET_SUCCESS) || lookup.interface != interface {
        return Err(rare!(NoRoute));
    }
    if work.link_flags & flag::BRIDGED != 0 {
        // Only the neighbour that sent the query is known to be behind this port.
        let macs = Packet::new(context)
            .window::<12>()
            .ok_or_else(|| rare!(NoRoute))?;
        let next_hop = (lookup.macs[1] >> 16, lookup.macs[2]);
        if next_hop != (macs.get::<4, u32>() >> 16, macs.get::<8, u32>()) {
            return Err(rare!(NoRoute));
        }
    }
    work.macs = lookup.macs;
    end_stage(work);
    Ok(())
}

/// `struct bpf_fib_lookup` without its unions.
#[repr(C)]
struct RouteLookup {
    family: u8,
    protocol: u8,
    ports: [u16; 2],
    length: u16,
    interface: u32,
    flow: u32,
    source: [u64; 2],
    destination: [u64; 2],
    vlan: u32,
    /// Source, then destination.
    macs: [u32; 3],
}

const _: () = assert!(size_of::<RouteLookup>() == size_of::<FibLookup>());
