//! Chooses among dCDNs by the client's subnet: weighted rendezvous hashing, in integers.
//!
//! Each dCDN has an exponential clock for each subnet, which runs as fast as its weight, and the first
//! to ring wins. So a change to one dCDN moves clients only to it or from it.
//!
//! Nodes of different releases must agree, so what these functions give must never change.

use bytemuck::{Pod, Zeroable};

use crate::{
    address::{Address, MAPPED_LENGTH},
    image::MAX_SHARES,
    name::mix,
};

/// A dCDN's part in a draw. Those of one priority stand together.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Pod, Zeroable)]
pub struct Lot {
    /// Above 0 and below 2^39.
    pub weight: u64,
    /// From [`seed`].
    pub seed: u32,
    /// How many lower priorities the host has.
    pub tier: u16,
    /// In a tier's last lot, the percentage of its clients that it keeps from the next. Else 0.
    pub keep: u16,
}

/// -ln(1 - n/256), in units of 2^-21.
pub type Clocks = [u32; 257];

pub const CLOCKS: Clocks = {
    let (mut clocks, mut n) = ([0; 257], 0);
    while n < 256 {
        // ln((k + 1)/k) is close to 2/(2k + 1).
        clocks[n + 1] = clocks[n] + (2 << 21) / (511 - 2 * n as u32);
        n += 1;
    }
    clocks
};

impl Lot {
    /// The host's default, which ends every draw.
    pub const DEFAULT: Self = Self {
        weight: 1,
        seed: 0,
        tier: 0,
        keep: 100,
    };

    /// When it rings for a client at weight 1, below 2^24.
    #[inline(always)]
    pub fn clock(&self, key: u64, clocks: &Clocks) -> u64 {
        let hash = mix(key, self.seed as u64);
        let step = (hash >> 56) as usize;
        let (from, to) = (clocks[step] as u64, clocks[step + 1] as u64);
        from + (to.wrapping_sub(from).wrapping_mul(hash >> 40 & 0xffff) >> 16)
    }
}

/// The position of the lot that a client gets.
#[inline(always)]
pub fn draw<'a>(key: u64, clocks: &Clocks, lot_at: impl Fn(u32) -> &'a Lot) -> u32 {
    draw_within::<MAX_SHARES>(key, clocks, lot_at).unwrap_or(0)
}

/// The same, if the first `LOTS` settle it.
#[inline(always)]
pub fn draw_within<'a, const LOTS: u32>(
    key: u64,
    clocks: &Clocks,
    lot_at: impl Fn(u32) -> &'a Lot,
) -> Option<u32> {
    let (mut best, mut best_clock, mut best_weight) = (0, 1u64, 0);
    for position in 0..LOTS {
        let lot = lot_at(position);
        let clock = lot.clock(key, clocks);
        // Without a division, no rounding can reorder two lots when a third changes.
        let lead =
            (clock.wrapping_mul(best_weight)).wrapping_sub(best_clock.wrapping_mul(lot.weight));
        // All ones if this lot rings first. A branch would be mispredicted as often as not.
        let wins = (lead as i64 >> 63) as u64;
        best ^= (best ^ position) & wins as u32;
        best_clock ^= (best_clock ^ clock) & wins;
        best_weight ^= (best_weight ^ lot.weight) & wins;
        if lot.keep >= 100 {
            return Some(best);
        }
        if lot.keep != 0 {
            let chance = mix(mix(key, lot.tier as u64), 0) >> 32;
            if (chance * 100) >> 32 < lot.keep as u64 {
                return Some(best);
            }
            (best_clock, best_weight) = (1, 0);
        }
    }
    None
}

/// Stands for the client's /24 or /48.
#[inline(always)]
pub const fn key(client: Address) -> u64 {
    let subnet = if client.is_ipv4() {
        1 << 48 | client.low >> 8
    } else {
        client.high >> 16
    };
    mix(mix(0, subnet), 1)
}

/// The length, in the 128-bit space, of the widest prefix around a client that has its [`key`].
#[inline(always)]
pub const fn scope(client: Address) -> u8 {
    if client.is_ipv4() {
        MAPPED_LENGTH + 24
    } else if client.high >> 16 == 0 {
        // The IPv4 addresses lie in this /48.
        MAPPED_LENGTH
    } else {
        48
    }
}

/// Stands for a dCDN's name.
pub fn seed(name: &str) -> u32 {
    (mix(name.bytes().fold(0, |hash, byte| mix(hash, byte.into())), 0) >> 32) as u32
}

const _: () = assert!(CLOCKS[256] < 1 << 24);
