//! The blocks by which a host departs from the row that it shares: its patch, and its policy.

use bytemuck::Zeroable;
use redirector_cdni::base::prefix::{Prefix, Range};
use redirector_common::{
    image::policy,
    patch::{self, COARSE, FINE, Ipv4Step, Level, SHARED, Step},
};
use redirector_routing::table::{Cell, Patch, Policy, SHARES, Split, Table};

use super::heap::Heap;

/// A range with more blocks than this fills its level of the filter.
const MAX_BLOCKS: u128 = 256;

/// `cell` gives a cell's word.
pub fn steps(patch: &Patch, mut cell: impl FnMut(Cell) -> u32) -> Vec<Step> {
    let step = |(range, own): (Range, Option<Cell>)| Step {
        start: range.first.into(),
        cell: own.map_or(SHARED, &mut cell),
        padding: 0,
    };
    patch.ranges().map(step).collect()
}

/// `stored` is the block of the steps.
pub fn patch(heap: &mut Heap, patch: &Patch, steps: &[Step], stored: u32) -> u32 {
    let ipv4 = patch.starts_within(Prefix::IPV4.into());
    let ipv4 = ipv4.zip(&steps[patch.position(Prefix::IPV4.first())..]);
    let ipv4 = ipv4.map(|((start, _), step)| Ipv4Step {
        start: start as u32,
        cell: step.cell,
    });
    let ipv4: Vec<_> = ipv4.collect();
    let mut header = patch::Patch {
        steps: stored,
        count: steps.len() as u32,
        ipv4_count: ipv4.len() as u32,
        ..Zeroable::zeroed()
    };
    for (range, _) in patch.ranges().filter(|(_, own)| own.is_some()) {
        touch(&mut header.touched, range, &FINE);
        touch(&mut header.touched, range, &COARSE);
    }
    heap.store(&[bytemuck::bytes_of(&header), bytemuck::cast_slice(&ipv4)].concat())
}

fn touch(filter: &mut [u32], Range { first, last }: Range, level: &Level) {
    let ipv4 = (
        first.max(Prefix::IPV4.first()),
        last.min(Prefix::IPV4.last()),
    );
    // The IPv4 addresses lie in the first IPv6 block too.
    for ((first, last), length) in [
        (ipv4, level.ipv4_length),
        ((first, last), level.ipv6_length),
    ] {
        let (shift, words) = (128 - length, &level.words);
        if (last >> shift).saturating_sub(first >> shift) >= MAX_BLOCKS {
            return filter[words.start as usize..words.end as usize].fill(u32::MAX);
        }
        for block in first >> shift..=last >> shift {
            let (_, word, bits) = level.block((block << shift).into());
            filter[word as usize] |= bits;
        }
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
