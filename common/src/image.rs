//! The image: all that the XDP program reads, bar the tries, in one memory-mapped array.
//!
//! It starts with [`Control`]. The rest is immutable blocks that name each other by byte offset. An
//! update writes new blocks beside the old and then stores one word, [`Control::root`], which a
//! packet reads once. So a reply is wholly of one table, also if the agent dies halfway.

use bytemuck::{Pod, Zeroable};

use crate::{
    MAX_NSID,
    address::Address,
    cookie::Secrets,
    name::{MAX_WORDS, mix},
};

/// Blocks start on cache lines, which also frees the low bits of an offset for flags.
pub const BLOCK_ALIGN: u32 = 64;
/// The verifier refuses variable offsets of 2^29 and more, and an index within a block adds to the block's.
pub const MAX_SIZE: u32 = 1 << 28;
/// The array is this much longer than the masked offsets reach, so that the verifier can see that a
/// record at any of them fits.
pub const SLACK: u32 = 4096;

/// The only words that change in place.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Control {
    pub root: u32,
    /// One reply or drop in this many is sampled; 0 means none.
    pub sample_every: u32,
    /// Nanoseconds from 1970 to the monotonic clock's zero.
    pub boot_time: u64,
}

#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Root {
    /// This block's own offset.
    pub offset: u32,
    /// For each signed zone, a `u64` of nanoseconds since 1970: when its first signature expires.
    pub expiries: u32,
    /// Selects between the two leaves of a [`crate::maps::RouteValue`].
    pub generation: u32,
    /// An array of [`Index`], by partition id.
    pub indexes: u32,
    /// Leads to [`Host`] blocks.
    pub hosts: HashTable,
    /// Leads to [`Listener`] blocks.
    pub listeners: HashTable,
    /// Has the [`Listener::bits`] of each address that is never replied to. Most sources need no lookup.
    pub no_reply_bits: [u64; 2],
    /// Leads to [`crate::ingress::Ingress`] blocks.
    pub ingresses: HashTable,
    /// Bit `n % 64` is set if some wildcard's parent name is `n` bytes long.
    pub wildcard_lengths: u64,
    pub zones: crate::zone::Names,
    pub secrets: Secrets,
    pub nsid: Nsid,
    /// The [`crate::sticky::CLOCKS`].
    pub clocks: u32,
    pub padding: u32,
}

/// An open-addressed table of [`Slot`]s. A key lies within a fixed number of slots from its home, and
/// is the first there with its tag. The array is long enough for probes not to wrap.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct HashTable {
    pub slots: u32,
    pub mask: u32,
    pub seed: u64,
}

pub const HOST_PROBES: u32 = 8;
pub const LISTENER_PROBES: u32 = 4;

impl HashTable {
    /// The index of the first slot to probe, and the tag to look for, which is never 0.
    #[inline(always)]
    pub const fn locate(&self, hash: u64) -> (u32, u32) {
        ((hash >> 32) as u32 & self.mask, hash as u32 | 1)
    }
}

#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Slot {
    pub tag: u32,
    /// 0 in an empty slot.
    pub block: u32,
}

/// An address and port that XDP answers on.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct Listener {
    pub address: Address,
    pub port: u64,
}

impl Listener {
    /// In place of a port, marks an address that is never replied to.
    pub const NO_REPLY: u64 = 1 << 16;

    /// A place in each word of a filter. IPv6 servers' addresses often end alike, so the prefix counts.
    #[inline(always)]
    pub const fn bits(address: Address) -> [u64; 2] {
        let folded = address.low ^ address.high ^ address.high >> 16;
        [folded % 64, (folded >> 16) % 64]
    }

    #[inline(always)]
    pub const fn hash(&self, seed: u64) -> u64 {
        mix(mix(seed ^ self.port, self.address.high), self.address.low)
    }
}

