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

/// Finds an address's leaf in the stride index, or else in the trie.
#[inline(always)]
pub fn locate(table: Table, partition: u32, address: &Address) -> Result<Entry, Outcome> {
    let leaf = walk(
        table.image,
        table.element(table.root.indexes, partition),
        address,
    );
    if leaf != Entry::UNRESOLVED {
        return Ok(leaf);
    }
    core::hint::cold_path();
    let route = maps::route(&RouteKey::new(partition, *address, 128));
    Ok(route
        .ok_or_else(|| rare!(NoEntry))?
        .leaf(table.root.generation))
}

#[inline(always)]
pub fn walk<const MASK: i32>(blocks: Blocks<MASK>, index: &Index, address: &Address) -> Entry {
    let (mut entry, mut bits) = if address.is_ipv4() {
        (index.ipv4, address.low << 32)
    } else {
        (index.ipv6, address.high)
    };
    for _ in 0..MAX_INDEX_DEPTH {
        if !entry.is_node() {
            break;
        }
        entry = *blocks.get(entry.descend(&mut bits));
    }
    match entry.is_leaf() {
        true => entry,
        false => blocks.get::<Packed>(entry.offset()).leaf(bits),
    }
}
