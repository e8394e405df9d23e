//! A patch: the few ranges in which a host differs from the row that it shares with others.
//!
//! Its block is a [`Patch`], and then its [`Step`]s in order.

use bytemuck::{Pod, Zeroable};

use crate::address::{Address, MAPPED_LENGTH};

/// One cache line, which spares most clients the search.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Patch {
    /// Has the bit of each [`Block`] that the patch reaches into.
    pub touched: [u32; 14],
    pub steps: u32,
    /// 0, where the search starts.
    pub first: u32,
}

/// A range, which ends where the next starts. The first starts at 0.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Step {
    pub start: Address,
    /// A cell, or [`SHARED`].
    pub cell: u32,
    pub padding: u32,
}

/// In place of a cell, leaves a range to the row.
pub const SHARED: u32 = u32::MAX;
/// A bisection of the longest patch takes no more rounds.
pub const MAX_ROUNDS: u32 = 26;

/// An IPv4 /8 or an IPv6 /24. The former have a bit each, and the latter share the rest.
pub struct Block {
    pub bit: u32,
    /// In the 128-bit space.
    pub length: u8,
}

impl Block {
    #[inline(always)]
    pub const fn around(address: Address) -> Self {
        if address.is_ipv4() {
            return Self {
                bit: address.low as u32 >> 24,
                length: MAPPED_LENGTH + 8,
            };
        }
        let hash = ((address.high >> 40) as u32).wrapping_mul(0x9e37_79b9);
        Self {
            bit: 256 + (((hash >> 24) * 3) >> 2),
            length: 24,
        }
    }
}

impl Step {
    #[inline(always)]
    pub const fn is_after(&self, address: Address) -> bool {
        let start = &self.start;
        start.high > address.high || start.high == address.high && start.low > address.low
    }

    /// The shortest prefix length that keeps an address of this range from the range before.
    #[inline(always)]
    pub const fn scope_after(&self, address: Address) -> u32 {
        let high = self.start.high.wrapping_sub((self.start.low == 0) as u64);
        let low = self.start.low.wrapping_sub(1);
        separating(address, Address { high, low })
    }

    /// The shortest prefix length that keeps an earlier address from this range.
    #[inline(always)]
    pub const fn scope_before(&self, address: Address) -> u32 {
        separating(address, self.start)
    }
}

#[inline(always)]
const fn separating(one: Address, other: Address) -> u32 {
    let (skipped, difference) = match one.high ^ other.high {
        0 => (64, one.low ^ other.low),
        difference => (0, difference),
    };
    skipped + difference.leading_zeros() + 1
}
