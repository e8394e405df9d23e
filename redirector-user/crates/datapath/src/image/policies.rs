//! The blocks by which a host departs from the row that it shares: its patch, and its policy.

use bytemuck::Zeroable;
use redirector_cdni::base::prefix::{Prefix, Range};
use redirector_common::{
    image::policy,
    patch::{self, Block, SHARED, Step},
};
use redirector_routing::table::{Cell, Patch, Policy, SHARES, Split, Table};

use super::heap::Heap;

/// A range with more IPv6 blocks than this is taken to have the bits of them all.
const MAX_BLOCKS: usize = 512;

/// `cell` gives a cell's word.
pub fn patch(patch: &Patch, mut cell: impl FnMut(Cell) -> u32) -> Vec<u8> {
    let mut header = patch::Patch {
        steps: patch.starts().len() as u32,
        ..Zeroable::zeroed()
    };
    let mut steps = Vec::with_capacity(patch.starts().len());
    for (range, own) in patch.ranges() {
        if own.is_some() {
            touch(&mut header, range);
        }
        steps.push(Step {
            start: range.first.into(),
            cell: own.map_or(SHARED, &mut cell),
            padding: 0,
        });
    }
    [bytemuck::bytes_of(&header), bytemuck::cast_slice(&steps)].concat()
}

fn touch(header: &mut patch::Patch, Range { first, last }: Range) {
    let mut set = |address: u128| {
        let bit = Block::around(address.into()).bit;
        header.touched[bit as usize / 32] |= 1 << (bit % 32);
    };
    let ipv4 = (first.max(Prefix::IPV4.first()) >> 24)..=(last.min(Prefix::IPV4.last()) >> 24);
    ipv4.for_each(|block| set(block << 24));
    // The IPv4 addresses lie in the first of these.
    let mut ipv6 = (first >> 104)..=(last >> 104);
    (ipv6.by_ref().take(MAX_BLOCKS)).for_each(|block| set(block << 104));
    if ipv6.next().is_some() {
        header.touched[8..].fill(u32::MAX);
    }
}

/// Gives the word for `Host::policy`.
pub fn policy(heap: &mut Heap, table: &Table, policy: &Policy) -> u32 {
    let word = |split: &Option<u32>| match split.map(|at| &table.splits[at as usize]) {
        Some(split) if split.is_drawn() && policy.sticky => {
            heap.store(bytemuck::cast_slice(&split.lots)) | policy::STICKY
        }
        Some(split) if split.is_drawn() => heap.store(bytemuck::cast_slice(&bounds(split))),
        _ => 0,
    };
    let words: Vec<u32> = policy.splits.iter().map(word).collect();
    heap.store(bytemuck::cast_slice(&words)) | if policy.ecs { 0 } else { policy::NO_ECS }
}

fn bounds(split: &Split) -> Vec<u32> {
    let sums = split.amounts.iter().scan(0, |sum, amount| {
        *sum += amount;
        Some(*sum)
    });
    sums.chain([SHARES]).collect()
}
