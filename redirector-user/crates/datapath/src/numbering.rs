//! Gives partitions and regions the ids that they have in the kernel.
//!
//! Any numbering gives right answers. One that follows the last keeps the writes in proportion to
//! the change.

use std::{collections::BTreeMap, sync::Arc};

use foldhash::{HashMap, HashSet};
use redirector_cdni::base::prefix::{Prefix, Range};
use redirector_common::image::{ACCESS_PARTITION, Entry};
use redirector_routing::table::{Partition, Row, Service, Table};

use super::alignment::{Stretch, align};

pub struct Numbered {
    pub partition: Arc<Partition>,
    /// The kernel's id of each region.
    pub regions: Vec<u32>,
    /// Where the leaves differ from those that had this id before, in order. These spans start and
    /// end with ranges of both partitions.
    pub changed: Vec<Range>,
}

impl Numbered {
    /// With these ids for the regions.
    pub fn new(partition: Arc<Partition>, regions: Vec<u32>, before: Option<&Self>) -> Self {
        Self::by(partition, before, |_, _| regions)
    }

    /// With the ids that the regions had before, as far as that goes.
    fn following(partition: Arc<Partition>, before: Option<&Self>) -> Self {
        Self::by(partition, before, |partition, stretches| {
            number_regions(partition, before, stretches)
        })
    }

    fn by(
        partition: Arc<Partition>,
        before: Option<&Self>,
        number: impl FnOnce(&Partition, &[Stretch]) -> Vec<u32>,
    ) -> Self {
        let stretches = before.map_or_else(Vec::new, |old| align(&partition, &old.partition));
        let mut numbered = Self {
            regions: number(&partition, &stretches),
            partition,
            changed: vec![Prefix::ALL.into()],
        };
        if let Some(before) = before {
            numbered.changed = numbered.differences(before, &stretches);
        }
        numbered
    }

    /// The trie's routes within a span of whole ranges, in order.
    pub fn leaves(&self, span: Range) -> impl Iterator<Item = (Prefix, Entry)> {
        let positions = self.partition.position(span.first)..=self.partition.position(span.last);
        positions
            .map(|position| self.partition.at(position))
            .flat_map(move |(range, region)| {
                range
                    .prefixes()
                    .map(move |prefix| (prefix, self.leaf(region, prefix)))
            })
    }

    fn differences(&self, old: &Self, stretches: &[Stretch]) -> Vec<Range> {
        let mut spans: Vec<Range> = Vec::new();
        let mut add = |next: Range| match spans.last_mut() {
            Some(span) if span.last + 1 == next.first => span.last = next.last,
            _ => spans.push(next),
        };
        for stretch in stretches {
            match stretch {
                Stretch::Recut(span) => add(*span),
                Stretch::Alike { ours, theirs } => {
                    let befores = &old.partition.values()[*theirs..];
                    let regions = &self.partition.values()[ours.clone()];
                    for (position, (&region, &before)) in
                        ours.clone().zip(regions.iter().zip(befores))
                    {
                        if self.regions[region as usize] != old.regions[before as usize] {
                            add(self.partition.at(position).0);
                        }
                    }
                }
            }
        }
        spans
    }

    pub fn leaf(&self, region: u32, scope: Prefix) -> Entry {
        Entry::leaf(self.regions[region as usize], scope.length())
    }
}

#[derive(Default)]
pub struct Numbering {
    /// By the kernel's id. Partitions that only HTTP uses are left out.
    pub partitions: BTreeMap<u32, Numbered>,
    /// The kernel's id of each of the table's partitions.
    ids: HashMap<usize, u32>,
    table: Option<Arc<Table>>,
}

