//! Replaces a signed zone's records by those with signatures, and finds the NSEC that must end them.

use redirector_common::{
    image::{Answer, Records},
    outcome::Outcome,
    zone::{GAP_STEPS, Gap, Gaps, Label, Prepared},
};

use crate::{
    host::{MAX_LABELS, next_label, word_at},
    maps::{Table, enabled},
    verifier::{end_stage, opaque, rare},
    workspace::{self, Workspace, option},
    zone,
};

const RRSIG: u32 = 46;
const NSEC: u32 = 47;

#[inline(always)]
pub fn choose(
    table: Table,
    work: &mut Workspace,
    records: &'static Records,
) -> Result<&'static Records, Outcome> {
    let block = records.answer.signed;
    if !enabled!(DNSSEC) || block == 0 {
        return Ok(records);
    }
    let prepared = table.get::<Prepared>(block);
    if work.clock.since_1970 >= *table.element(table.root.expiries, prepared.zone) {
        return Err(rare!(Expired));
    }
    if is_for_userspace(work) {
        return Err(rare!(Unsupported));
    }
    if work.options & option::DNSSEC_OK == 0 {
        return Ok(records);
    }
    if prepared.gaps != 0 {
        let link = opaque(find_link(table.root.offset, work.number, prepared.gaps) as usize) as u32;
        if link == 0 {
            return Err(rare!(Malformed));
        }
        if link != prepared.included {
            (work.link, work.link_length) = (link, table.get::<Answer>(link).length.into());
        }
        end_stage(work);
    }
    let records = zone::take(table, work, block);
    // A signed denial holds for all clients (RFC 7871 §9).
    if records.answer.counts as u16 == 0 {
        work.scope = 0;
    }
    end_stage(work);
    Ok(records)
}

#[inline(always)]
pub fn is_for_userspace(work: &Workspace) -> bool {
    matches!(work.qtype, RRSIG | NSEC)
}

/// Gives the block of the NSEC that covers the query's name, or 0.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn find_link(root_offset: u32, number: u32, block: u32) -> u32 {
    let (Some(table), Some((work, _))) = (Table::at(root_offset), workspace::open(number)) else {
        return 0;
    };
    let (gaps, mut start) = (table.get::<Gaps>(block), 0);
    for _ in 0..MAX_LABELS {
        let Some(next) = next_label(work, start) else {
            return 0;
        };
        if opaque(work.name_length.wrapping_sub(next) as usize) <= gaps.encloser as usize {
            break;
        }
        start = next;
    }
    work.next_closer = start;
    end_stage(work);
    search_gaps(table, work, block)
}

/// Gives the link of the last gap that does not start after the next closer name's label.
#[inline(always)]
fn search_gaps(table: Table, work: &Workspace, block: u32) -> u32 {
    let (start, mut count) = (work.next_closer, table.get::<Gaps>(block).count);
    let mut first = block.wrapping_add(size_of::<Gaps>() as u32);
    let asked = label_word(work, start, 0);
    for _ in 0..GAP_STEPS {
        let half = count / 2;
        if opaque(half as usize) == 0 {
            break;
        }
        let middle = table.element::<Gap>(first, half);
        // By arithmetic, as a branch on a random name is mispredicted half the time.
        let mut is_passed = opaque(usize::from(middle.start < asked)) as u32;
        if middle.start == asked {
            core::hint::cold_path();
            is_passed = is_at_or_after(table.root.offset, work.number, start, middle.label);
        }
        first = first.wrapping_add(
            half.wrapping_mul(size_of::<Gap>() as u32)
                .wrapping_mul(is_passed),
        );
        count -= half;
    }
    table.get::<Gap>(first).link
}

/// Gives 1 if the label at byte `start` does not sort before the one in `block`.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn is_at_or_after(root_offset: u32, number: u32, start: u32, block: u32) -> u32 {
    let (Some(table), Some((work, _))) = (Table::at(root_offset), workspace::open(number)) else {
        return 0;
    };
    for (index, &word) in table.get::<Label>(block).iter().enumerate() {
        let asked = label_word(work, start, index);
        if asked != word {
            return u32::from(asked > word);
        }
    }
    1
}

/// One word of the [`Label`] whose length is at byte `start`.
#[inline(always)]
fn label_word(work: &Workspace, start: u32, index: usize) -> u64 {
    let length = word_at(work, start, 0) as u8;
    let word = u64::from_be(word_at(work, start.wrapping_add(1), index));
    match usize::from(length).saturating_sub(index * 8) {
        left @ 0..8 => word & !(u64::MAX >> (left * 8)),
        _ => word,
    }
}