/// A name or a wildcard.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Host {
    /// The name's length, plus [`WILDCARD`] if the entry stands for the names below it.
    pub key: u32,
    /// An array of cells, by region; 0 if the name is not steered.
    pub row: u32,
    pub partition: u32,
    /// The [`Answer`] where no dCDN is chosen.
    pub default: u32,
    /// The [`Answer`] for a query type that the target does not have; 0 if it is too long.
    pub nodata: u32,
    /// A [`crate::patch::Patch`], or 0.
    pub patch: u32,
    /// An array of splits by shape, plus a flag. See [`policy`].
    pub policy: u32,
    /// An array of `u16` by dCDN slot, each the number of a host counter; 0 if it counts nothing.
    pub counters: u32,
}

/// A host's block. Only the words that the name fills are stored.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct NamedHost {
    pub host: Host,
    pub name: [u64; MAX_WORDS],
}

pub const WILDCARD: u32 = 1 << 8;

/// A cell is the offset of an [`Answer`], or 0 for the host's default, plus these flags.
pub mod cell {
    /// An ECS subnet here says nothing of the client: steer by the packet's source.
    pub const BY_SOURCE: u32 = 1;
    /// The offset is that of a lineup: a shape, and then an answer for each position in its splits.
    pub const WEIGHTED: u32 = 2;
    pub const OFFSET: u32 = !(super::BLOCK_ALIGN - 1);
}

/// A split is the offset of an array of bounds. The first that exceeds a 16-bit random number is drawn.
pub mod policy {
    /// In [`super::Host::policy`]: steer by the packet's source, with scope 0.
    pub const NO_ECS: u32 = 1;
    /// In a split: its array is one of [`crate::sticky::Lot`].
    pub const STICKY: u32 = 1;
}

/// One for each dCDN, and one for the default.
pub const MAX_SHARES: u32 = 257;

/// Describes records in wire form, which are copied behind the question.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Answer {
    pub length: u16,
    /// The query type that this answers, besides ANY; 0 for all types.
    pub qtype: u16,
    pub dcdn_slot: u16,
    /// The records' one's complement sum, as wire.
    pub checksum: u16,
    /// ANCOUNT and NSCOUNT, as wire.
    pub counts: u32,
    /// If not 0, there are no records: they are in the cache of recursive answers, under this id.
    pub cache_id: u32,
    /// If not 0, the block to give instead: for an address, to another query type; for a zone's
    /// records, when they do not fit.
    pub otherwise: u32,
    /// In a signed zone, the `Prepared` block for a query with DO. Beside a `cache_id`, the
    /// `signers` that such a query's cached answer must have.
    pub signed: u32,
}

/// An answer's block. Only the bytes that the records fill are stored.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Records {
    pub answer: Answer,
    /// Longer than the longest answer, as it is read up to four words at a time.
    pub bytes: [u8; MAX_ANSWER + 33],
}

impl Records {
    #[inline(always)]
    pub fn word_at(&self, offset: usize, index: usize) -> u64 {
        self.bytes[(offset & MAX_ANSWER) + index % 4 * 8..]
            .first_chunk()
            .map_or(0, |word| u64::from_le_bytes(*word))
    }
}

/// The offset of an [`Answer`] without records: the zeros behind [`Control`].
pub const NO_RECORDS: u32 = 32;

/// Room for any CNAME record (267 bytes), and for 18 AAAA records.
pub const MAX_ANSWER: usize = 511;

#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Nsid {
    pub length: u32,
    /// The one's complement sum of `bytes`, as wire.
    pub checksum: u32,
    pub bytes: [u8; MAX_NSID],
}

/// Where the stride index of a partition starts, for each family.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Index {
    pub ipv4: Entry,
    pub ipv6: Entry,
}

/// The partition of hosts that answer everyone alike: one leaf, of region 0 and scope 0.
pub const UNIFORM_PARTITION: u32 = 0;
/// The partition whose regions are [`access`] classes.
pub const ACCESS_PARTITION: u32 = 1;

pub mod access {
    pub const ORDINARY: u32 = 0;
    pub const DENIED: u32 = 1;
    /// Not rate-limited.
    pub const EXEMPT: u32 = 2;
}

