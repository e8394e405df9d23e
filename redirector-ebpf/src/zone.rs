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
    maps::{Table, enabled},
    query::ANY,
    reply,
    verifier::{end_stage, opaque, rare},
    workspace::{self, Workspace},
};

#[inline(always)]
pub fn choose(table: Table, work: &mut Workspace) -> Result<&'static Records, Outcome> {
    if !enabled!(ZONES) {
        return Err(rare!(NotSteered));
    }
    let block = opaque(find_reply(table, work) as usize) as u32;
    end_stage(work);
    if block == 0 {
        return Err(rare!(NotSteered));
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
    if answer.otherwise != 0 && !reply::fits(work, reply::end(work, answer)) {
        block = answer.otherwise;
    }
    work.prepared = block;
    end_stage(work);
    records(work.prepared)
}

/// Gives the block for the query's type at the longest suffix of its name that exists, or 0.
#[inline(always)]
fn find_reply(table: Table, work: &mut Workspace) -> u32 {
    // A call is dear, so the name and its parent are tried here.
    let mut cases = cases_at(table, work, 0);
    end_stage(work);
    if opaque(cases as usize) == 0 {
        // What follows a name that exists needs no check.
        let Some(parent) = next_label(work, 0) else {
            return 0;
        };
        cases = opaque(cases_at(table, work, parent) as usize) as u32;
        end_stage(work);
        if cases == 0 {
            cases = find_further_up(table.root.offset, work.number);
        }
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

/// Gives the cases of the longest suffix that exists above the name's parent, or 0.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn find_further_up(root_offset: u32, number: u32) -> u32 {
    let Some((work, _)) = workspace::open(number) else {
        return 0;
    };
    let mut start = next_label(work, 0);
    for _ in 0..MAX_LABELS {
        start = start.and_then(|start| next_label(work, start));
        let Some(start) = start else { break };
        let cases = find_cases(root_offset, number, start);
        if cases != 0 {
            return cases;
        }
    }
    0
}

#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn find_cases(root_offset: u32, number: u32, start: u32) -> u32 {
    let (Some(table), Some((work, _))) = (Table::at(root_offset), workspace::open(number)) else {
        return 0;
    };
    cases_at(table, work, start)
}

/// Gives the cases that apply if the name's suffix from byte `start` exists, or 0.
#[inline(always)]
fn cases_at(table: Table, work: &mut Workspace, start: u32) -> u32 {
    let (names, length) = (&table.root.zones, work.name_length.wrapping_sub(start));
    if length == 1 {
        return names.outside;
    }
    if names.lengths >> (length % 64) & 1 == 0 {
        return 0;
    }
    let hash = hash_suffix(work, start, NAME_SEED);
    let page = table.get::<HashTable>(*table.element(names.pages, names.page(hash)));
    let Some(block) = probe::<NAME_PROBES, _>(table.image, page, mix(hash, page.seed)) else {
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
