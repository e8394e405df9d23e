//! Keys and values of the maps beside the image, and the constants set when the program loads.

use bytemuck::{Pod, Zeroable};

use crate::{
    DCDN_SLOTS, address::Address, image::Entry, outcome::OUTCOME_SLOTS, rate_limit::RateLimit,
};

/// The verifier knows these values, and removes the code of each feature that is off.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct Settings {
    /// The image's size, a power of two, less one.
    pub image_mask: u32,
    pub features: u32,
    pub rate_limit: RateLimit,
    /// With [`feature::CHAIN`], the slot of the program array that gets what is passed up.
    pub next_slot: u32,
    pub padding: u32,
}

impl Settings {
    pub const OFF: Self = Self {
        image_mask: 0,
        features: 0,
        rate_limit: RateLimit {
            interval: 0,
            tolerance: 0,
            seed: 0,
            slip: 0,
        },
        next_slot: 0,
        padding: 0,
    };
}

pub mod feature {
    /// There is a deny list or an exempt list.
    pub const ACCESS: u32 = 1;
    pub const RATE_LIMIT: u32 = 2;
    pub const COOKIES: u32 = 4;
    pub const NSID: u32 = 8;
    pub const ROUTE_CHECK: u32 = 16;
    pub const RECURSION: u32 = 32;
    pub const CHAIN: u32 = 64;
    /// One packet can interrupt another on its CPU, as under PREEMPT_RT.
    pub const PREEMPTIBLE: u32 = 128;
    /// A frame's headers may lie in fragments, and the kernel can pull them in.
    pub const PULL: u32 = 256;
    /// Names that are not steered are answered from the zones, as there is no backend.
    pub const ZONES: u32 = 512;
    /// Some zone is signed.
    pub const DNSSEC: u32 = 1024;
    /// A host is sticky, or ignores ECS.
    pub const POLICIES: u32 = 2048;
    /// There can be several hosts, and so patches.
    pub const PATCHES: u32 = 4096;
    /// Some host counts its answers.
    pub const HOST_METRICS: u32 = 8192;
    /// Some host is a wildcard.
    pub const WILDCARDS: u32 = 16_384;
    /// Those that need the time.
    pub const CLOCK: u32 = RATE_LIMIT | COOKIES | RECURSION | DNSSEC;
}

/// Immediates that the loader replaces. Each saves a load from [`Settings`] wherever it is used.
pub mod mark {
    /// Becomes the image's mask.
    pub const IMAGE_MASK: i32 = 0x6d61_736b;
    /// With some features in its low half, becomes 1 if any of them is on, and else 0.
    pub const FEATURES: i32 = 0x6665_0000;
    /// Its instruction may become a call of `bpf_xdp_pull_data`. aya cannot link a kernel function,
    /// and kernels before 6.18 lack this one.
    pub const PULL: i32 = 0x7075_6c6c;
}

/// A key of the route trie.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct RouteKey {
    pub prefix_length: u32,
    pub partition: u32,
    /// Big-endian.
    pub address: [u64; 2],
}

impl RouteKey {
    #[inline(always)]
    pub const fn new(partition: u32, address: Address, length: u8) -> Self {
        Self {
            prefix_length: 32 + length as u32,
            partition,
            address: [address.high.to_be(), address.low.to_be()],
        }
    }
}

/// The trie changes in place, so a value holds its leaf both before and after its last change.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct RouteValue {
    pub since: u32,
    pub before: Entry,
    pub after: Entry,
}

impl RouteValue {
    #[inline(always)]
    pub const fn leaf(&self, generation: u32) -> Entry {
        if generation >= self.since {
            self.after
        } else {
            self.before
        }
    }
}

#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Counters {
    pub outcomes: [u64; OUTCOME_SLOTS],
    /// Samples that found the ring buffer full.
    pub samples_dropped: u64,
    pub answers: [u64; DCDN_SLOTS],
}

/// Each counts one host's answers with one dCDN, or with its default. The first stands for none.
pub const HOST_COUNTERS: usize = 32_768;
/// They are kept in pages, which the agent reads with one call each.
pub const COUNTERS_IN_PAGE: usize = 512;
pub type CounterPage = [u64; COUNTERS_IN_PAGE];

/// One lookup gives the program both its counters and its working memory.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct PerCpu {
    pub workspace: [u64; 383],
    /// With [`feature::PREEMPTIBLE`], 1 while a packet has this entry.
    pub taken: u64,
    pub counters: Counters,
}

/// Each CPU's entries, and so the packets that can be in flight on it. Without
/// [`feature::PREEMPTIBLE`], only the first is used.
pub const WORKSPACES: u32 = 8;

/// A sampled exchange. Only `length` bytes of `message` are sent.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Sample {
    /// Nanoseconds since 1970.
    pub time: u64,
    pub client: Address,
    pub server: Address,
    pub client_port: u16,
    pub server_port: u16,
    pub outcome: u32,
    pub dcdn_slot: u32,
    pub length: u32,
    /// The reply, or the query if it was dropped.
    pub message: [u8; MAX_SAMPLED],
}

/// No reply that XDP builds is longer.
pub const MAX_SAMPLED: usize = 2048;
pub const SAMPLE_RING_SIZE: u32 = 1 << 20;
