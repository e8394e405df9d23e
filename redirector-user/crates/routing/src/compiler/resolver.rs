//! Resolves one dCDN's footprints, and takes over those that the last table resolved.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use foldhash::HashMap;
use redirector_cdni::{
    base::{
        prefix::{Prefix, Range},
        range_map::RangeMap,
        shared::Shared,
    },
    fci::{Footprint, Footprints, NetworkMap, Place},
};

use super::coverage::{
    ASN, COUNTRY, Coverage, CoverageId, Coverages, EVERYONE, PREFIX, Rank, SUBDIVISION, UNCOVERED,
    of_prefixes,
};
use crate::geo::Geo;

/// All that the meaning of a dCDN's footprints depends on.
pub struct Context {
    pub geo: Arc<Geo>,
    pub network_map: Option<Arc<NetworkMap>>,
    pub strict: bool,
}

/// A dCDN's distinct lists of footprints.
pub struct Resolutions {
    context: Context,
    lists: HashMap<Footprints, Resolution>,
}

#[derive(Clone)]
struct Resolution {
    /// `None` is everyone.
    coverage: Option<Shared<Coverage>>,
    notes: Vec<String>,
    /// Charged again on reuse, so that a restart accepts just what a running agent does.
    ranges_made: usize,
}

pub struct Resolver<'a> {
    pub coverages: &'a mut Coverages,
    before: Option<&'a Resolutions>,
    now: Resolutions,
    /// Made when first needed.
    pids: Option<BTreeMap<String, Vec<(Prefix, Rank)>>>,
}

impl<'a> Resolver<'a> {
    pub fn new(
        context: Context,
        coverages: &'a mut Coverages,
        before: Option<&'a Resolutions>,
    ) -> Self {
        let still_holds = |Resolutions { context: old, .. }: &&Resolutions| {
            Arc::ptr_eq(&old.geo, &context.geo)
                && (old.strict, &old.network_map) == (context.strict, &context.network_map)
        };
        Self {
            coverages,
            before: before.filter(still_holds),
            now: Resolutions {
                context,
                lists: HashMap::default(),
            },
            pids: None,
        }
    }

    /// Resolves a list of footprints, and notes what is odd about it, once for equal lists.
    pub fn resolve(
        &mut self,
        footprints: &Footprints,
        notes: &mut Vec<String>,
    ) -> anyhow::Result<CoverageId> {
        if !self.now.lists.contains_key(footprints) {
            let resolution = match self.before.and_then(|before| before.lists.get(footprints)) {
                Some(known) => {
                    self.coverages.spend(known.ranges_made)?;
                    known.clone()
                }
                None => self.of_list(footprints)?,
            };
            notes.extend_from_slice(&resolution.notes);
            self.now.lists.insert(footprints.clone(), resolution);
        }
        let coverage = self.now.lists[footprints].coverage.clone();
        Ok(coverage.map_or(EVERYONE, |coverage| self.coverages.add(coverage)))
    }

    pub fn finish(self) -> Resolutions {
        self.now
    }

    fn of_list(&mut self, footprints: &[Footprint]) -> anyhow::Result<Resolution> {
        let (spent, strict) = (self.coverages.spent(), self.now.context.strict);
        let mut notes = Vec::new();
        // The IPv4 objects, the IPv6 objects, and the rest.
        let mut kinds: [Option<Coverage>; 3] = Default::default();
        for footprint in footprints {
            let kind = match footprint {
                Footprint::Ipv4Cidr(_) => &mut kinds[0],
                Footprint::Ipv6Cidr(_) => &mut kinds[1],
                _ => &mut kinds[2],
            };
            let coverage = self.of_footprint(footprint, &mut notes)?;
            *kind = self.fold(kind.take(), Some(coverage), intersect)?;
        }
        let [ipv4, ipv6, others] = kinds;
        if ipv4.is_some() && ipv6.is_some() && !strict {
            notes.push(
                "ipv4cidr beside ipv6cidr matches nobody by the letter (RFC 9388 §2.2), so each is read \
                 for its own family; put them in a footprintunion, or set strict-footprints"
                    .into(),
            );
        }
        let cidrs = self.fold(ipv4, ipv6, if strict { intersect } else { Rank::max })?;
        let coverage = self.fold(cidrs, others, intersect)?;
        Ok(Resolution {
            coverage: coverage.map(|coverage| coverage.shrunk().into()),
            notes,
            ranges_made: self.coverages.spent() - spent,
        })
    }

