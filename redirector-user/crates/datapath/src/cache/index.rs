//! The cached answers as a stride index for each question, which is rebuilt where they change.

use std::{collections::BTreeMap, sync::Arc};

use bytemuck::{Zeroable, bytes_of, cast_slice};
use foldhash::HashMap;
use redirector_cdni::base::{prefix::Prefix, range_map::RangeMap};
use redirector_common::{
    cache::{self, Cell, INDEX_SIZE, QUESTION_PROBES},
    image::Index,
    name::mix,
};

use super::entry::{Question, Reply};
use crate::{
    image::{self, Heap, hash_table, index},
    numbering::Numbered,
};

/// One that expires stops all prefixes with its answer, so each leaves this long before, in nanoseconds.
pub const MARGIN: u64 = 2_000_000_000;
/// Leaves room for a wholly different index beside this one.
const BUDGET: usize = INDEX_SIZE as usize * 3 / 8;
/// Below this, no node was left out.
const AMPLE: usize = BUDGET / 8 * 7;

pub struct Change {
    pub question: Question,
    pub scope: Prefix,
    /// With its expiry; `None` takes the prefix out.
    pub reply: Option<(Reply, u64)>,
}

#[derive(Default)]
pub struct CacheIndex {
    pub heap: Heap,
    questions: HashMap<Question, Answers>,
}

/// What is cached for one question.
#[derive(Default)]
struct Answers {
    /// Each has its reply's region, and its expiry.
    prefixes: BTreeMap<Prefix, (u32, u64)>,
    /// Region 0 is for all other addresses.
    regions: HashMap<Reply, u32>,
    free_regions: Vec<u32>,
    /// By region.
    expiries: Vec<u64>,
    is_changed: bool,
    built: Option<(Numbered, Option<Index>)>,
}

impl CacheIndex {
    pub fn apply(&mut self, change: Change) {
        let Some((reply, expires)) = change.reply else {
            if let Some(answers) = self.questions.get_mut(&change.question) {
                answers.is_changed |= answers.prefixes.remove(&change.scope).is_some();
            }
            return;
        };
        let answers = self.questions.entry(change.question).or_default();
        let unused = answers.regions.len() as u32 + 1;
        let region = answers.regions.entry(reply);
        let region = *region.or_insert_with(|| answers.free_regions.pop().unwrap_or(unused));
        (answers.prefixes).insert(change.scope, (region, expires));
        answers.is_changed = true;
    }

    pub fn len(&self) -> usize {
        self.questions.values().map(|it| it.prefixes.len()).sum()
    }

    /// Whether all prefixes of the last build found room.
    pub fn has_room(&self) -> bool {
        self.heap.in_use() < AMPLE
    }

    /// Starts again in an empty array.
    pub fn forget_blocks(&mut self) {
        self.heap = Heap::default();
        for answers in self.questions.values_mut() {
            (answers.built, answers.is_changed) = (None, true);
        }
    }

    /// Gives the new root, unless nothing has changed and none is due anyway.
    pub fn build(&mut self, now: u64, mut is_due: bool) -> anyhow::Result<Option<u32>> {
        for answers in self.questions.values_mut() {
            answers.expire(now);
            is_due |= answers.is_changed;
        }
        if !is_due {
            return Ok(None);
        }
        self.questions.retain(|_, it| !it.prefixes.is_empty());
        self.heap.begin();
        let mut blocks = Vec::new();
        for (question, answers) in &mut self.questions {
            let block = answers.store(question, &mut self.heap);
            blocks.extend(block.map(|block| (question.hash(), block)));
        }
        let table = hash_table::build(&mut self.heap, &blocks, QUESTION_PROBES, |&hash, seed| {
            mix(hash, seed)
        })?;
        Ok(Some(self.heap.store(bytes_of(&table))))
    }
}

impl Answers {
    fn expire(&mut self, now: u64) {
        self.is_changed |= self.expiries.iter().skip(1).any(|&it| it < now + MARGIN);
        if !self.is_changed {
            return;
        }
        self.prefixes.retain(|_, it| it.1 >= now + 2 * MARGIN);
        self.expiries = vec![u64::MAX; self.regions.len() + self.free_regions.len() + 1];
        self.expiries[0] = 0;
        for &(region, expires) in self.prefixes.values() {
            let earliest = &mut self.expiries[region as usize];
            *earliest = expires.min(*earliest);
        }
        let unused = (self.regions).extract_if(|_, it| self.expiries[*it as usize] == u64::MAX);
        self.free_regions.extend(unused.map(|(_, region)| region));
        // Low numbers fit in packed nodes.
        self.free_regions
            .sort_unstable_by(|one, other| other.cmp(one));
    }

    fn store(&mut self, question: &Question, heap: &mut Heap) -> Option<u32> {
        let (is_changed, before) = (std::mem::take(&mut self.is_changed), self.built.take());
        if heap.in_use() > BUDGET {
            return None;
        }
        let (numbered, before) = match before {
            Some((numbered, index)) if !is_changed => (
                Numbered {
                    changed: Vec::new(),
                    ..numbered
                },
                index,
            ),
            Some((numbered, index)) => (self.number(Some(&numbered)), index),
            None => (self.number(None), None),
        };
        let index = index::build(heap, &numbered, before, BUDGET);
        // What found no room is tried again.
        self.built = Some((numbered, (heap.in_use() < AMPLE).then_some(index)));

        let mut cells = vec![Cell::zeroed(); self.expiries.len()];
        for (reply, &region) in &self.regions {
            cells[region as usize] = Cell {
                expires: self.expiries[region as usize],
                signers: reply.signers,
                records: heap.store(&reply.block),
            };
        }
        let header = cache::Question {
            kind: question.kind,
            index,
            cells: heap.store(cast_slice(&cells)),
            ..Zeroable::zeroed()
        };
        let mut bytes = bytes_of(&header)[..std::mem::offset_of!(cache::Question, name)].to_vec();
        bytes.extend(image::words(&question.name).flat_map(u64::to_le_bytes));
        Some(heap.store(&bytes))
    }

    fn number(&self, before: Option<&Numbered>) -> Numbered {
        // Two halves with one answer must not merge, as the dCDN did not speak for the whole.
        let half = |prefix: Prefix| prefix.first().checked_shr(128 - u32::from(prefix.length()));
        let ranges = (self.prefixes.iter()).map(|(&prefix, &(region, _))| {
            (prefix, 2 * region + half(prefix).unwrap_or(0) as u32 % 2)
        });
        let regions = (0..2 * self.expiries.len() as u32).map(|it| it / 2);
        let partition = Arc::new(RangeMap::from_prefixes(ranges, 0));
        Numbered::new(partition, regions.collect(), before)
    }
}
