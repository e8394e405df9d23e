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
pub mod cache;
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

/// Folds a sum below 2^48 into a 16-bit one's complement sum (RFC 1071).
///
/// The factor is 2^64 / 0xffff, so the product's top is the remainder of the sum by 0xffff.
#[inline(always)]
pub const fn fold_checksum(sum: u64) -> u16 {
    (sum.wrapping_mul(0x0001_0001_0001_0001) >> 48) as u16
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn folding_is_reduction_modulo_0xffff() {
        let mut sum = 1u64;
        for _ in 0..10_000 {
            sum = sum.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
            let multiple = ((sum >> 32) | 1) * 0xffff;
            for sum in [
                sum >> 16,
                sum >> 30,
                sum >> 16 | 0xffff_ffff,
                multiple,
                multiple + 1,
            ] {
                assert_eq!(u64::from(fold_checksum(sum)), (sum - 1) % 0xffff + 1);
            }
        }
    }
}
