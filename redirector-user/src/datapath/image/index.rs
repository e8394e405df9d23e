//! The stride index: a multibit tree over a partition, whose equal subtrees are stored once.

use redirector_common::image::{Entry, Index};

use super::heap::Heap;
use crate::{base::prefix::Prefix, datapath::numbering::Numbered};

/// One cache line of entries.
const NARROW: u8 = 4;
const WIDE: u8 = 8;
/// With this many ranges below it, a node is wide: that saves a step, at little cost in memory.
const WIDE_FROM: usize = 32;
/// Resolvers send at most a /56, so deeper IPv6 prefixes are left to the trie.
const IPV6_DEPTH: u8 = 64;

/// Nodes may take the heap's use up to `limit`. What does not fit is left to the trie.
pub fn build(heap: &mut Heap, numbered: &Numbered, limit: usize) -> Index {
    let mut builder = Builder {
        heap,
        numbered,
        limit,
        reserved: 0,
    };
    Index {
        ipv4: builder.root(Prefix::IPV4, 128),
        ipv6: builder.root(Prefix::ALL, IPV6_DEPTH),
    }
}

struct Builder<'a> {
    heap: &'a mut Heap,
    numbered: &'a Numbered,
    limit: usize,
    /// Bytes for the nodes on the way down, which are stored after their children.
    reserved: usize,
}

impl Builder<'_> {
    fn root(&mut self, prefix: Prefix, depth: u8) -> Entry {
        self.node(
            prefix,
            &mut self.numbered.partition.position(prefix.first()),
            depth,
        )
    }

    /// `position` is that of a range at or before the prefix's start, and moves on within the prefix.
    fn node(&mut self, prefix: Prefix, position: &mut usize, depth: u8) -> Entry {
        let partition = &*self.numbered.partition;
        let is_dense = partition
            .starts()
            .get(*position + WIDE_FROM)
            .is_some_and(|&start| start <= prefix.last());
        let stride = if is_dense && prefix.length().is_multiple_of(WIDE) {
            WIDE
        } else {
            NARROW
        };
        let size = size_of::<Entry>() << stride;
        if prefix.length() >= depth || self.heap.in_use() + self.reserved + size > self.limit {
            return Entry::UNRESOLVED;
        }
        self.reserved += size;
        let (mut narrow, mut wide);
        let entries: &mut [Entry] = if stride == NARROW {
            narrow = [Entry::UNRESOLVED; 1 << NARROW];
            &mut narrow
        } else {
            wide = [Entry::UNRESOLVED; 1 << WIDE];
            &mut wide
        };
        let length = prefix.length() + stride;
        let mut index = 0;
        while index < entries.len() {
            let child = Prefix::new(prefix.first() | (index as u128) << (128 - length), length);
            while partition
                .starts()
                .get(*position + 1)
                .is_some_and(|&start| start <= child.first())
            {
                *position += 1;
            }
            let (range, region) = partition.at(*position);
            let scope = range.widest_around(child.first());
            if scope.length() > length {
                entries[index] = self.node(child, position, depth);
                index += 1;
            } else {
                let end = (index + (1 << (length - scope.length()).min(stride))).min(entries.len());
                entries[index..end].fill(self.numbered.leaf(region, scope));
                index = end;
            }
        }
        self.reserved -= size;
        Entry::node(
            self.heap.store(bytemuck::cast_slice(entries)),
            stride.into(),
        )
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use redirector_common::address::Address;

    use super::*;
    use crate::{
        base::range_map::RangeMap,
        compiler::testing::{edges, random_prefix},
    };

    fn look_up(heap: &Heap, index: Index, address: u128) -> Entry {
        let address = Address::from(address);
        let (mut entry, mut bits) = if address.is_ipv4() {
            (index.ipv4, address.low << 32)
        } else {
            (index.ipv6, address.high)
        };
        while !entry.is_leaf() {
            entry = heap.read(entry.descend(&mut bits));
        }
        entry
    }

    #[test]
    fn the_index_gives_each_leaf_or_leaves_it_to_the_trie_and_keeps_its_budget() {
        for seed in 0..40 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let prefixes: Vec<_> = (0..rng.usize(..300))
                .map(|_| (random_prefix(&mut rng), rng.u32(..3)))
                .collect();
            let partition = Arc::new(RangeMap::from_prefixes(prefixes, 0));
            let numbered = Numbered {
                partition,
                regions: vec![5, 0, 9],
            };
            for limit in [0, 2000, 20_000, usize::MAX] {
                let mut heap = Heap::default();
                heap.begin();
                let index = build(&mut heap, &numbered, limit);
                assert!(heap.in_use() <= limit);
                for (scope, leaf) in numbered.leaves() {
                    for address in edges(scope)
                        .into_iter()
                        .filter(|&address| scope.contains(address))
                    {
                        let found = look_up(&heap, index, address);
                        let may_defer =
                            limit != usize::MAX || !scope.is_ipv4() && scope.length() > IPV6_DEPTH;
                        assert!(
                            found == leaf || may_defer && found == Entry::UNRESOLVED,
                            "seed {seed}, {scope}"
                        );
                    }
                }
            }
        }
    }
}
