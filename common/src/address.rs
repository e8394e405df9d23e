//! Addresses of both families in one space.

use bytemuck::{Pod, Zeroable};

/// An IPv6 address, or an IPv4 address in its mapped form. BPF has no 128-bit integers.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct Address {
    pub high: u64,
    pub low: u64,
}

/// The length of `::ffff:0:0/96`, which an IPv4 prefix length adds to.
pub const MAPPED_LENGTH: u8 = 96;

impl Address {
    #[inline(always)]
    pub const fn from_ipv4(address: u32) -> Self {
        Self {
            high: 0,
            low: 0xffff << 32 | address as u64,
        }
    }

    #[inline(always)]
    pub const fn is_ipv4(self) -> bool {
        self.high | (self.low >> 32 ^ 0xffff) == 0
    }
}

impl From<u128> for Address {
    fn from(bits: u128) -> Self {
        Self {
            high: (bits >> 64) as u64,
            low: bits as u64,
        }
    }
}

impl From<Address> for u128 {
    fn from(address: Address) -> Self {
        Self::from(address.high) << 64 | Self::from(address.low)
    }
}
