//! From host and client to the answer and its scope.

use redirector_common::{
    address::Address,
    image::{Host, Records, cell, policy},
    outcome::Outcome,
    patch::FINE,
};

use crate::{
    ahead, cache, draw,
    index::{Walk, locate},
    maps::{Table, enabled},
    patch,
    query::ANY,
    verifier::{end_stage, rare},
    workspace::{Workspace, option},
};

#[inline(always)]
pub fn choose(table: Table, work: &mut Workspace) -> Result<&'static Records, Outcome> {
    let host = table.get::<Host>(work.host);
    let mut cell = cell::BY_SOURCE;
    (work.scope, work.prepared) = (0, 0);
    let ignores_ecs = enabled!(POLICIES) && host.policy & policy::NO_ECS != 0;
    if work.options & option::SUBNET != 0 && !ignores_ecs {
        let descended = ahead::descent(work, host.partition);
        (cell, work.scope) = find(table, host, &work.subnet, descended)?;
    }
    if cell & cell::BY_SOURCE != 0 {
        work.options &= !option::SUBNET;
        (cell, _) = find(table, host, &work.source, None)?;
    }
    let mut block = cell & cell::OFFSET;
    if cell & cell::WEIGHTED != 0 {
        block = draw::answer(table, work, host, block);
    }
    let mut records = table.get::<Records>(if block == 0 { host.default } else { block });
    work.dcdn_slot = records.answer.dcdn_slot.into();
    if enabled!(RECURSION) && records.answer.cache_id != 0 {
        records = cache::recall(work, &records.answer).ok_or_else(|| rare!(Recursive))?;
    }
    let answered_type = u32::from(records.answer.qtype);
    if answered_type != 0 && answered_type != work.qtype && work.qtype != ANY {
        records = match (records.answer.otherwise, host.nodata) {
            (0, 0) => return Err(rare!(Unsupported)),
            (0, block) | (block, _) => table.get(block),
        };
    }
    end_stage(work);
    Ok(records)
}

/// Gives the host's cell for an address, and its scope.
#[inline(always)]
fn find(
    table: Table,
    host: &Host,
    address: &Address,
    descended: Option<Walk>,
) -> Result<(u32, u32), Outcome> {
    // First, so that its cache miss overlaps those of the index.
    let clear_from = patch::clear_from(table, host.patch, address, FINE);
    let leaf = locate(table, host.partition, address, descended)?;
    let shared = (*table.element(host.row, leaf.region()), leaf.scope().into());
    Ok(match shared {
        (_, scope) if enabled!(PATCHES) && scope < clear_from => {
            patch::apply(table, host.patch, address, shared)
        }
        _ => shared,
    })
}
