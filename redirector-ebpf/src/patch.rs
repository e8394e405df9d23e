//! Looks an address up in a host's patch.

use redirector_common::{
    address::Address,
    patch::{COARSE, Ipv4Step, Level, MAX_ROUNDS, Patch, SHARED, Step},
};

use crate::{
    maps::{Table, enabled},
    verifier::opaque,
};

/// The shortest scope around an address that one level of the filter shows to be clear of the patch.
#[inline(always)]
pub fn clear_from(table: Table, patch: u32, address: &Address, level: Level) -> u32 {
    if !enabled!(PATCHES) || patch == 0 {
        return 0;
    }
    let (length, word, bits) = level.block(*address);
    let missing = !table.element::<u32>(patch, word) & bits;
    // No branch waits for the load, and the verifier walks the lookup that follows once.
    let touched = opaque(missing as usize).wrapping_sub(1) >> 63;
    opaque(touched << 8 | usize::from(length)) as u32
}

/// Gives the cell and the scope, from those of the shared row.
#[inline(always)]
pub fn apply(table: Table, patch: u32, address: &Address, (cell, scope): (u32, u32)) -> (u32, u32) {
    let found = search_patch(table.root.offset, patch, address.high, address.low, scope);
    match (found as u32, (found >> 32) as u32) {
        (SHARED, gap) => (cell, gap.max(scope)),
        own => own,
    }
}

/// Gives a step's cell, with its scope above it. As a global function, it is verified once.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn search_patch(
    root_offset: u32,
    patch: u32,
    high: u64,
    low: u64,
    shared_scope: u32,
) -> u64 {
    let Some(table) = Table::at(root_offset) else {
        return SHARED.into();
    };
    let (address, header) = (Address { high, low }, table.get::<Patch>(patch));
    if shared_scope >= clear_from(table, patch, &address, COARSE) {
        return SHARED.into();
    }
    if address.is_ipv4() && header.ipv4_count > 1 {
        let steps = patch.wrapping_add(size_of::<Patch>() as u32);
        let step = |at| Step::from(*table.element::<Ipv4Step>(steps, at));
        return bisect(
            Address::from_ipv4(low as u32),
            header.first,
            header.ipv4_count,
            step,
        );
    }
    bisect(address, header.first, header.count, |at| {
        *table.element(header.steps, at)
    })
}

/// `at` comes from the map, or the verifier would walk each of the search's paths.
#[inline(always)]
fn bisect(address: Address, mut at: u32, count: u32, step: impl Fn(u32) -> Step) -> u64 {
    let mut left = count;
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
    if next != count {
        scope = scope.max(step(next).scope_before(address));
    }
    u64::from(scope) << 32 | u64::from(step(at).cell)
}
