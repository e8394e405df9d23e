//! The cache of recursive answers: an index like the table's, and a trie for what that lacks.
//!
//! The index has an array of its own, laid out like the image: a word that names a `HashTable` of
//! [`Question`]s, or is 0, and then immutable blocks.

use bytemuck::{Pod, Zeroable};

use crate::{
    address::Address,
    image::{Index, Records},
    name::MAX_WORDS,
};

pub const INDEX_SIZE: u32 = 32 << 20;
pub const QUESTION_PROBES: u32 = 8;
pub const TRIE_ENTRIES: u32 = 16_384;

/// What a dCDN was asked, besides the name and the client.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Pod, Zeroable)]
pub struct Kind(pub u64);

impl Kind {
    /// `asked` is A or AAAA (RFC 7975 §4.4.1). In a signed zone, queries with DO have their own entries.
    #[inline(always)]
    pub const fn new(cache_id: u32, asked: u32, is_signed: bool) -> Self {
        Self((cache_id as u64) << 32 | (is_signed as u64) << 16 | asked as u64)
    }
}

/// Only the words that the name fills are stored.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Question {
    pub kind: Kind,
    pub index: Index,
    /// An array of [`Cell`], by region.
    pub cells: u32,
    pub padding: u32,
    pub name: [u64; MAX_WORDS],
}

#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Cell {
    /// On the monotonic clock, in nanoseconds: when the first of the region's prefixes does.
    pub expires: u64,
    /// Stands for the keys that signed the records; 0 if none did.
    pub signers: u32,
    pub records: u32,
}

#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct TrieKey {
    pub prefix_length: u32,
    pub padding: u32,
    /// The name's hash, seeded with the [`Kind`].
    pub question: u64,
    /// Big-endian.
    pub address: [u64; 2],
}

impl TrieKey {
    #[inline(always)]
    pub const fn new(question: u64, address: Address, length: u8) -> Self {
        Self {
            prefix_length: 96 + length as u32,
            padding: 0,
            question,
            address: [address.high.to_be(), address.low.to_be()],
        }
    }
}

#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct TrieValue {
    /// These two are as in a [`Cell`].
    pub expires: u64,
    pub signers: u32,
    /// The key's prefix length in the 128-bit space.
    pub scope: u32,
    pub kind: Kind,
    pub name: [u64; MAX_WORDS],
    pub records: Records,
}