/// An entry of the stride index: a leaf, a node of 2^stride further entries, or a [`Packed`] node.
///
/// A leaf is `region << 9 | scope << 1 | 1`. A node is `offset | 64 - stride`, and strides are
/// multiples of four. A packed node is `offset | 2`.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct Entry(pub u32);

/// The index resolves the first 64 bits of an address, at least four at a time.
pub const MAX_INDEX_DEPTH: u32 = 16;
pub const MAX_REGIONS: u32 = (1 << 23) - 1;

impl Entry {
    /// A leaf that leaves the address to the trie.
    pub const UNRESOLVED: Self = Self(u32::MAX);

    /// `scope` is a prefix length in the 128-bit space.
    #[inline(always)]
    pub const fn leaf(region: u32, scope: u8) -> Self {
        Self(region << 9 | (scope as u32) << 1 | 1)
    }

    pub const fn node(offset: u32, stride: u32) -> Self {
        Self(offset | (64 - stride))
    }

    pub const fn packed(offset: u32) -> Self {
        Self(offset | 2)
    }

    #[inline(always)]
    pub const fn is_node(self) -> bool {
        self.0 & 3 == 0
    }

    /// Where a node of either kind lies.
    #[inline(always)]
    pub const fn offset(self) -> u32 {
        self.0 & cell::OFFSET
    }

    #[inline(always)]
    pub const fn is_leaf(self) -> bool {
        self.0 & 1 != 0
    }

    #[inline(always)]
    pub const fn region(self) -> u32 {
        self.0 >> 9
    }

    #[inline(always)]
    pub const fn scope(self) -> u8 {
        (self.0 >> 1) as u8
    }

    /// Takes a node's stride off the top of `bits`, and gives the offset of the entry that it selects.
    #[inline(always)]
    pub const fn descend(self, bits: &mut u64) -> u32 {
        let index = bits.wrapping_shr(self.0) as u32;
        *bits = bits.wrapping_shl(self.0.wrapping_neg());
        self.offset().wrapping_add(index.wrapping_mul(4))
    }
}

/// The last eight bits of a lookup, as ranges. Most take one cache line where a node of entries takes
/// sixteen, which keeps a large table's index within the processor's cache.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Packed {
    /// For each quarter, how many ranges start before it.
    pub ranges_before: [u8; 4],
    /// For each quarter, the shortest scope in it.
    pub shortest_scope: [u8; 4],
    /// A bit for each of the 256 places where a range starts. One starts at the first.
    pub starts: [u64; 4],
    /// By range. Only as many are stored as there are ranges.
    pub regions: [u8; 256],
}

impl Packed {
    /// The leaf for the top eight of `bits`. It has no branch that could be mispredicted.
    #[inline(always)]
    pub const fn leaf(&self, bits: u64) -> Entry {
        let (quarter, place) = ((bits >> 62) as usize, bits >> 56 & 63);
        let starts = self.starts[quarter];
        let range = self.ranges_before[quarter] as u32 + (starts << (63 - place)).count_ones();
        // Each block around the place that has a start inside it makes the scope one bit longer.
        let scope = self.shortest_scope[quarter] as u64
            + is_split(starts, place, 32)
            + is_split(starts, place, 16)
            + is_split(starts, place, 8)
            + is_split(starts, place, 4)
            + is_split(starts, place, 2);
        Entry::leaf(
            self.regions[range.wrapping_sub(1) as usize % 256] as u32,
            scope as u8,
        )
    }
}

/// 1 if a range starts inside the aligned block of `size` places around `place`, and else 0.
#[inline(always)]
const fn is_split(starts: u64, place: u64, size: u64) -> u64 {
    let inside = starts >> (place & !(size - 1)) & ((1 << size) - 2);
    (inside + u32::MAX as u64) >> 32
}

const _: () = assert!(size_of::<Control>() <= NO_RECORDS as usize);
const _: () = assert!(size_of::<Host>() == 32 && size_of::<Answer>() == 24);
