//! The zones' blocks in the image: every name that exists, with the replies for it and for the names
//! below it that do not.

use bytemuck::{Pod, Zeroable};

use crate::name::MAX_WORDS;

/// Names are spread over pages, each a hash table, so that an edit rewrites one page and not all.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Names {
    /// An array of the offsets of `HashTable`s, which lead to [`Node`] blocks.
    pub pages: u32,
    pub page_mask: u32,
    /// Bit `n % 64` is set if some name is `n` bytes long.
    pub lengths: u64,
    /// The [`Case`]s of a name in no zone.
    pub outside: u32,
    pub padding: u32,
}

pub const NAME_SEED: u64 = 0x7a6f_6e65;
pub const NAME_PROBES: u32 = 8;

impl Names {
    /// The page for a name's hash. The page finds it by that hash mixed with its own seed.
    #[inline(always)]
    pub const fn page(&self, hash: u64) -> u32 {
        (hash >> 40) as u32 & self.page_mask
    }
}

/// Only the words that the name fills are stored. The name's own [`Case`]s follow them.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Node {
    pub length: u32,
    /// The [`Case`]s of a name that has this one as its closest encloser.
    pub below: u32,
    pub name: [u64; MAX_WORDS],
}

/// The first case that matches the query's type gives the reply.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Case {
    /// 0 matches all, and ends the list.
    pub qtype: u16,
    /// 1 if it matches ANY too.
    pub for_any: u16,
    /// A [`Prepared`] block; 0 leaves the query to userspace.
    pub reply: u32,
}

pub const MAX_CASES: u32 = 32;

/// The start of a reply's block. An `Answer` with its records follows, and then, at an even offset,
/// a `u16` for where each pointer is that moves with the end of the question.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Prepared {
    /// QR, AA and the response code, as wire.
    pub flags: u16,
    pub outcome: u16,
    /// Records in the additional section, without the OPT record.
    pub additional: u16,
    /// The pointers are right as they are for a name of this length.
    pub anchor: u16,
    pub pointers: u16,
    /// How much the records' sum grows when each pointer does by one: 1 for each at an even offset,
    /// and 256 for each at an odd one.
    pub pointer_weight: u16,
    /// In a signed reply, its zone's position among the root's `expiries`.
    pub zone: u32,
    /// If not 0, the [`Gaps`] that give one more NSEC, to end the records with.
    pub gaps: u32,
    /// One that the records hold already.
    pub included: u32,
}

// With its `Answer` and one A record, it fills one cache line.
const _: () = assert!(size_of::<Prepared>() == 24 && MAX_POINTERS * 256 <= u16::MAX as u32);

/// The NSEC records that cover the missing names below one that exists. [`Gap`]s follow, in order.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Gaps {
    pub count: u32,
    /// The length of the name that exists.
    pub encloser: u32,
}

/// Covers the names whose label below the encloser sorts between this gap's and the next one's.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Gap {
    /// The first word of its [`Label`], which settles most comparisons.
    pub start: u64,
    pub label: u32,
    /// An `Answer` with the NSEC record and its signatures.
    pub link: u32,
}

/// Padded with zeros and read as big-endian words, which sort as RFC 4034 §6.1 has it.
pub type Label = [u64; 8];

/// Halving this often gets through the gaps of any zone that can be signed.
pub const GAP_STEPS: u32 = 20;

/// A record of 14 bytes can have two.
pub const MAX_POINTERS: u32 = crate::UDP_PAYLOAD_SIZE as u32 / 7;