    fn of_footprint(
        &mut self,
        footprint: &Footprint,
        notes: &mut Vec<String>,
    ) -> anyhow::Result<Coverage> {
        let mut united = None;
        match footprint {
            Footprint::Ipv4Cidr(prefixes) | Footprint::Ipv6Cidr(prefixes) => {
                united = Some(of_prefixes(prefixes))
            }
            Footprint::Places(places) => {
                for rank in [COUNTRY, SUBDIVISION, ASN] {
                    let coverage = self.of_places(places, rank, notes)?;
                    united = self.fold(united, coverage, Rank::max)?;
                }
            }
            Footprint::AltoPid(names) => {
                let map = self.now.context.network_map.as_deref();
                let pids =
                    (self.pids).get_or_insert_with(|| map.map(split_pids).unwrap_or_default());
                let names = BTreeSet::from_iter(names);
                if let Some(unknown) = names.iter().find(|name| !pids.contains_key(name.as_str())) {
                    notes.push(format!(
                        "PID {unknown:?} is in no network map, so it matches nobody"
                    ));
                }
                let prefixes = names
                    .iter()
                    .filter_map(|name| pids.get(name.as_str()))
                    .flatten();
                united = Some(Coverage::from_prefixes(prefixes.copied(), UNCOVERED));
            }
            Footprint::Union(members) => {
                for member in members {
                    let coverage = self.of_footprint(member, notes)?;
                    united = self.fold(united, Some(coverage), Rank::max)?;
                }
            }
        }
        let coverage = united.unwrap_or_else(|| Coverage::uniform(UNCOVERED));
        self.coverages.spend(coverage.starts().len())?;
        Ok(coverage)
    }

    /// The places of one rank, if there are any.
    fn of_places(
        &mut self,
        places: &[Place],
        rank: Rank,
        notes: &mut Vec<String>,
    ) -> anyhow::Result<Option<Coverage>> {
        let places: BTreeSet<_> = places
            .iter()
            .filter(|place| kind(place).0 == rank)
            .collect();
        let Some(first) = places.first() else {
            return Ok(None);
        };
        if self.now.context.geo.ranges(first).is_none() {
            let name = kind(first).1;
            notes.push(format!(
                "no geo database can resolve {name} footprints, so they match nobody; add one to [geo] databases"
            ));
        }
        let geo = &self.now.context.geo;
        let nowhere = (places.iter()).filter(|place| geo.ranges(place).is_none_or(<[_]>::is_empty));
        let unknown: BTreeSet<_> = nowhere.filter_map(|it| it.unknown_country()).collect();
        notes.extend(unknown);
        let ranges: Vec<Range> = places
            .iter()
            .filter_map(|place| self.now.context.geo.ranges(place))
            .flatten()
            .copied()
            .collect();
        self.coverages.spend(ranges.len())?;
        Ok(Some(Coverage::from_ranges(ranges, rank, UNCOVERED)))
    }

    fn fold(
        &mut self,
        one: Option<Coverage>,
        other: Option<Coverage>,
        join: fn(Rank, Rank) -> Rank,
    ) -> anyhow::Result<Option<Coverage>> {
        match (one, other) {
            (Some(one), Some(other)) => {
                // A merge is far cheaper than the sort that made its inputs.
                self.coverages
                    .spend((one.starts().len() + other.starts().len()) / 8)?;
                Ok(Some(one.combine(&other, join)))
            }
            (one, other) => Ok(one.or(other)),
        }
    }
}

/// A capability that meets several footprints is as specific as the most specific.
fn intersect(one: Rank, other: Rank) -> Rank {
    if one.min(other) == UNCOVERED {
        UNCOVERED
    } else {
        one.max(other)
    }
}

fn kind(place: &Place) -> (Rank, &'static str) {
    match place {
        Place::Country(_) => (COUNTRY, "countrycode"),
        Place::Subdivision(_) => (SUBDIVISION, "subdivisioncode"),
        Place::Asn(_) => (ASN, "asn"),
    }
}

/// Each PID's addresses, without the holes that longer prefixes of other PIDs make.
fn split_pids(map: &NetworkMap) -> BTreeMap<String, Vec<(Prefix, Rank)>> {
    let owned = map.iter().flat_map(|(pid, prefixes)| {
        prefixes
            .iter()
            .map(move |&prefix| (prefix, Some((pid.as_str(), PREFIX + prefix.length()))))
    });
    let owners = RangeMap::from_prefixes([(Prefix::IPV4, None)].into_iter().chain(owned), None);
    let mut pids: BTreeMap<_, _> = map.keys().map(|pid| (pid.clone(), Vec::new())).collect();
    for (range, owner) in owners.ranges() {
        if let Some((pid, rank)) = owner
            && let Some(prefixes) = pids.get_mut(pid)
        {
            prefixes.extend(range.prefixes().map(|prefix| (prefix, rank)));
        }
    }
    pids
}