impl Numbering {
    pub fn follow(&self, table: &Arc<Table>) -> Self {
        let mut votes: HashMap<_, u64> = HashMap::default();
        let mut used = HashSet::default();
        for host in &table.hosts {
            let Some(partition) = dns_partition(table, host) else {
                continue;
            };
            used.insert(partition);
            let before = self.table.as_ref().and_then(|old| {
                dns_partition(old, &old.hosts[*old.names.covering(&host.pattern).next()?])
            });
            if let Some(&id) = before.and_then(|before| self.ids.get(&before)) {
                let size = self.partitions[&id]
                    .partition
                    .starts()
                    .len()
                    .min(table.partitions[partition].starts().len());
                votes.insert((partition, id), size as u64);
            }
        }
        let mut used: Vec<_> = used.into_iter().collect();
        used.sort_unstable();
        let ids = elect(votes, used, ACCESS_PARTITION + 1);

        let number = |(&position, &id): (&usize, &u32)| {
            let partition = Arc::clone(&table.partitions[position]);
            (id, Numbered::following(partition, self.partitions.get(&id)))
        };
        let mut partitions: BTreeMap<_, _> = ids.iter().map(number).collect();
        if let Some(classes) = &table.access {
            // The regions are the access classes themselves.
            let numbered = Numbered::new(
                Arc::clone(classes),
                vec![0, 1, 2],
                self.partitions.get(&ACCESS_PARTITION),
            );
            partitions.insert(ACCESS_PARTITION, numbered);
        }
        Self {
            partitions,
            ids,
            table: Some(Arc::clone(table)),
        }
    }

    /// The id of a DNS row's partition, and the ids of its regions.
    pub fn of(&self, row: &Row) -> Option<(u32, &[u32])> {
        let id = *self.ids.get(&row.partition?)?;
        Some((id, &self.partitions[&id].regions))
    }
}

fn dns_partition(table: &Table, host: &redirector_routing::table::Host) -> Option<usize> {
    table.rows[table.routes[host.routes[Service::Dns as usize]?].row].partition
}

/// A region gets the id of the old region that it shares the most ranges with.
fn number_regions(new: &Partition, old: Option<&Numbered>, stretches: &[Stretch]) -> Vec<u32> {
    let count = new
        .values()
        .iter()
        .max()
        .map_or(0, |&highest| highest as usize + 1);
    let mut votes: HashMap<_, u64> = HashMap::default();
    if let Some(old) = old {
        // A region mostly meets the same old one, so its votes are counted in runs.
        let mut runs = vec![(0, 0); count];
        let mut cast = |region, (before, run): (u32, u64)| {
            if run > 0 {
                *votes
                    .entry((region, old.regions[before as usize]))
                    .or_default() += run;
            }
        };
        let mut meet = |region: u32, before| {
            let run = &mut runs[region as usize];
            if run.0 != before {
                cast(region as usize, std::mem::replace(run, (before, 0)));
            }
            run.1 += 1;
        };
        for stretch in stretches {
            match stretch {
                Stretch::Alike { ours, theirs } => (new.values()[ours.clone()].iter())
                    .zip(&old.partition.values()[*theirs..])
                    .for_each(|(&region, &before)| meet(region, before)),
                Stretch::Recut(span) => (new.starts_within(*span))
                    .for_each(|(start, region)| meet(region, old.partition.get(start).1)),
            }
        }
        (runs.into_iter().enumerate()).for_each(|(region, run)| cast(region, run));
    }
    // Rows are as long as the highest id, so ids that would leave them mostly empty are given up.
    votes.retain(|&(_, id), _| (id as usize) < 2 * count + 256);
    let ids = elect(votes, 0..count, 0);
    (0..count).map(|region| ids[&region]).collect()
}

/// Matches items to ids, most votes first. The rest get the lowest free ids from `lowest`.
fn elect(
    votes: HashMap<(usize, u32), u64>,
    items: impl IntoIterator<Item = usize>,
    lowest: u32,
) -> HashMap<usize, u32> {
    let mut votes: Vec<_> = votes.into_iter().collect();
    votes.sort_unstable_by_key(|&(pair, count)| (std::cmp::Reverse(count), pair));
    let (mut ids, mut taken) = (HashMap::default(), HashSet::default());
    for ((item, id), _) in votes {
        if !ids.contains_key(&item) && taken.insert(id) {
            ids.insert(item, id);
        }
    }
    let unmatched: Vec<_> = items
        .into_iter()
        .filter(|item| !ids.contains_key(item))
        .collect();
    ids.extend(
        unmatched
            .into_iter()
            .zip((lowest..).filter(|id| !taken.contains(id))),
    );
    ids
}
