//! From an address to its region and scope.

use redirector_common::{
    address::Address,
    image::{Entry, Index, MAX_INDEX_DEPTH, Packed},
    maps::RouteKey,
    outcome::Outcome,
};

use crate::{
    maps::{self, Blocks, Table},
    verifier::rare,
};

/// A place on the way through an index, with the bits of the address that are yet to be used.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Walk {
    pub entry: Entry,
    bits: u64,
}

impl Walk {
    #[inline(always)]
    pub fn new(index: &Index, address: &Address) -> Self {
        let (entry, bits) = match address.is_ipv4() {
            true => (index.ipv4, address.low << 32),
            false => (index.ipv6, address.high),
        };
        Self { entry, bits }
    }

    /// Goes on to a leaf or a packed node.
    #[inline(always)]
    pub fn descend<const MASK: i32>(mut self, blocks: Blocks<MASK>) -> Self {
        for _ in 0..MAX_INDEX_DEPTH {
            if !self.entry.is_node() {
                break;
            }
            self.entry = *blocks.get(self.entry.descend(&mut self.bits));
        }
        self
    }

    /// After [`Self::descend`].
    #[inline(always)]
    pub fn leaf<const MASK: i32>(self, blocks: Blocks<MASK>) -> Entry {
        match self.entry.is_leaf() {
            true => self.entry,
            false => blocks.get::<Packed>(self.entry.offset()).leaf(self.bits),
        }
    }
}

/// Finds an address's leaf in the stride index, or else in the trie. The descent may be done already.
#[inline(always)]
pub fn locate(
    table: Table,
    partition: u32,
    address: &Address,
    descended: Option<Walk>,
) -> Result<Entry, Outcome> {
    let walk = descended.unwrap_or_else(|| {
        Walk::new(table.element(table.root.indexes, partition), address).descend(table.image)
    });
    let leaf = walk.leaf(table.image);
    if leaf != Entry::UNRESOLVED {
        return Ok(leaf);
    }
    core::hint::cold_path();
    let route = maps::route(&RouteKey::new(partition, *address, 128));
    Ok(route
        .ok_or_else(|| rare!(NoEntry))?
        .leaf(table.root.generation))
}
