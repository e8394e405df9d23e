//! Footprints as addresses, each with the rank that breaks ties between capabilities.

use foldhash::HashMap;

use super::intern::Interner;
use crate::{
    base::{
        prefix::{Prefix, Range},
        range_map::RangeMap,
    },
    fci::{Footprint, NetworkMap, Place},
    geo::Geo,
};

/// How specifically a footprint covers an address. The higher wins.
pub type Rank = u8;
pub const UNCOVERED: Rank = 0;
pub const GLOBAL: Rank = 1;
pub const COUNTRY: Rank = 2;
pub const SUBDIVISION: Rank = 3;
pub const ASN: Rank = 4;
/// A CIDR or PID prefix ranks this plus its length.
pub const PREFIX: Rank = 5;

pub type Coverage = RangeMap<Rank>;
/// A position in [`Coverages`].
pub type CoverageId = u32;
pub const EVERYONE: CoverageId = 0;

/// Bounds the work and memory that a short advertisement can ask for by naming large places.
const MAX_RANGES: usize = 40_000_000;

/// The distinct coverages of all dCDNs.
pub struct Coverages<'a> {
    geo: &'a Geo,
    distinct: Interner<Coverage>,
    /// What is known of the dCDN that is being read.
    known: HashMap<&'a [Footprint], CoverageId>,
    pids: HashMap<&'a str, Vec<(Prefix, Rank)>>,
    strict: bool,
    ranges_made: usize,
}

impl<'a> Coverages<'a> {
    pub fn new(geo: &'a Geo) -> Self {
        let mut distinct = Interner::default();
        distinct.id(Coverage::uniform(GLOBAL));
        Self {
            geo,
            distinct,
            known: HashMap::default(),
            pids: HashMap::default(),
            strict: false,
            ranges_made: 0,
        }
    }

    pub fn get(&self, id: CoverageId) -> &Coverage {
        &self.distinct[id as usize]
    }

    pub fn add(&mut self, coverage: Coverage) -> CoverageId {
        self.distinct.id(coverage)
    }

    /// Sets how the next dCDN's footprints are read.
    pub fn begin_dcdn(&mut self, network_map: Option<&'a NetworkMap>, strict: bool) {
        self.known.clear();
        self.pids = network_map.map(split_pids).unwrap_or_default();
        self.strict = strict;
    }

    /// Resolves a list of footprints, and notes what is odd about it, once for equal lists.
    pub fn resolve(
        &mut self,
        footprints: &'a [Footprint],
        notes: &mut Vec<String>,
    ) -> anyhow::Result<CoverageId> {
        if let Some(&id) = self.known.get(footprints) {
            return Ok(id);
        }
        // The IPv4 objects, the IPv6 objects, and the rest.
        let mut kinds: [Option<Coverage>; 3] = Default::default();
        for footprint in footprints {
            let kind = match footprint {
                Footprint::Ipv4Cidr(_) => &mut kinds[0],
                Footprint::Ipv6Cidr(_) => &mut kinds[1],
                _ => &mut kinds[2],
            };
            let coverage = self.of_footprint(footprint, notes)?;
            *kind = self.fold(kind.take(), Some(coverage), intersect)?;
        }
        let [ipv4, ipv6, others] = kinds;
        if ipv4.is_some() && ipv6.is_some() && !self.strict {
            notes.push(
                "ipv4cidr beside ipv6cidr matches nobody by the letter (RFC 9388 §2.2), so each is read \
                 for its own family; put them in a footprintunion, or set strict-footprints"
                    .into(),
            );
        }
        let cidrs = self.fold(ipv4, ipv6, if self.strict { intersect } else { Rank::max })?;
        let id = self
            .fold(cidrs, others, intersect)?
            .map_or(EVERYONE, |coverage| self.add(coverage));
        self.known.insert(footprints, id);
        Ok(id)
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
                let names = std::collections::BTreeSet::from_iter(names);
                if let Some(unknown) = names
                    .iter()
                    .find(|name| !self.pids.contains_key(name.as_str()))
                {
                    notes.push(format!(
                        "PID {unknown:?} is in no network map, so it matches nobody"
                    ));
                }
                let prefixes = names
                    .iter()
                    .filter_map(|name| self.pids.get(name.as_str()))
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
        self.spend(coverage.starts().len())?;
        Ok(coverage)
    }

    /// The places of one rank, if there are any.
    fn of_places(
        &mut self,
        places: &[Place],
        rank: Rank,
        notes: &mut Vec<String>,
    ) -> anyhow::Result<Option<Coverage>> {
        let places: std::collections::BTreeSet<_> = places
            .iter()
            .filter(|place| kind(place).0 == rank)
            .collect();
        let Some(first) = places.first() else {
            return Ok(None);
        };
        if self.geo.ranges(first).is_none() {
            let name = kind(first).1;
            notes.push(format!(
                "no geo database can resolve {name} footprints, so they match nobody; add one to [geo] databases"
            ));
        }
        let ranges: Vec<Range> = places
            .iter()
            .filter_map(|place| self.geo.ranges(place))
            .flatten()
            .copied()
            .collect();
        self.spend(ranges.len())?;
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
                self.spend((one.starts().len() + other.starts().len()) / 8)?;
                Ok(Some(one.combine(&other, join)))
            }
            (one, other) => Ok(one.or(other)),
        }
    }

    fn spend(&mut self, ranges: usize) -> anyhow::Result<()> {
        self.ranges_made += ranges;
        anyhow::ensure!(
            self.ranges_made <= MAX_RANGES,
            "the footprints resolve to more than {MAX_RANGES} address ranges; use fewer distinct footprints"
        );
        Ok(())
    }
}

/// Prefixes of either family. An IPv6 prefix such as `::/0` does not take in the IPv4 addresses.
pub fn of_prefixes(prefixes: &[Prefix]) -> Coverage {
    let ranked = prefixes
        .iter()
        .map(|&prefix| (prefix, PREFIX + prefix.length()));
    Coverage::from_prefixes(
        [(Prefix::IPV4, UNCOVERED)].into_iter().chain(ranked),
        UNCOVERED,
    )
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
fn split_pids(map: &NetworkMap) -> HashMap<&str, Vec<(Prefix, Rank)>> {
    let owned = map.iter().flat_map(|(pid, prefixes)| {
        prefixes
            .iter()
            .map(move |&prefix| (prefix, Some((pid.as_str(), PREFIX + prefix.length()))))
    });
    let owners = RangeMap::from_prefixes([(Prefix::IPV4, None)].into_iter().chain(owned), None);
    let mut pids: HashMap<_, _> = map.keys().map(|pid| (pid.as_str(), Vec::new())).collect();
    for (range, owner) in owners.ranges() {
        if let Some((pid, rank)) = owner {
            pids.entry(pid)
                .or_default()
                .extend(range.prefixes().map(|prefix| (prefix, rank)));
        }
    }
    pids
}
