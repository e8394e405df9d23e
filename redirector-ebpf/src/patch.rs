//! Looks an address up in a host's patch.

use redirector_common::{
    address::Address,
    patch::{Block, MAX_ROUNDS, Patch, SHARED, Step},
};

use crate::{
    maps::{Table, enabled, feature},
    verifier::opaque,
};

/// The shortest scope around an address that is known to be clear of the patch.
#[inline(always)]
pub fn clear_from(table: Table, patch: u32, address: &Address) -> u32 {
    if !enabled(feature::PATCHES) || patch == 0 {
        return 0;
    }
    let block = Block::around(*address);
    let touched = table.element::<u32>(patch, block.bit / 32) >> (block.bit % 32) & 1;
    // Hidden, so that the verifier walks the lookup that follows once.
    opaque((touched << 8 | u32::from(block.length)) as usize) as u32
}

/// Gives the cell and the scope, from those of the shared row.
#[inline(always)]
pub fn apply(table: Table, patch: u32, address: &Address, shared: (u32, u32)) -> (u32, u32) {
    let found = search_patch(table.root.offset, patch, address.high, address.low);
    match (found as u32, (found >> 32) as u32) {
        (SHARED, scope) => (shared.0, scope.max(shared.1)),
        own => own,
    }
}

/// Gives a step's cell, with the scope above it. As a global function, it is verified once.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn search_patch(root_offset: u32, patch: u32, high: u64, low: u64) -> u64 {
    let Some(table) = Table::at(root_offset) else {
        return SHARED.into();
    };
    let (address, steps) = (Address { high, low }, table.get::<Patch>(patch).steps);
    let step = |at| table.element::<Step>(patch.wrapping_add(size_of::<Patch>() as u32), at);
    // Both come from the map, or the verifier would walk each of the search's paths.
    let (mut at, mut left) = (table.get::<Patch>(patch).first, steps);
    for _ in 0..MAX_ROUNDS {
        if opaque(left as usize) <= 1 {
            break;
        }
        let half = left / 2;
        let middle = at.wrapping_add(half);
        if !step(middle).is_after(address) {
            at = middle;
        }
        left = left.wrapping_sub(half);
    }
    let (mut scope, next) = (0, at.wrapping_add(1));
    if at != 0 {
        scope = step(at).scope_after(address);
    }
    if next != steps {
        scope = scope.max(step(next).scope_before(address));
    }
    u64::from(scope) << 32 | u64::from(step(at).cell)
}
