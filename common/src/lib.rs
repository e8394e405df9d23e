//! What the XDP program and the agent must agree on: map layouts, limits, counter ids, and the
//! few computations that both perform.
//!
//! This crate is an internal part of `redirector` and has no stable interface. Layouts need no
//! version, because an agent only ever writes to maps that it created for its own program.
//!
//! Fields are in host byte order unless they say "wire": those hold a packet's bytes, read as a
//! little-endian number.
#![no_std]
#![doc(hidden)]

pub mod address;
pub mod cookie;
pub mod image;
pub mod ingress;
pub mod maps;
pub mod name;
pub mod outcome;
pub mod patch;
pub mod rate_limit;
pub mod sticky;
pub mod zone;

#[cfg(target_endian = "big")]
compile_error!("redirector supports little-endian machines only");

/// The UDP payload size that replies advertise (RFC 9715 §3.2).
pub const UDP_PAYLOAD_SIZE: u16 = 1232;
/// The longest name server identifier (RFC 5001).
pub const MAX_NSID: usize = 128;
/// Answers are counted by dCDN in this many slots; slot 0 is the hosts' default. It is twice the
/// dCDN limit, so that a reload can replace every dCDN without reusing a slot.
pub const DCDN_SLOTS: usize = 512;

/// Folds a sum of 16- or 32-bit words into a 16-bit one's complement sum (RFC 1071).
#[inline(always)]
pub const fn fold_checksum(sum: u64) -> u16 {
    let sum = (sum >> 32) + (sum & 0xffff_ffff);
    let sum = (sum as u32).wrapping_add((sum >> 32) as u32);
    (sum.wrapping_add(sum.rotate_left(16)) >> 16) as u16
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn folding_is_reduction_modulo_0xffff() {
        let mut sum = 1u64;
        for _ in 0..10_000 {
            sum = sum.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
            for sum in [sum, sum >> 20, sum | 0xffff_ffff, sum | 0xffff_ffff << 32] {
                assert_eq!(u64::from(fold_checksum(sum)), (sum - 1) % 0xffff + 1);
            }
        }
    }
}
