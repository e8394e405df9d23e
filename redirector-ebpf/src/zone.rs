//! Finds the prepared reply for a name that is not steered.

use core::mem::offset_of;

use redirector_common::{
    image::{HashTable, Records},
    name::mix,
    outcome::Outcome,
    zone::{Case, MAX_CASES, NAME_PROBES, NAME_SEED, Node, Prepared},
};

use crate::{
    host::{MAX_LABELS, hash_suffix, is_name, next_label, probe},
    maps::{Table, enabled, feature},
    query::ANY,
    reply,
    verifier::{end_stage, opaque},
    workspace::{self, Workspace},
};

#[inline(always)]
pub fn choose(table: Table, work: &mut Workspace) -> Result<&'static Records, Outcome> {
    if !enabled(feature::ZONES) {
        return Err(Outcome::NotSteered);
    }
    let block = opaque(find_reply(table.root.offset, work.number) as usize) as u32;
    if block == 0 {
        return Err(Outcome::NotSteered);
    }
    work.scope = 0;
    Ok(take(table, work, block))
}

/// Notes a prepared reply, or its shorter form if it does not fit, and gives the records.
#[inline(always)]
pub fn take(table: Table, work: &mut Workspace, mut block: u32) -> &'static Records {
    let records =
        |block: u32| table.get::<Records>(block.wrapping_add(size_of::<Prepared>() as u32));
    let answer = &records(block).answer;
    if answer.otherwise != 0 && !reply::fits(work, reply::end(table, work, answer)) {
        block = answer.otherwise;
    }
    work.prepared = block;
    end_stage(work);
    records(work.prepared)
}

/// Gives the block for the query's type at the longest suffix of its name that exists, or 0.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn find_reply(root_offset: u32, number: u32) -> u32 {
    let (Some(table), Some((work, _))) = (Table::at(root_offset), workspace::open(number)) else {
        return 0;
    };
    let (mut start, mut cases) = (0, 0);
    for _ in 0..=MAX_LABELS {
        let length = work.name_length.wrapping_sub(start);
        if length == 1 {
            cases = table.root.zones.outside;
            break;
        }
        if table.root.zones.lengths >> (length % 64) & 1 != 0 {
            cases = find_cases(root_offset, number, start);
            if cases != 0 {
                break;
            }
        }
        // What follows a name that exists needs no check.
        let Some(next) = next_label(work, start) else {
            return 0;
        };
        start = next;
    }
    end_stage(work);
    if opaque(cases as usize) == 0 {
        return 0;
    }
    for index in 0..MAX_CASES {
        let case = table.element::<Case>(cases, index);
        let (qtype, asked) = (u32::from(case.qtype), work.qtype);
        if qtype == 0 || qtype == asked || case.for_any != 0 && asked == ANY {
            return case.reply;
        }
        end_stage(work);
    }
    0
}

/// Gives the cases that apply if the name's suffix from byte `start` exists, or 0.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn find_cases(root_offset: u32, number: u32, start: u32) -> u32 {
    let (Some(table), Some((work, _))) = (Table::at(root_offset), workspace::open(number)) else {
        return 0;
    };
    let (names, hash) = (&table.root.zones, hash_suffix(work, start, NAME_SEED));
    let page = table.get::<HashTable>(*table.element(names.pages, names.page(hash)));
    let Some(block) = probe::<NAME_PROBES>(table, page, mix(hash, page.seed)) else {
        return 0;
    };
    end_stage(work);
    let (node, length) = (
        table.get::<Node>(block),
        work.name_length.wrapping_sub(start),
    );
    if node.length != length || !is_name(work, start, length, &node.name) {
        0
    } else if start == 0 {
        block.wrapping_add(offset_of!(Node, name) as u32 + (length.wrapping_add(7) & !7))
    } else {
        node.below
    }
}
