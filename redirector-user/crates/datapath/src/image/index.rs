//! The stride index: a multibit tree over a partition, whose equal subtrees are stored once.

use std::mem::offset_of;

use bytemuck::Zeroable;
use redirector_cdni::base::prefix::Prefix;
use redirector_common::image::{BLOCK_ALIGN, Entry, Index, Packed};

use super::heap::Heap;
use crate::numbering::Numbered;

/// One cache line of entries.
const NARROW: u8 = 4;
const WIDE: u8 = 8;
/// With this many ranges below it, a node is wide: that saves a step, at little cost in memory.
const WIDE_FROM: usize = 32;
/// Resolvers send at most a /56, so deeper IPv6 prefixes are left to the trie.
pub const IPV6_DEPTH: u8 = 64;

/// Nodes may take the heap's use up to `limit`. What does not fit is left to the trie.
///
/// The subtrees of `before` in which nothing has changed are kept as they are, whatever the limit.
pub fn build(heap: &mut Heap, numbered: &Numbered, before: Option<Index>, limit: usize) -> Index {
    let mut builder = Builder {
        heap,
        numbered,
        limit,
        reserved: 0,
    };
    let mut root = |prefix: Prefix, depth, before| {
        builder.node(
            prefix,
            &mut numbered.partition.position(prefix.first()),
            depth,
            before,
        )
    };
    Index {
        ipv4: root(Prefix::IPV4, 128, before.map(|index| index.ipv4)),
        ipv6: root(Prefix::ALL, IPV6_DEPTH, before.map(|index| index.ipv6)),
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
    /// `position` is that of a range at or before the prefix's start, and moves on within the prefix.
    fn node(
        &mut self,
        prefix: Prefix,
        position: &mut usize,
        depth: u8,
        before: Option<Entry>,
    ) -> Entry {
        let before = before.filter(|entry| !entry.is_leaf());
        if let Some(before) = before.filter(|_| !self.has_changed(prefix)) {
            self.keep(before);
            *position = self.numbered.partition.position(prefix.last());
            return before;
        }
        if let Some(packed) = self.pack(prefix, *position, depth) {
            return packed;
        }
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
        if prefix.length() >= depth || !self.has_room(size) {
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
                let before = before
                    .filter(|&node| node.is_node() && stride_of(node) == stride)
                    .map(|node| self.child(node, index));
                entries[index] = self.node(child, position, depth, before);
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

    /// Makes a packed node, if eight more bits resolve the prefix and its regions' ids fit in a byte.
    fn pack(&mut self, prefix: Prefix, position: usize, depth: u8) -> Option<Entry> {
        if !prefix.length().is_multiple_of(WIDE) || prefix.length() >= depth {
            return None;
        }
        let (partition, length) = (&*self.numbered.partition, prefix.length() + WIDE);
        let ranges = (position..partition.starts().len()).map(|position| partition.at(position));
        let mut packed = Packed::zeroed();
        for (number, (range, region)) in ranges
            .take_while(|(range, _)| range.first <= prefix.last())
            .enumerate()
        {
            let first = range.first.max(prefix.first());
            (Prefix::new(first, length).first() == first).then_some(())?;
            let place = usize::from((first >> (128 - length)) as u8);
            packed.starts[place / 64] |= 1 << (place % 64);
            packed.regions[number] = self.numbered.regions[region as usize].try_into().ok()?;
        }
        for quarter in 0..4 {
            let starts = &packed.starts;
            let has_inner_start = |quarter: usize| starts[quarter] > 1;
            let is_half_split = has_inner_start(quarter & 2) || starts[quarter | 1] != 0;
            packed.shortest_scope[quarter] =
                prefix.length() + 1 + u8::from(is_half_split) + u8::from(has_inner_start(quarter));
            packed.ranges_before[quarter] = starts[..quarter]
                .iter()
                .map(|word| word.count_ones() as u8)
                .sum();
        }
        let content = &bytemuck::bytes_of(&packed)[..packed_size(packed.starts)];
        self.has_room(content.len().next_multiple_of(BLOCK_ALIGN as usize))
            .then(|| Entry::packed(self.heap.store(content)))
    }

    fn has_room(&self, size: usize) -> bool {
        self.heap.in_use() + self.reserved + size <= self.limit
    }

    fn has_changed(&self, prefix: Prefix) -> bool {
        let changed = &self.numbered.changed;
        changed
            .get(changed.partition_point(|span| span.last < prefix.first()))
            .is_some_and(|span| span.first <= prefix.last())
    }

    fn keep(&mut self, node: Entry) {
        if !node.is_node() {
            let starts = self
                .heap
                .read(node.offset() + offset_of!(Packed, starts) as u32);
            self.heap.keep(node.offset(), packed_size(starts));
            return;
        }
        let entries = 1 << stride_of(node);
        if self.heap.keep(node.offset(), entries * size_of::<Entry>()) {
            for index in 0..entries {
                let child = self.child(node, index);
                if !child.is_leaf() {
                    self.keep(child);
                }
            }
        }
    }

    fn child(&self, node: Entry, index: usize) -> Entry {
        self.heap
            .read(node.offset() + (index * size_of::<Entry>()) as u32)
    }
}

fn packed_size(starts: [u64; 4]) -> usize {
    offset_of!(Packed, regions)
        + starts
            .iter()
            .map(|word| word.count_ones() as usize)
            .sum::<usize>()
}

fn stride_of(node: Entry) -> u8 {
    64 - (node.0 - node.offset()) as u8
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use redirector_cdni::base::range_map::RangeMap;
    use redirector_common::address::Address;
    use redirector_routing::compiler::testing::{edges, random_prefix};

    use super::*;

    fn look_up(heap: &Heap, index: Index, address: u128) -> Entry {
        let address = Address::from(address);
        let (mut entry, mut bits) = if address.is_ipv4() {
            (index.ipv4, address.low << 32)
        } else {
            (index.ipv6, address.high)
        };
        while entry.is_node() {
            entry = heap.read(entry.descend(&mut bits));
        }
        if entry.is_leaf() {
            return entry;
        }
        let starts = heap.read(entry.offset() + offset_of!(Packed, starts) as u32);
        let byte = |at| {
            if at < packed_size(starts) {
                heap.read(entry.offset() + at as u32)
            } else {
                0u8
            }
        };
        bytemuck::pod_read_unaligned::<Packed>(
            &(0..size_of::<Packed>()).map(byte).collect::<Vec<_>>(),
        )
        .leaf(bits)
    }

    fn random_prefixes(rng: &mut fastrand::Rng, most: usize) -> Vec<(Prefix, u32)> {
        (0..rng.usize(..most))
            .map(|_| {
                (
                    random_prefix(rng),
                    if rng.u8(..20) == 0 { 3 } else { rng.u32(..3) },
                )
            })
            .collect()
    }

    fn numbered(prefixes: &[(Prefix, u32)], before: Option<&Numbered>) -> Numbered {
        Numbered::new(
            Arc::new(RangeMap::from_prefixes(prefixes.to_vec(), 0)),
            vec![5, 0, 9, 300],
            before,
        )
    }

    fn assert_resolves(heap: &Heap, index: Index, numbered: &Numbered, is_whole: bool) {
        for (scope, leaf) in numbered.leaves(Prefix::ALL.into()) {
            for address in edges(scope)
                .into_iter()
                .filter(|&address| scope.contains(address))
            {
                let found = look_up(heap, index, address);
                let may_defer = !is_whole || !scope.is_ipv4() && scope.length() > IPV6_DEPTH;
                assert!(
                    found == leaf || may_defer && found == Entry::UNRESOLVED,
                    "{scope}"
                );
            }
        }
    }

    #[test]
    fn the_index_gives_each_leaf_or_leaves_it_to_the_trie_and_keeps_its_budget() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..20 {
            let numbered = numbered(&random_prefixes(&mut rng, 300), None);
            for limit in [0, 2000, 20_000, usize::MAX] {
                let mut heap = Heap::default();
                heap.begin();
                let index = build(&mut heap, &numbered, None, limit);
                assert!(heap.in_use() <= limit);
                assert_resolves(&heap, index, &numbered, limit == usize::MAX);
            }
        }
    }

    #[test]
    fn an_update_leaves_the_old_index_whole_and_reuses_what_is_swept() {
        let mut rng = fastrand::Rng::with_seed(2);
        let (mut heap, mut prefixes) = (Heap::default(), random_prefixes(&mut rng, 300));
        heap.begin();
        let mut old = numbered(&prefixes, None);
        let (mut old_index, mut most_used) = (build(&mut heap, &old, None, usize::MAX), 0);
        for _ in 0..60 {
            prefixes.retain(|_| rng.u8(..40) > 0);
            prefixes.extend(random_prefixes(&mut rng, 8));
            let new = numbered(&prefixes, Some(&old));
            heap.begin();
            let index = build(&mut heap, &new, Some(old_index), usize::MAX);
            assert_resolves(&heap, old_index, &old, true);
            assert_resolves(&heap, index, &new, true);
            heap.sweep();
            most_used = most_used.max(heap.in_use());
            (old, old_index) = (new, index);
        }
        assert!(heap.size() < 2 * most_used);
    }
}
