//! From host and client to the answer and its scope.

use aya_ebpf::helpers::bpf_ktime_get_ns;
use redirector_common::{
    address::Address,
    image::{Answer, Entry, Host, Index, MAX_INDEX_DEPTH, Packed, Records, cell, policy},
    maps::{CacheKey, CacheValue, RouteKey},
    name::{MAX_WORDS, mix},
    outcome::Outcome,
    patch::FINE,
};

use crate::{
    draw,
    host::{is_last_word, is_name},
    maps::{self, Table, enabled, feature},
    patch,
    query::ANY,
    signed,
    verifier::end_stage,
    workspace::{Workspace, option},
};

const A: u32 = 1;
const AAAA: u32 = 28;

#[inline(always)]
pub fn choose(table: Table, work: &mut Workspace) -> Result<&'static Records, Outcome> {
    let host = table.get::<Host>(work.host);
    let mut cell = cell::BY_SOURCE;
    (work.scope, work.prepared) = (0, 0);
    let ignores_ecs = enabled(feature::POLICIES) && host.policy & policy::NO_ECS != 0;
    if work.options & option::SUBNET != 0 && !ignores_ecs {
        (cell, work.scope) = find(table, host, &work.subnet)?;
    }
    if cell & cell::BY_SOURCE != 0 {
        work.options &= !option::SUBNET;
        (cell, _) = find(table, host, &work.source)?;
    }
    let mut block = cell & cell::OFFSET;
    if cell & cell::WEIGHTED != 0 {
        block = draw::answer(table, work, host, block);
    }
    let mut records = table.get::<Records>(if block == 0 { host.default } else { block });
    work.dcdn_slot = records.answer.dcdn_slot.into();
    if records.answer.cache_id != 0 {
        records = &recall(work, &records.answer)
            .ok_or(Outcome::Recursive)?
            .records;
    }
    let answered_type = u32::from(records.answer.qtype);
    if answered_type != 0 && answered_type != work.qtype && work.qtype != ANY {
        records = match (records.answer.otherwise, host.nodata) {
            (0, 0) => return Err(Outcome::Unsupported),
            (0, block) | (block, _) => table.get(block),
        };
    }
    end_stage(work);
    Ok(records)
}

/// Gives the host's cell for an address, and its scope.
#[inline(always)]
fn find(table: Table, host: &Host, address: &Address) -> Result<(u32, u32), Outcome> {
    // First, so that its cache miss overlaps those of the index.
    let clear_from = patch::clear_from(table, host.patch, address, FINE);
    let leaf = locate(table, host.partition, address)?;
    let shared = (*table.element(host.row, leaf.region()), leaf.scope().into());
    Ok(match shared {
        (_, scope) if enabled(feature::PATCHES) && scope < clear_from => {
            patch::apply(table, host.patch, address, shared)
        }
        _ => shared,
    })
}

/// Finds an address's leaf in the stride index, or else in the trie.
#[inline(always)]
pub fn locate(table: Table, partition: u32, address: &Address) -> Result<Entry, Outcome> {
    let index = table.element::<Index>(table.root.indexes, partition);
    let (mut entry, mut bits) = if address.is_ipv4() {
        (index.ipv4, address.low << 32)
    } else {
        (index.ipv6, address.high)
    };
    for _ in 0..MAX_INDEX_DEPTH {
        if !entry.is_node() {
            break;
        }
        entry = *table.get(entry.descend(&mut bits));
    }
    if !entry.is_leaf() {
        return Ok(table.get::<Packed>(entry.offset()).leaf(bits));
    }
    if entry != Entry::UNRESOLVED {
        return Ok(entry);
    }
    let route = maps::route(&RouteKey::new(partition, *address, 128)).ok_or(Outcome::NoEntry)?;
    Ok(route.leaf(table.root.generation))
}

/// Finds a dCDN's answer for this question and client, unless it has expired.
#[inline(always)]
fn recall(work: &mut Workspace, recursive: &Answer) -> Option<&'static CacheValue> {
    if !enabled(feature::RECURSION) {
        return None;
    }
    let asked = if work.qtype == AAAA { AAAA } else { A };
    let mut signers = 0;
    if enabled(feature::DNSSEC) && recursive.signed != 0 {
        if signed::is_for_userspace(work) {
            return None;
        }
        if work.options & option::DNSSEC_OK != 0 {
            signers = recursive.signed;
        }
    }
    let mut question = CacheKey::seed(asked, signers != 0);
    for index in 0..MAX_WORDS {
        question = mix(question, work.name[index]);
        if is_last_word(index, work.name_length) {
            break;
        }
    }
    end_stage(work);
    let by_subnet = work.options & option::SUBNET != 0;
    let client = if by_subnet { work.subnet } else { work.source };
    let cached = maps::cached(&CacheKey::new(recursive.cache_id, question, client, 128))?;
    // SAFETY: the helper takes no arguments.
    let now = unsafe { bpf_ktime_get_ns() };
    if now >= cached.expires
        || cached.asked != asked
        || cached.signers != signers
        || !is_name(work, 0, work.name_length, &cached.name)
    {
        return None;
    }
    if by_subnet {
        work.scope = work.scope.max(cached.scope);
    }
    Some(cached)
}
