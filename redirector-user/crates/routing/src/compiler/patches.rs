//! Takes the small footprints that few hosts have out of their profiles.
//!
//! What remains is a *base*, which many hosts share. A profile differs from its base only within
//! its own coverages, so only those are cut into pieces for it, and make its patch.

use foldhash::{HashMap, HashSet};
use redirector_cdni::base::{prefix::Range, range_map::RangeMap};

use super::{
    atoms::Atom,
    coverage::{Coverage, CoverageId, Coverages, EVERYONE, UNCOVERED},
    hosts::{Claim, Hosts, Profile},
    intern::Interner,
    overlay::Overlay,
};

/// The most pieces that a coverage, or a list of claims, may add to all patches together.
const MAX_PIECES: usize = 16_384;
/// A patch may have a quarter as many pieces as there are shared ranges, and always this many.
const FEW_PIECES: usize = 256;
/// The most shared coverages beside the own ones in a list, as they are searched for each patch.
const MAX_SHARED: usize = 16;
/// One shared range in this many is looked at, to estimate the pieces.
const SAMPLE_EVERY: usize = 64;

#[derive(Default)]
pub struct Patches<'a> {
    pub bases: Interner<Profile<'a>>,
    /// The profiles of each base.
    pub users: Vec<Vec<u32>>,
    own: HashSet<CoverageId>,
    /// By list of claims: whether bases lack those with an own coverage.
    is_split: Vec<bool>,
}

/// The addresses where a profile may differ from its base.
#[derive(Default)]
pub struct Cut {
    /// Of the coverages in the profile's split lists.
    pub atoms: Vec<Atom>,
    /// Positions of an atom of the base, and of one in `atoms`.
    pub pairs: Interner<(u32, u32)>,
    /// In order, each with a position in `pairs`.
    pub pieces: Vec<(Range, u32)>,
}

impl<'a> Patches<'a> {
    pub fn new(hosts: &mut Hosts<'a>, coverages: &Coverages) -> Self {
        let mut patches = Self::default();
        if hosts.profiles.len() > 1 && hosts.claim_lists.len() > 1 {
            patches.split(hosts, coverages);
        }
        // The list that takes a split one's place, unless it is empty.
        let mut remainders = HashMap::default();
        for list in (0..patches.is_split.len() as u32).filter(|&list| patches.is_split(list)) {
            let claims = hosts.claim_lists[list as usize].iter().copied();
            let rest: Vec<_> = (claims.filter(|it| !patches.own.contains(&it.coverage))).collect();
            remainders.insert(list, (!rest.is_empty()).then(|| hosts.claim_lists.id(rest)));
        }
        for (id, profile) in (0..).zip(hosts.profiles.iter()) {
            let mut base = profile.clone();
            base.claims = (base.claims.into_iter())
                .filter_map(|list| remainders.get(&list).copied().unwrap_or(Some(list)))
                .collect();
            let base = patches.bases.id(base) as usize;
            patches.users.resize(patches.bases.len(), Vec::new());
            patches.users[base].push(id);
        }
        patches
    }

    pub fn is_split(&self, list: u32) -> bool {
        self.is_split.get(list as usize) == Some(&true)
    }

    /// `base` is the overlay of the group that has the profile's base.
    pub fn cut(
        &self,
        (hosts, coverages): (&Hosts, &Coverages),
        profile: &Profile,
        base: &Overlay,
    ) -> anyhow::Result<Cut> {
        let lists = profile.claims.iter().filter(|&&list| self.is_split(list));
        let ids = distinct(lists.flat_map(|&list| &hosts.claim_lists[list as usize]));
        if ids.is_empty() {
            return Ok(Cut::default());
        }
        let mut spans = None;
        let layer = |&id: &CoverageId| {
            if self.own.contains(&id) {
                return (id, coverages.get(id).clone());
            }
            let spans = spans.get_or_insert_with(|| {
                let own = ids.iter().filter(|id| self.own.contains(id));
                RangeMap::from_ranges(own.flat_map(|&id| covered(coverages.get(id))), 1, UNCOVERED)
            });
            (id, clip(coverages.get(id), covered(spans)).into())
        };
        let own = Overlay::of_layers(&ids.iter().map(layer).collect::<Vec<_>>())?;

        let mut cut = Cut::default();
        // The shared coverages are clipped, so any member but the first tells of an own one.
        let ranges = own.map.ranges();
        for (span, atom) in ranges.filter(|&(_, at)| own.atoms[at as usize].members.len() > 1) {
            for (range, shared) in base.map.ranges_within(span) {
                cut.pieces.push((range, cut.pairs.id((shared, atom))));
            }
        }
        cut.atoms = own.atoms;
        Ok(cut)
    }

