//! Decides which profiles share a partition.
//!
//! Profiles with the same coverages always do. Others get their own, which keeps scopes widest,
//! unless that takes much more memory than sharing.

use std::collections::BTreeMap;

use super::{
    coverage::{CoverageId, EVERYONE},
    hosts::Profile,
    model::Model,
};

// Estimates in bytes, kernel and agent together.
const PREFIX_COST: f64 = 150.0;
const CELL_COST: u64 = 12;
/// The special-purpose blocks alone flatten to some 400 prefixes.
const PARTITION_COST: u64 = 50_000;
/// What the widest scopes may cost, beyond a quarter more than the cheapest grouping.
const ALLOWANCE: u64 = 16 << 20;

#[derive(Default)]
pub struct Group {
    /// Positions among the bases.
    pub profiles: Vec<u32>,
    /// Sorted, and without [`EVERYONE`].
    pub coverages: Vec<CoverageId>,
}

pub fn group(model: &Model) -> Vec<Group> {
    let mut alike: BTreeMap<_, Vec<u32>> = BTreeMap::new();
    for (id, profile) in (0..).zip(model.patches.bases.iter()) {
        alike.entry(coverages(model, profile)).or_default().push(id);
    }
    let groups: Vec<_> = alike
        .into_iter()
        .map(|(coverages, profiles)| Group {
            profiles,
            coverages,
        })
        .collect();

    if groups.len() < 2 {
        return groups;
    }
    let sizes = std::iter::successors(Some(2), |size| Some(size * 2))
        .take_while(|size| size / 2 < groups.len());
    let cheapest = sizes
        .map(|size| merge(&groups, size))
        .min_by_key(|merged| cost(model, merged));
    match cheapest {
        Some(merged) if cost(model, &groups) > cost(model, &merged) * 5 / 4 + ALLOWANCE => merged,
        _ => groups,
    }
}

/// The coverages that a profile's choice can depend on.
pub fn coverages(model: &Model, profile: &Profile) -> Vec<CoverageId> {
    let claims = profile
        .claims
        .iter()
        .flat_map(|&list| &model.hosts.claim_lists[list as usize]);
    let claimed = claims
        .filter(|claim| profile.dcdns.contains(&claim.dcdn))
        .map(|claim| claim.coverage);
    let conditions = profile
        .dcdns
        .iter()
        .flat_map(|&dcdn| model.candidates.dcdns[usize::from(dcdn)].conditions());
    distinct(claimed.chain(conditions))
}

/// Joins each run of `size` groups.
fn merge(groups: &[Group], size: usize) -> Vec<Group> {
    let join = |run: &[Group]| Group {
        profiles: run
            .iter()
            .flat_map(|group| &group.profiles)
            .copied()
            .collect(),
        coverages: distinct(run.iter().flat_map(|group| &group.coverages).copied()),
    };
    groups.chunks(size).map(join).collect()
}

fn cost(model: &Model, groups: &[Group]) -> u64 {
    let ranges = |coverages: &[CoverageId]| {
        let counts = coverages
            .iter()
            .map(|&id| model.coverages.get(id).starts().len());
        counts.sum::<usize>().max(1) as f64
    };
    let all = ranges(&distinct(
        groups.iter().flat_map(|group| &group.coverages).copied(),
    ));
    let of_group = |group: &Group| {
        // The fewer of its neighbours a range keeps, the more prefixes its gaps flatten to. The
        // figures are fitted to the registries' delegations by country.
        let own = ranges(&group.coverages);
        let prefixes = own * (1.25 + 0.37 * (all / own).log2());
        let cells = group.profiles.len() * group.coverages.len();
        PARTITION_COST + (prefixes * PREFIX_COST) as u64 + cells as u64 * CELL_COST
    };
    groups.iter().map(of_group).sum()
}

fn distinct(coverages: impl Iterator<Item = CoverageId>) -> Vec<CoverageId> {
    let mut coverages: Vec<_> = coverages.filter(|&id| id != EVERYONE).collect();
    coverages.sort();
    coverages.dedup();
    coverages
}
