//! Finds the most specific host for the query's name.

use redirector_common::{
    image::{HOST_PROBES, HashTable, NamedHost, Slot, WILDCARD},
    name::{MAX_WORDS, mix},
};

use crate::{
    maps::{Blocks, Table, enabled},
    verifier::{end_stage, opaque},
    workspace::{self, Workspace},
};

/// A name of 255 bytes has at most 127 labels.
pub const MAX_LABELS: usize = 127;
const MAX_LABEL: u32 = 63;
/// In place of the block of a host that is left to the zones.
const NOT_STEERED: u32 = 1;

/// Notes the host's block, if the name is steered.
#[inline(always)]
pub fn find(table: Table, work: &mut Workspace, hash: u64) {
    let mut block = lookup(table, work, hash, 0, work.name_length);
    if enabled!(WILDCARDS) && block == 0 {
        block = find_wildcard(table.root.offset, work.number);
    }
    work.host = if block & NOT_STEERED == 0 { block } else { 0 };
    end_stage(work);
}

/// Gives the block of the wildcard nearest above the name, or 0.
///
/// This and the next are global functions, which the verifier checks once each, not once for every
/// label. They can only be given integers.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn find_wildcard(root_offset: u32, number: u32) -> u32 {
    let (Some(table), Some((work, _))) = (Table::at(root_offset), workspace::open(number)) else {
        return 0;
    };
    let mut start = 0;
    for _ in 0..MAX_LABELS {
        let Some(next) = next_label(work, start) else {
            break;
        };
        start = next;
        if table.root.wildcard_lengths >> ((work.name_length - start) % 64) & 1 != 0 {
            let block = find_parent(root_offset, number, start);
            if block != 0 {
                return block;
            }
        }
    }
    0
}

/// Gives the block of the wildcard for the name's suffix from byte `start`, or 0.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn find_parent(root_offset: u32, number: u32, start: u32) -> u32 {
    let (Some(table), Some((work, _))) = (Table::at(root_offset), workspace::open(number)) else {
        return 0;
    };
    let hash = hash_suffix(work, start, !table.root.hosts.seed);
    lookup(
        table,
        work,
        hash,
        start,
        work.name_length.wrapping_sub(start) | WILDCARD,
    )
}

#[inline(always)]
pub fn hash_suffix(work: &mut Workspace, start: u32, mut hash: u64) -> u64 {
    let length = work.name_length.wrapping_sub(start);
    for index in 0..MAX_WORDS {
        hash = mix(hash, word_at(work, start, index));
        if is_last_word(index, length) {
            break;
        }
    }
    end_stage(work);
    hash
}

/// Where the label after the one at `start` begins; `None` after the last, or if it is malformed.
#[inline(always)]
pub fn next_label(work: &Workspace, start: u32) -> Option<u32> {
    let label = (word_at(work, start, 0) & 0xff) as u32;
    let next = opaque((start + 1 + label) as usize) as u32;
    (label <= MAX_LABEL && next < work.name_length).then_some(next)
}

/// Gives the block of the host whose name is the query's from byte `start`, or 0.
#[inline(always)]
fn lookup(table: Table, work: &Workspace, hash: u64, start: u32, key: u32) -> u32 {
    let Some(block) = probe::<HOST_PROBES, _>(table.image, &table.root.hosts, hash) else {
        return 0;
    };
    let candidate = table.get::<NamedHost>(block);
    if candidate.host.key != key || !is_name(work, start, key & !WILDCARD, &candidate.name) {
        0
    } else if candidate.host.row == 0 {
        NOT_STEERED
    } else {
        block
    }
}

/// Whether the query's name from byte `start`, which has `length` bytes, is `name`.
#[inline(always)]
pub fn is_name(work: &Workspace, start: u32, length: u32, name: &[u64; MAX_WORDS]) -> bool {
    let verdict = |index: usize| match name[index] == word_at(work, start, index) {
        true => is_last_word(index, length).then_some(true),
        false => Some(false),
    };
    // Most names end within these, and a loop would take three times the instructions.
    (verdict(0)
        .or_else(|| verdict(1))
        .or_else(|| verdict(2))
        .or_else(|| verdict(3))
        .or_else(|| verdict(4))
        .or_else(|| verdict(5))
        .or_else(|| verdict(6))
        .or_else(|| verdict(7)))
    .or_else(|| (8..MAX_WORDS).find_map(verdict))
    .unwrap_or(true)
}

#[inline(always)]
pub fn is_last_word(index: usize, length: u32) -> bool {
    (index as u32 + 1) * 8 >= length
}

#[inline(always)]
pub fn word_at(work: &Workspace, start: u32, index: usize) -> u64 {
    // SAFETY: the buffer has room for `MAX_WORDS` words behind any offset under 256.
    unsafe {
        work.name
            .as_ptr()
            .byte_add(start as usize % 256)
            .add(index % MAX_WORDS)
            .read_unaligned()
    }
}

/// Gives the block whose slot has the hash's tag. The caller compares the key.
#[inline(always)]
pub fn probe<const PROBES: u32, const MASK: i32>(
    blocks: Blocks<MASK>,
    within: &HashTable,
    hash: u64,
) -> Option<u32> {
    let (home, tag) = within.locate(hash);
    for step in 0..PROBES {
        let slot = blocks.element::<Slot>(within.slots, home.wrapping_add(step));
        if slot.tag == tag {
            return Some(slot.block);
        }
        if slot.tag == 0 {
            break;
        }
    }
    None
}
