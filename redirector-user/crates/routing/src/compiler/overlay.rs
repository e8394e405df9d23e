//! Lays a group's coverages over each other, which cuts the address space into atoms.
//!
//! Only the spans in which a coverage differs from the last table's are swept. The rest is copied,
//! and comes out just as a sweep would make it.

use std::sync::{Arc, LazyLock};

use anyhow::Context;
use foldhash::HashMap;
use redirector_cdni::base::{
    prefix::{Prefix, Range},
    range_map::RangeMap,
    shared::Shared,
};

use super::{
    atoms::{Atom, SPECIAL_BLOCKS},
    coverage::{Coverage, CoverageId, Coverages, Rank, UNCOVERED},
    intern::Interner,
};

/// Bounds the work on advertisements in which thousands of footprints overlap.
const MAX_OVERLAPS: usize = 200_000_000;

/// Stands for the layer that gives each special-purpose block's length.
const BLOCKS: CoverageId = CoverageId::MAX;

type Layer = (CoverageId, Shared<Coverage>);

pub struct Overlay {
    /// Each address's position in `atoms`.
    pub map: Arc<RangeMap<u32>>,
    /// In the order in which they first appear.
    pub atoms: Vec<Atom>,
    layers: Vec<Layer>,
    /// No fewer than a sweep of the whole space would count.
    overlaps: usize,
}

impl Overlay {
    /// `ids` are sorted. Any `before` gives the same result, and a like one gives it sooner.
    pub fn new(
        ids: &[CoverageId],
        coverages: &Coverages,
        before: Option<&Self>,
    ) -> anyhow::Result<Self> {
        let layers = ids.iter().map(|&id| (id, coverages.get(id).clone()));
        let layers: Vec<_> = layers.collect();
        let revised = before.and_then(|before| before.revise(&layers));
        revised.map_or_else(|| Self::of_layers(&layers), Ok)
    }

    /// `layers` are sorted.
    pub fn of_layers(layers: &[Layer]) -> anyhow::Result<Self> {
        Self::afresh(layers).context(
            "too many distinct footprints overlap each other; merge capabilities that have the same target",
        )
    }

    fn afresh(layers: &[Layer]) -> Option<Self> {
        let mut builder = Builder::new(layers, 0, 0);
        builder.sweep(Prefix::ALL.into())?;
        Some(builder.finish())
    }

    /// `None` if a sweep of the whole space is cheaper, or is needed to count the overlaps.
    fn revise(&self, layers: &[Layer]) -> Option<Self> {
        if layers == self.layers {
            return Some(Self {
                map: Arc::clone(&self.map),
                atoms: self.atoms.clone(),
                layers: layers.to_vec(),
                overlaps: self.overlaps,
            });
        }
        let (successors, spans) = compare(&self.layers, layers);
        // Each span is searched for in each layer.
        let (searches, ranges) = (spans.len() * layers.len(), self.map.starts().len());
        if searches > ranges.max(1000) {
            return None;
        }
        // Each span's end may be a place of change that the last sweep did not count.
        let mut builder = Builder::new(layers, ranges + 2 * spans.len(), self.overlaps + searches);
        let mut renamed = vec![None; self.atoms.len()];
        let mut copy = |builder: &mut Builder, span| {
            builder.map.copy_from(&self.map, span, |atom| {
                let rename = || (builder.atoms).id(self.atoms[atom as usize].renamed(&successors));
                *renamed[atom as usize].get_or_insert_with(rename)
            });
        };
        let mut next = Some(0);
        for span in spans {
            if let Some(first) = next.filter(|&first| first < span.first) {
                let last = span.first - 1;
                copy(&mut builder, Range { first, last });
            }
            builder.sweep(span)?;
            next = span.last.checked_add(1);
        }
        if let Some(first) = next {
            let last = u128::MAX;
            copy(&mut builder, Range { first, last });
        }
        Some(builder.finish())
    }
}

/// Pairs old layers with new ones. Gives the new id of each old one that has a partner, and the
/// disjoint spans, in order, outside of which all pairs agree and no other layer covers anything.
fn compare(old: &[Layer], new: &[Layer]) -> (HashMap<CoverageId, CoverageId>, Vec<Range>) {
    let mut unpaired: HashMap<_, _> = new.iter().map(|(id, map)| (map, *id)).collect();
    let (mut successors, mut gone) = (HashMap::default(), Vec::new());
    for layer @ (id, map) in old {
        match unpaired.remove(map) {
            Some(successor) => drop(successors.insert(*id, successor)),
            None => gone.push(layer),
        }
    }
    let come: Vec<_> = (new.iter().filter(|(_, map)| unpaired.contains_key(map))).collect();

    // Ids follow the documents' order, so a capability that was edited meets its former self.
    let (nothing, mut spans) = (Coverage::uniform(UNCOVERED), Vec::new());
    for at in 0..gone.len().max(come.len()) {
        let pair = [gone.get(at), come.get(at)];
        if let [Some((id, _)), Some((successor, _))] = pair {
            successors.insert(*id, *successor);
        }
        let [old, new] = pair.map(|layer| layer.map_or(&nothing, |(_, map)| map));
        spans.extend(where_true(&old.combine(new, |old, new| old != new)));
    }
    let spans = where_true(&RangeMap::from_ranges(spans, true, false)).collect();
    (successors, spans)
}

fn where_true(map: &RangeMap<bool>) -> impl Iterator<Item = Range> {
    map.ranges().filter_map(|(range, is)| is.then_some(range))
}