    /// Finds the own coverages, and the lists that are cheaper without them. Any outcome gives the same answers.
    fn split(&mut self, hosts: &Hosts, coverages: &Coverages) {
        let lists: Vec<_> = hosts.claim_lists.iter().map(distinct).collect();
        let mut list_users = vec![0; lists.len()];
        for profile in hosts.profiles.iter() {
            if let Some((&for_all, named)) = profile.claims.split_last() {
                named.iter().for_each(|&it| list_users[it as usize] += 1);
                list_users[for_all as usize] = MAX_PIECES + 1;
            }
        }
        let mut users = HashMap::<_, usize>::default();
        for (ids, count) in lists.iter().zip(&list_users) {
            ids.iter()
                .for_each(|&id| *users.entry(id).or_default() += count);
        }
        let starts = |id: CoverageId| coverages.get(id).starts();
        let (few, shared): (Vec<_>, Vec<_>) =
            (users.into_iter()).partition(|&(id, users)| users * starts(id).len() <= MAX_PIECES);
        if few.is_empty() {
            return;
        }
        let sampled = |&(id, _): &(CoverageId, usize)| {
            starts(id)
                .iter()
                .skip(SAMPLE_EVERY / 2)
                .step_by(SAMPLE_EVERY)
        };
        let mut sample: Vec<u128> = shared.iter().flat_map(sampled).copied().collect();
        sample.sort_unstable();
        let most = FEW_PIECES.max(sample.len() * SAMPLE_EVERY / 4);
        let within = |Range { first, last }| {
            let rest = &sample[sample.partition_point(|&start| start < first)..];
            match rest.first() {
                Some(&next) if next <= last => rest.partition_point(|&start| start <= last),
                _ => 0,
            }
        };
        let mut pieces = HashMap::default();
        for (id, users) in few {
            let inside: usize = covered(coverages.get(id)).map(within).sum();
            let count = starts(id).len() + inside * SAMPLE_EVERY;
            if count <= most && users * count <= MAX_PIECES {
                pieces.insert(id, count);
            }
        }
        let is_split = |(ids, users): (&Vec<CoverageId>, &usize)| {
            let own = ids.iter().filter_map(|id| pieces.get(id));
            let count: usize = own.clone().sum();
            (1..=most).contains(&count)
                && users * count <= MAX_PIECES
                && ids.len() - own.count() <= MAX_SHARED
        };
        self.is_split = lists.iter().zip(&list_users).map(is_split).collect();
        self.own = pieces.into_keys().collect();
    }
}

fn distinct<'c>(claims: impl IntoIterator<Item = &'c Claim>) -> Vec<CoverageId> {
    let ids = claims.into_iter().map(|claim| claim.coverage);
    let mut ids: Vec<_> = ids.filter(|&id| id != EVERYONE).collect();
    ids.sort_unstable();
    ids.dedup();
    ids
}

fn covered(coverage: &Coverage) -> impl Iterator<Item = Range> {
    (coverage.ranges()).filter_map(|(range, rank)| (rank != UNCOVERED).then_some(range))
}

/// `spans` are in order.
fn clip(coverage: &Coverage, spans: impl Iterator<Item = Range>) -> Coverage {
    let mut clipped = Coverage::uniform(UNCOVERED);
    for span in spans {
        clipped.copy_from(coverage, span, |rank| rank);
        if let Some(after) = span.last.checked_add(1) {
            clipped.set_from(after, UNCOVERED);
        }
    }
    clipped
}
