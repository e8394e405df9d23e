//! Which addresses a PID or a capability covers, in one address family.

use std::collections::BTreeMap;

use redirector_cdni::{
    base::{
        prefix::{Prefix, Range},
        range_map::RangeMap,
    },
    fci::{Footprint, NetworkMap},
};
use redirector_routing::geo::Geo;

/// The families are kept apart, as `::/0` would otherwise hold all of IPv4.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Family {
    Ipv4,
    Ipv6,
}

impl Family {
    pub const ALL: [Self; 2] = [Self::Ipv4, Self::Ipv6];

    pub fn of(prefix: Prefix) -> Self {
        if prefix.is_ipv4() {
            Self::Ipv4
        } else {
            Self::Ipv6
        }
    }

    /// The name of its entity domain, and with `cidr` of its footprint type.
    pub fn name(self) -> &'static str {
        match self {
            Self::Ipv4 => "ipv4",
            Self::Ipv6 => "ipv6",
        }
    }

    fn whole(self) -> Prefix {
        match self {
            Self::Ipv4 => Prefix::IPV4,
            Self::Ipv6 => Prefix::ALL,
        }
    }
}

/// A network map within one family.
pub struct Pids {
    pub family: Family,
    pub by_prefix: BTreeMap<Prefix, String>,
    /// Without the holes that other PIDs' longer prefixes make (RFC 7285 §11.2.2).
    ranges: BTreeMap<String, Vec<Range>>,
}

impl Pids {
    pub fn new(map: &NetworkMap, family: Family) -> Self {
        let owned = map
            .iter()
            .flat_map(|(pid, prefixes)| prefixes.iter().map(move |&prefix| (prefix, pid)));
        let owned: Vec<_> = owned
            .filter(|&(prefix, _)| Family::of(prefix) == family)
            .collect();
        let owners =
            RangeMap::from_prefixes(owned.iter().map(|&(prefix, pid)| (prefix, Some(pid))), None);
        let mut ranges: BTreeMap<String, Vec<Range>> = BTreeMap::new();
        for (range, pid) in owners.ranges() {
            if let Some(pid) = pid {
                ranges.entry(pid.clone()).or_default().push(range);
            }
        }
        Self {
            family,
            by_prefix: (owned.into_iter().map(|(prefix, pid)| (prefix, pid.clone()))).collect(),
            ranges,
        }
    }

    pub fn ranges(&self, pid: &str) -> &[Range] {
        self.ranges.get(pid).map_or(&[], Vec::as_slice)
    }

    /// The PID of the longest prefix that holds all of this one.
    pub fn owner(&self, prefix: Prefix) -> Option<&str> {
        let mut wider = (0..=prefix.length())
            .rev()
            .map(|length| Prefix::new(prefix.first(), length));
        wider.find_map(|wider| self.by_prefix.get(&wider).map(String::as_str))
    }

    /// The addresses inside all of the footprints.
    ///
    /// `ipv4cidr` beside `ipv6cidr` is read each for its own family, as RFC 9241 §6.3.1 does.
    pub fn covered_by(&self, footprints: &[Footprint], geo: &Geo) -> RangeMap<bool> {
        let family_of = |footprint: &Footprint| match footprint {
            Footprint::Ipv4Cidr(_) => Some(Family::Ipv4),
            Footprint::Ipv6Cidr(_) => Some(Family::Ipv6),
            _ => None,
        };
        let has_own = footprints
            .iter()
            .any(|it| family_of(it) == Some(self.family));
        let applies =
            |it: &&Footprint| !has_own || family_of(it).is_none_or(|of| of == self.family);
        let whole = RangeMap::from_ranges([self.family.whole().into()], true, false);
        footprints
            .iter()
            .filter(applies)
            .fold(whole, |so_far, footprint| {
                let inside = RangeMap::from_ranges(self.ranges_of(footprint, geo), true, false);
                so_far.combine(&inside, |one, other| one && other)
            })
    }

    fn ranges_of(&self, footprint: &Footprint, geo: &Geo) -> Vec<Range> {
        match footprint {
            Footprint::Ipv4Cidr(prefixes) | Footprint::Ipv6Cidr(prefixes) => {
                let own = prefixes
                    .iter()
                    .filter(|&&prefix| Family::of(prefix) == self.family);
                own.map(|&prefix| prefix.into()).collect()
            }
            Footprint::Places(places) => places
                .iter()
                .filter_map(|place| geo.ranges(place))
                .flatten()
                .copied()
                .collect(),
            Footprint::AltoPid(pids) => pids
                .iter()
                .flat_map(|pid| self.ranges(pid))
                .copied()
                .collect(),
            Footprint::Union(members) => members
                .iter()
                .flat_map(|member| self.ranges_of(member, geo))
                .collect(),
        }
    }
}
