//! Domain names, eight bytes at a time.
//!
//! A name is its lower-case wire form, padded with zeros to whole little-endian words.

/// Words in the longest name, 255 bytes (RFC 1035 §2.3.4).
pub const MAX_WORDS: usize = 32;

/// Multiplies a byte into every byte of a word.
pub const BYTES: u64 = 0x0101_0101_0101_0101;

/// Lowers the ASCII capitals in a word. Label lengths, at most 63, lie below them.
#[inline(always)]
pub const fn to_lowercase(word: u64) -> u64 {
    let seven_bits = word & (0x7f * BYTES);
    let from_a = seven_bits + (0x80 - b'A' as u64) * BYTES;
    let past_z = seven_bits + (0x7f - b'Z' as u64) * BYTES;
    word | ((from_a ^ past_z) & !word & (0x80 * BYTES)) >> 2
}

/// Has the top bit of each byte that is zero.
#[inline(always)]
pub const fn zero_bytes(word: u64) -> u64 {
    !((word & (0x7f * BYTES)) + 0x7f * BYTES) & !word & (0x80 * BYTES)
}

/// Adds a word to a hash. The hash only finds a candidate; names are always compared whole.
#[inline(always)]
pub const fn mix(hash: u64, word: u64) -> u64 {
    let product = (hash ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    product ^ product >> 29
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_byte_is_lowered_and_told_from_zero_beside_any_neighbour() {
        for byte in 0..=255u8 {
            for neighbour in 0..=255u8 {
                let bytes = [byte, neighbour, byte, 0, 0xff, byte, neighbour, byte];
                let word = u64::from_le_bytes(bytes);
                let (lowered, zeros) = (to_lowercase(word), zero_bytes(word));
                assert_eq!(lowered.to_le_bytes(), bytes.map(|b| b.to_ascii_lowercase()));
                assert_eq!(zeros.to_le_bytes(), bytes.map(|b| u8::from(b == 0) << 7));
            }
        }
    }
}
