//! Hash tables that the XDP program searches in a fixed number of probes.

use bytemuck::Zeroable;
use redirector_common::{
    image::{HashTable, Slot},
    name::mix,
};

use super::heap::Heap;

const SEEDS_PER_SIZE: u64 = 4;
const MAX_DOUBLINGS: u64 = 6;

/// `keys` come with their blocks. Seeds are tried in a fixed order, so that equal keys give an equal
/// table, and then no write.
pub fn build<K>(
    heap: &mut Heap,
    keys: &[(K, u32)],
    probes: u32,
    hash: impl Fn(&K, u64) -> u64,
) -> anyhow::Result<HashTable> {
    for attempt in 0..SEEDS_PER_SIZE * MAX_DOUBLINGS {
        let homes = (keys.len() * 3).next_power_of_two() << (attempt / SEEDS_PER_SIZE);
        let table = HashTable {
            slots: 0,
            mask: homes as u32 - 1,
            seed: mix(attempt, u64::MAX),
        };
        let located = keys
            .iter()
            .map(|(key, block)| (table.locate(hash(key, table.seed)), *block));
        if let Some(slots) = arrange(located.collect(), homes, probes) {
            return Ok(HashTable {
                slots: heap.store(bytemuck::cast_slice(&slots)),
                ..table
            });
        }
    }
    anyhow::bail!(
        "the hashes of {} names or addresses collide under every seed; rename a host",
        keys.len()
    )
}

/// Fills the slots in the order of the keys' homes, which keeps the longest probe shortest.
fn arrange(mut located: Vec<((u32, u32), u32)>, homes: usize, probes: u32) -> Option<Vec<Slot>> {
    located.sort_unstable();
    let mut slots = vec![Slot::zeroed(); homes + probes as usize];
    let mut next = 0;
    for ((home, tag), block) in located {
        let position = home.max(next);
        let before = &slots[home as usize..position as usize];
        if position - home >= probes || before.iter().any(|slot| slot.tag == tag) {
            return None;
        }
        slots[position as usize] = Slot { tag, block };
        next = position + 1;
    }
    Some(slots)
}