/// Makes an overlay from the lowest address up.
struct Builder<'a> {
    layers: &'a [Layer],
    map: RangeMap<u32>,
    atoms: Interner<Atom>,
    /// Most addresses lie in one coverage or none, and their atoms are found here without hashing.
    simple: Vec<Option<u32>>,
    /// Comes before the first layer's id, and has the first place in `simple`.
    nobody: CoverageId,
    overlaps: usize,
}

/// Packed, as there are millions to sort.
#[repr(Rust, packed(8))]
#[derive(Clone, Copy)]
struct Change {
    start: u128,
    id: CoverageId,
    rank: Rank,
}

impl<'a> Builder<'a> {
    fn new(layers: &'a [Layer], ranges: usize, overlaps: usize) -> Self {
        let [first, last] = [layers.first(), layers.last()].map(|it| it.map_or(0, |&(id, _)| id));
        let nobody = first.saturating_sub(1);
        Self {
            layers,
            nobody,
            map: RangeMap::with_capacity(0, ranges),
            atoms: Interner::default(),
            simple: vec![None; (last - nobody) as usize + 1],
            overlaps,
        }
    }

    /// `None` if there are too many overlaps.
    fn sweep(&mut self, span: Range) -> Option<()> {
        let (mut ranks, mut block_length, mut atom) = (Vec::new(), None, Atom::default());
        for together in (self.changes(span)).chunk_by(|a, b| { a.start } == { b.start }) {
            for &Change { id, rank, .. } in together {
                match (ranks.binary_search_by_key(&id, |&(id, _)| id), rank) {
                    _ if id == BLOCKS => block_length = (rank != 0).then_some(rank),
                    (Ok(at), UNCOVERED) => drop(ranks.remove(at)),
                    (Ok(at), _) => ranks[at].1 = rank,
                    (Err(_), UNCOVERED) => {}
                    (Err(at), _) => ranks.insert(at, (id, rank)),
                }
            }
            self.overlaps += ranks.len();
            if self.overlaps > MAX_OVERLAPS {
                return None;
            }
            let mut intern = || {
                atom.set(&ranks, block_length);
                self.atoms.id_of(&atom)
            };
            let id = match (&ranks[..], block_length) {
                ([], None) => *self.simple[0].get_or_insert_with(intern),
                (&[(only, _)], None) => {
                    *self.simple[(only - self.nobody) as usize].get_or_insert_with(intern)
                }
                _ => intern(),
            };
            self.map.set_from(together[0].start, id);
        }
        Some(())
    }

    /// Each layer's rank at the span's start, and each change after it, in order.
    fn changes(&self, span: Range) -> Vec<Change> {
        static LENGTHS: LazyLock<Coverage> = LazyLock::new(|| {
            RangeMap::from_prefixes(SPECIAL_BLOCKS.map(|block| (block, block.length())), 0)
        });
        let layers = || {
            let layers = self.layers.iter().map(|(id, map)| (*id, &**map));
            (layers.chain([(BLOCKS, &*LENGTHS)])).map(|(id, map)| (id, map.starts_within(span)))
        };
        let mut changes = Vec::with_capacity(layers().map(|(_, starts)| starts.len()).sum());
        for (id, starts) in layers() {
            changes.extend(starts.map(|(start, rank)| Change { start, id, rank }));
        }
        // A stable sort, as it makes use of the runs that are sorted already.
        changes.sort_by_key(|change| change.start);
        changes
    }

    fn finish(self) -> Overlay {
        Overlay {
            map: Arc::new(self.map.shrunk()),
            atoms: self.atoms.into_values(),
            layers: self.layers.to_vec(),
            overlaps: self.overlaps,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{
        super::{coverage::of_prefixes, testing::random_prefix},
        *,
    };

    #[test]
    fn a_revised_overlay_equals_a_fresh_one() {
        let (mut rng, mut revisions) = (fastrand::Rng::with_seed(1), 0);
        let (mut lists, mut before) = (vec![Vec::new()], Overlay::afresh(&[]).unwrap());
        for step in 0..2000 {
            for _ in 0..rng.usize(1..4) {
                let [one, other] = [(); 2].map(|()| rng.usize(..lists.len()));
                match rng.u8(..10) {
                    0 if lists.len() < 6 => lists.insert(one, lists[other].clone()),
                    1 if lists.len() > 1 => drop(lists.remove(one)),
                    2 => lists.swap(one, other),
                    3 => lists[one].retain(|_| rng.u8(..3) > 0),
                    _ => lists[one].push(random_prefix(&mut rng)),
                }
            }
            let mut coverages = Coverages::new();
            let ids = (lists.iter()).map(|list| coverages.add(of_prefixes(list).into()));
            let ids = std::collections::BTreeSet::from_iter(ids).into_iter();
            let layers: Vec<_> = ids.map(|id| (id, coverages.get(id).clone())).collect();

            let fresh = Overlay::afresh(&layers).unwrap();
            before = match before.revise(&layers) {
                Some(revised) => {
                    revisions += 1;
                    assert_eq!(revised.map, fresh.map, "step {step}");
                    assert!(revised.atoms == fresh.atoms, "step {step}");
                    assert!(revised.overlaps >= fresh.overlaps, "step {step}");
                    revised
                }
                None => fresh,
            };
        }
        assert!(revisions > 1900, "{revisions}");
    }

    #[test]
    fn overlaps_that_only_add_up_over_time_are_counted_again() {
        let mut coverages = Coverages::new();
        let ids = ["192.0.2.0/24", "198.51.100.0/24"]
            .map(|prefix| coverages.add(of_prefixes(&[prefix.parse().unwrap()]).into()));
        let mut before = Overlay::new(&ids[..1], &coverages, None).unwrap();
        before.overlaps = MAX_OVERLAPS;
        let after = Overlay::new(&ids, &coverages, Some(&before)).unwrap();
        assert_eq!(after.overlaps, 2);
    }
}
