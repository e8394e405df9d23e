//! A patch: the few ranges in which a host differs from the row that it shares with others.
//!
//! With many hosts, each line of one misses the cache. So a filter spares most clients the search,
//! and the IPv4 ranges are there once more, in a third of the room.

use bytemuck::{Pod, Zeroable};

use crate::{
    address::{Address, MAPPED_LENGTH},
    name::mix,
};

/// One cache line. Its [`Ipv4Step`]s follow.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Patch {
    /// A Bloom filter of the blocks that the patch reaches into.
    pub touched: [u32; 12],
    /// An array of [`Step`]s.
    pub steps: u32,
    pub count: u32,
    /// Unless it is above 1, IPv4 addresses are looked up in `steps` too.
    pub ipv4_count: u32,
    /// 0, where a search starts.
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

#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Ipv4Step {
    pub start: u32,
    pub cell: u32,
}

/// In place of a cell, leaves a range to the row.
pub const SHARED: u32 = u32::MAX;
/// A bisection of the longest patch takes no more rounds.
pub const MAX_ROUNDS: u32 = 26;

/// A size of block, with its words of the filter.
pub struct Level {
    /// Prefix lengths in the 128-bit space.
    pub ipv4_length: u8,
    pub ipv6_length: u8,
    pub words: core::ops::Range<u32>,
}

pub const FINE: Level = Level {
    ipv4_length: MAPPED_LENGTH + 16,
    ipv6_length: 32,
    words: 0..8,
};
/// For the scopes that are wider than a fine block.
pub const COARSE: Level = Level {
    ipv4_length: MAPPED_LENGTH + 8,
    ipv6_length: 20,
    words: 8..12,
};

impl Level {
    /// The length of the block around an address, its word of the filter, and its bits there.
    #[inline(always)]
    pub const fn block(&self, address: Address) -> (u8, u32, u32) {
        let (length, block) = if address.is_ipv4() {
            (self.ipv4_length, !(address.low >> (128 - self.ipv4_length)))
        } else {
            (self.ipv6_length, address.high >> (64 - self.ipv6_length))
        };
        let hash = mix(0, block);
        let word = self.words.start + (hash >> 61) as u32 % (self.words.end - self.words.start);
        (
            length,
            word,
            1 << (hash >> 56 & 31) | 1 << (hash >> 51 & 31),
        )
    }
}

impl From<Ipv4Step> for Step {
    #[inline(always)]
    fn from(Ipv4Step { start, cell }: Ipv4Step) -> Self {
        Self {
            start: Address::from_ipv4(start),
            cell,
            padding: 0,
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
