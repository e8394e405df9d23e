//! Draws one of the answers that share a region's clients.

use aya_ebpf::helpers::bpf_get_prandom_u32;
use redirector_common::{
    image::{Host, MAX_SHARES, cell, policy},
    sticky,
};

use crate::{
    maps::{Table, enabled},
    verifier::{end_stage, opaque},
    workspace::{Workspace, option},
};

/// Gives the answer's block, or 0 for the host's default.
#[inline(always)]
pub fn answer(table: Table, work: &mut Workspace, host: &Host, lineup: u32) -> u32 {
    let split: u32 = *table.element(host.policy & cell::OFFSET, *table.get(lineup));
    let position = if enabled!(POLICIES) && split & policy::STICKY != 0 {
        let mut client = work.source;
        if work.options & option::SUBNET != 0 {
            client = work.subnet;
            work.scope = work.scope.max(sticky::scope(client).into());
        }
        let (lots, key) = (split & cell::OFFSET, sticky::key(client));
        // A call is dear, and most hosts have few dCDNs.
        let lot_at = |position| table.element(lots, position);
        sticky::draw_within::<3>(key, table.get(table.root.clocks), lot_at).unwrap_or_else(|| {
            core::hint::cold_path();
            draw_sticky(table.root.offset, lots, key)
        })
    } else {
        at_random(table, split)
    };
    let block = *table.element(lineup, position.wrapping_add(1));
    end_stage(work);
    block
}

/// As a global function, it is verified once.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn draw_sticky(root_offset: u32, lots: u32, key: u64) -> u32 {
    let Some(table) = Table::at(root_offset) else {
        return 0;
    };
    sticky::draw(key, table.get(table.root.clocks), |position| {
        table.element(lots, position)
    })
}

#[inline(always)]
fn at_random(table: Table, bounds: u32) -> u32 {
    // SAFETY: the helper takes no arguments.
    let random = unsafe { bpf_get_prandom_u32() } >> 16;
    for position in 0..MAX_SHARES {
        let below: u32 = *table.element(bounds, position);
        // Hidden, so that the verifier does not learn a new bound from each round.
        if opaque(random.wrapping_sub(below) as usize) as u32 >> 31 != 0 {
            return position;
        }
    }
    0
}
