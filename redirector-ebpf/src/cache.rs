//! Finds a dCDN's answer for the question and the client, unless it has expired.

use redirector_common::{
    cache::{Cell, Kind, QUESTION_PROBES, Question, TrieKey},
    image::{Answer, Entry, Records},
    name::mix,
};

use crate::{
    host::{hash_suffix, is_name, probe},
    index::Walk,
    maps::{self, CacheIndex, enabled},
    signed,
    verifier::end_stage,
    workspace::{Workspace, option},
};

const A: u32 = 1;
const AAAA: u32 = 28;

#[inline(always)]
pub fn recall(work: &mut Workspace, recursive: &Answer) -> Option<&'static Records> {
    let mut signers = 0;
    if enabled!(DNSSEC) && recursive.signed != 0 {
        if signed::is_for_userspace(work) {
            return None;
        }
        if work.options & option::DNSSEC_OK != 0 {
            signers = recursive.signed;
        }
    }
    let asked = if work.qtype == AAAA { AAAA } else { A };
    let by_subnet = |work: &Workspace| work.options & option::SUBNET != 0;
    work.wanted.client = if by_subnet(work) {
        work.subnet
    } else {
        work.source
    };
    work.wanted.kind = Kind::new(recursive.cache_id, asked, signers != 0);
    work.wanted.signers = signers;
    end_stage(work);
    work.wanted.hash = hash_suffix(work, 0, work.wanted.kind.0);
    end_stage(work);

    let (records, scope) = match in_index(work) {
        Some(found) => found,
        None => in_trie(work)?,
    };
    if by_subnet(work) {
        work.scope = work.scope.max(scope);
    }
    end_stage(work);
    Some(records)
}

#[inline(always)]
fn in_index(work: &mut Workspace) -> Option<(&'static Records, u32)> {
    let (cache, questions) = CacheIndex::current()?;
    let block =
        probe::<QUESTION_PROBES, _>(cache, questions, mix(work.wanted.hash, questions.seed))?;
    let question = cache.get::<Question>(block);
    if question.kind != work.wanted.kind || !is_name(work, 0, work.name_length, &question.name) {
        return None;
    }
    end_stage(work);
    let leaf = Walk::new(&question.index, &work.wanted.client)
        .descend(cache)
        .leaf(cache);
    if leaf == Entry::UNRESOLVED {
        return None;
    }
    let cell = cache.element::<Cell>(question.cells, leaf.region());
    holds(work, cell.expires, cell.signers).then(|| (cache.get(cell.records), leaf.scope().into()))
}

#[inline(always)]
fn in_trie(work: &mut Workspace) -> Option<(&'static Records, u32)> {
    core::hint::cold_path();
    end_stage(work);
    let cached = maps::cached(&TrieKey::new(work.wanted.hash, work.wanted.client, 128))?;
    let is_it = holds(work, cached.expires, cached.signers)
        && cached.kind == work.wanted.kind
        && is_name(work, 0, work.name_length, &cached.name);
    is_it.then_some((&cached.records, cached.scope))
}

#[inline(always)]
fn holds(work: &Workspace, expires: u64, signers: u32) -> bool {
    work.clock.monotonic < expires && signers == work.wanted.signers
}
