//! Loads what will be needed before the query is parsed, so that the parsing hides the cache misses.
//!
//! BPF has no prefetch, and a load that misses holds up the processor some 200 instructions later.
//! So the index's two misses come that far apart, and that far before their use. Subnet and
//! partition are guesses: a wrong one costs time, and changes no answer.

use crate::{
    index::Walk,
    maps::Table,
    packet::Packet,
    query::read_subnet,
    verifier::{end_stage, opaque},
    workspace::Workspace,
};

/// The first eight bytes of an ECS option with a length that RFC 7871 §11.1 recommends.
const USUAL_IPV4: u64 = u64::from_le_bytes([0, 8, 0, 7, 0, 1, 24, 0]);
const USUAL_IPV6: u64 = u64::from_le_bytes([0, 8, 0, 11, 0, 2, 56, 0]);

#[inline(always)]
pub fn fetch_second_line(packet: Packet) {
    if let Some(byte) = packet.skip(64).window::<1>() {
        opaque(byte.get::<0, u8>().into());
    }
}

/// Reads the subnet that seems to end the message, and descends the index for it.
#[inline(always)]
pub fn descend(packet: Packet, table: Table, work: &mut Workspace) {
    work.guess.ecs_offset = 0;
    guess_subnet(packet, table, work);
    end_stage(work);
}

#[inline(always)]
fn guess_subnet(packet: Packet, table: Table, work: &mut Workspace) -> Option<()> {
    let offset = work.end - 15;
    let tail = packet.at(offset as usize);
    let bytes = tail.window::<15>()?;
    let mut start = |skipped: u32, header| {
        read_subnet(tail.skip(skipped as usize), header, work)?;
        work.guess.ecs_offset = offset + skipped;
        let index = table.element(table.root.indexes, work.guess.partition);
        Some(Walk::new(index, &work.subnet))
    };
    let walk = if bytes.get::<4, u64>() == USUAL_IPV4 {
        start(4, USUAL_IPV4)?
    } else if bytes.get::<0, u64>() == USUAL_IPV6 {
        start(0, USUAL_IPV6)?
    } else {
        return None;
    };
    work.guess.walk = walk.descend(table.image);
    Some(())
}

/// Loads the packed node, if the descent ended at one.
#[inline(always)]
pub fn fetch_node(table: Table, work: &mut Workspace) {
    if work.guess.ecs_offset != 0 {
        let entry = work.guess.walk.entry;
        // By arithmetic, as a branch would wait for the descent.
        let unless_leaf = opaque((entry.0 as usize & 1).wrapping_sub(1)) as u32;
        opaque((*table.get::<u8>(entry.offset() & unless_leaf)).into());
    }
    end_stage(work);
}

/// The descent for the query's subnet, if the guesses were right.
#[inline(always)]
pub fn descent(work: &mut Workspace, partition: u32) -> Option<Walk> {
    if work.guess.partition != partition {
        work.guess.partition = partition;
        return None;
    }
    (work.guess.ecs_offset != 0).then_some(work.guess.walk)
}
