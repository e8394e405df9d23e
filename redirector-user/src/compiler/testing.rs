//! Random inputs for property tests.

use crate::base::prefix::Prefix;

/// A prefix of either family, drawn so that prefixes often nest and touch the special blocks.
pub fn random_prefix(rng: &mut fastrand::Rng) -> Prefix {
    let sparse = rng.u128(..) & rng.u128(..) & rng.u128(..);
    if rng.bool() {
        let mut octets = (sparse as u32).to_be_bytes();
        octets[0] = [10, 11, 127, 198, 198, 198, 255][rng.usize(..7)];
        let shortest = if rng.u8(..8) == 0 { 0 } else { 8 };
        Prefix::ipv4(octets, rng.u8(shortest..=32))
    } else {
        let start: u128 = [
            0,
            0x2001_0db8,
            0x2001_0db8,
            0x2001_0db8,
            0xfd00_0000,
            0xffff_ffff,
        ][rng.usize(..6)];
        let (shortest, longest) = if rng.u8(..4) == 0 { (0, 128) } else { (28, 56) };
        Prefix::new(start << 96 | sparse >> 32, rng.u8(shortest..=longest))
    }
}

/// The first and last address of a prefix, and their neighbours outside it.
pub fn edges(prefix: Prefix) -> [u128; 4] {
    [
        prefix.first().wrapping_sub(1),
        prefix.first(),
        prefix.last(),
        prefix.last().wrapping_add(1),
    ]
}
