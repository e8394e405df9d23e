//! The ways by which a frame reaches this host's IP stack. XDP answers no other frame.

use bytemuck::{Pod, Zeroable};

use crate::name::mix;

pub const INGRESS_PROBES: u32 = 4;

/// What the link layer goes by.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
pub struct IngressKey {
    /// The destination, as wire.
    pub mac: u64,
    /// The index of the interface on which the program sees the frame, then 16 bits for each [`tag`].
    pub place: u64,
}

impl IngressKey {
    /// `tags` has the outer one in its low half.
    #[inline(always)]
    pub const fn new(interface: u32, tags: u32, mac: u64) -> Self {
        Self {
            mac: mac & 0xffff_ffff_ffff,
            place: (tags as u64) << 32 | interface as u64,
        }
    }

    #[inline(always)]
    pub const fn hash(&self, seed: u64) -> u64 {
        mix(mix(seed, self.mac), self.place)
    }
}

/// A VLAN tag's id and protocol in 16 bits, from its four bytes as wire. The protocol takes the
/// place of the priority, so no tag gives 0.
#[inline(always)]
pub const fn tag(wire: u32) -> u32 {
    wire >> 16 & 0xff0f | wire << 4 & 0xf0
}

#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct Ingress {
    pub key: IngressKey,
    /// The index of the interface that the IP stack gets the frame from, such as a VLAN on a bond.
    pub interface: u32,
    pub mtu: u16,
    /// From [`flag`].
    pub flags: u16,
}

pub mod flag {
    /// A frame of some VLAN looks the same, as its tag is removed before XDP runs.
    pub const HIDDEN_TAG: u16 = 1;
    /// The way leads through a bridge, whose other ports have neighbours too.
    pub const BRIDGED: u16 = 2;
    /// XDP runs in generic mode, where a reply inherits the query's request for checksum offload.
    pub const GENERIC: u16 = 4;
    /// It is not known whether it does.
    pub const MAYBE_GENERIC: u16 = 8;
}
