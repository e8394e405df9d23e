//! Property maps (RFC 9240) with `cdni-capabilities` (RFC 9241 §6).

use std::collections::{BTreeMap, BTreeSet};

use redirector_cdni::{
    base::{
        prefix::{Prefix, Range},
        range_map::RangeMap,
    },
    fci::{Footprint, Footprints, Place},
};
use redirector_routing::geo::Geo;
use serde::Serialize;
use serde_json::{Value, json};

use super::{
    coverage::{Family, Pids},
    entity::Entity,
    error::{AltoError, optional, required, strings},
};
use crate::peers::downstream::offer::Offer;

pub const CAPABILITIES: &str = "cdni.cdni-capabilities";
pub const PID: &str = "network-map.pid";
const MAX_ENTITIES: usize = 10_000;

/// A request for a filtered property map (RFC 9240 §8.3).
pub struct Lookup {
    /// Each with the ID as the client wrote it. None means all.
    entities: BTreeMap<Entity, String>,
    wants_capabilities: bool,
    wants_pid: bool,
}

impl Lookup {
    /// What the full property map shows.
    pub const FULL: Self = Self {
        entities: BTreeMap::new(),
        wants_capabilities: true,
        wants_pid: false,
    };

    pub fn read(request: &Value) -> Result<Self, AltoError> {
        let entity = |(at, id): (usize, &str)| {
            let entity = Entity::parse(id).filter(|_| at < MAX_ENTITIES);
            Ok((
                entity.ok_or_else(|| AltoError::invalid("entities", id))?,
                id.to_owned(),
            ))
        };
        let entities = required(request, "entities", strings)?
            .into_iter()
            .enumerate();
        let properties = optional(request, "properties", strings)?;
        if let Some(unknown) = properties
            .iter()
            .flatten()
            .find(|&&it| it != CAPABILITIES && it != PID)
        {
            return Err(AltoError::invalid("properties", *unknown));
        }
        let wants = |property| {
            (properties.as_ref()).is_some_and(|all| all.is_empty() || all.contains(&property))
        };
        Ok(Self {
            entities: entities.map(entity).collect::<Result<_, _>>()?,
            wants_capabilities: wants(CAPABILITIES),
            wants_pid: wants(PID),
        })
    }
}

#[derive(Default, Serialize)]
pub struct EntityProperties<'a> {
    #[serde(
        rename = "cdni.cdni-capabilities",
        skip_serializing_if = "Option::is_none"
    )]
    capabilities: Option<Vec<&'a Value>>,
    #[serde(rename = "network-map.pid", skip_serializing_if = "Option::is_none")]
    pid: Option<&'a str>,
}

/// An offer, arranged by where each capability holds. Capabilities are known by position.
pub struct Properties {
    /// Types and values, each with the position of the first that equals it.
    values: Vec<(Value, usize)>,
    /// By [`Family`], then by capability.
    covered: [Vec<RangeMap<bool>>; 2],
    /// By [`Family`]: the prefixes that footprints give, in order, with all that holds in each.
    prefixes: [Vec<(Prefix, Box<[u32]>)>; 2],
    /// The places and PIDs that footprints name.
    named: BTreeSet<Entity>,
    /// For each capability, the places that each of its footprints names.
    places: Vec<Option<Vec<BTreeSet<Place>>>>,
}

impl Properties {
    pub fn new(offer: &Offer, pids: &[Pids; 2], geo: &Geo) -> Self {
        let mut firsts = foldhash::HashMap::default();
        let values = offer
            .capabilities
            .iter()
            .enumerate()
            .map(|(at, capability)| {
                let (kind, value) = (
                    &capability["capability-type"],
                    &capability["capability-value"],
                );
                let first = *firsts.entry((kind, value)).or_insert(at);
                (
                    json!({ "capability-type": kind, "capability-value": value }),
                    first,
                )
            });
        let covered = pids.each_ref().map(|pids| {
            let covered = |footprints: &Option<Footprints>| match footprints {
                Some(footprints) => pids.covered_by(footprints, geo),
                None => RangeMap::uniform(false),
            };
            offer.footprints.iter().map(covered).collect::<Vec<_>>()
        });
        let places = offer.footprints.iter().map(|footprints| {
            footprints
                .as_ref()
                .map(|all| all.iter().map(places_in).collect::<Vec<_>>())
        });
        let places: Vec<_> = places.collect();
        let named = places
            .iter()
            .flatten()
            .flatten()
            .flatten()
            .cloned()
            .map(Entity::Place);
        Self {
            values: values.collect(),
            prefixes: Family::ALL.map(|family| nest(family, &covered[family as usize])),
            covered,
            named: named
                .chain(offer.pids().cloned().map(Entity::Pid))
                .collect(),
            places,
        }
    }

    /// The entities asked for, and the longer prefixes inside them (RFC 9240 §8.6).
    pub fn look_up<'a>(
        &'a self,
        lookup: &Lookup,
        pids: &'a [Pids; 2],
    ) -> BTreeMap<String, EntityProperties<'a>> {
        let mut map = BTreeMap::<String, EntityProperties>::new();
        let is_all = lookup.entities.is_empty();
        let id = |entity: &Entity| {
            lookup
                .entities
                .get(entity)
                .cloned()
                .unwrap_or_else(|| entity.id())
        };
        let mut outermost = Vec::new();
        for entity in lookup
            .entities
            .keys()
            .chain(self.named.iter().filter(|_| is_all))
        {
            let properties = map.entry(id(entity)).or_default();
            if lookup.wants_capabilities {
                let holding = (0..self.values.len()).filter(|&at| self.holds(at, entity, pids));
                properties.capabilities = Some(self.distinct(holding));
            }
            if let Entity::Prefix(prefix) = *entity {
                let family = Family::of(prefix);
                properties.pid = pids[family as usize]
                    .owner(prefix)
                    .filter(|_| lookup.wants_pid);
                let is_inside =
                    |&outer: &Prefix| Family::of(outer) == family && outer.covers(prefix);
                // They come in order, so only the last of each family can hold this one.
                if !outermost
                    .iter()
                    .rev()
                    .find(|&&it| Family::of(it) == family)
                    .is_some_and(is_inside)
                {
                    outermost.push(prefix);
                }
            }
        }
        if is_all {
            outermost = vec![Prefix::IPV4, Prefix::ALL];
        }
        for outer in outermost {
            let family = Family::of(outer) as usize;
            let known = &self.prefixes[family];
            let known = &known[known.partition_point(|&(prefix, _)| prefix < outer)..];
            for (prefix, holding) in known
                .iter()
                .take_while(|&&(prefix, _)| outer.covers(prefix))
            {
                if lookup.wants_capabilities || is_all && !lookup.wants_pid {
                    let holding = holding.iter().map(|&at| at as usize);
                    let properties = map.entry(id(&Entity::Prefix(*prefix))).or_default();
                    properties.capabilities =
                        lookup.wants_capabilities.then(|| self.distinct(holding));
                }
            }
            let owned = pids[family].by_prefix.range(outer..);
            for (&prefix, pid) in
                owned.take_while(|&(&prefix, _)| lookup.wants_pid && outer.covers(prefix))
            {
                map.entry(id(&Entity::Prefix(prefix))).or_default().pid = Some(pid);
            }
        }
        map
    }

    /// Whether a capability holds in all of an entity.
    fn holds(&self, at: usize, entity: &Entity, pids: &[Pids; 2]) -> bool {
        let covers = |family: Family, wanted: Range| {
            let (range, inside) = self.covered[family as usize][at].get(wanted.first);
            inside && wanted.last <= range.last
        };
        match entity {
            Entity::Prefix(prefix) => covers(Family::of(*prefix), (*prefix).into()),
            Entity::Pid(pid) => {
                let ranges = pids
                    .iter()
                    .flat_map(|of| of.ranges(pid).iter().map(|&range| (of.family, range)));
                let mut ranges = ranges.peekable();
                ranges.peek().is_some() && ranges.all(|(family, range)| covers(family, range))
            }
            Entity::Place(place) => {
                let country = match place {
                    Place::Subdivision(code) => code.get(..2).and_then(Place::country),
                    _ => None,
                };
                let names_it = |named: &BTreeSet<Place>| {
                    [place]
                        .into_iter()
                        .chain(&country)
                        .any(|it| named.contains(it))
                };
                self.places[at]
                    .as_ref()
                    .is_some_and(|all| all.iter().all(names_it))
            }
        }
    }

    fn distinct(&self, positions: impl Iterator<Item = usize>) -> Vec<&Value> {
        let firsts: BTreeSet<_> = positions.map(|at| self.values[at].1).collect();
        firsts.into_iter().map(|at| &self.values[at].0).collect()
    }
}

fn places_in(footprint: &Footprint) -> BTreeSet<Place> {
    match footprint {
        Footprint::Places(places) => places.iter().cloned().collect(),
        Footprint::Union(members) => members.iter().flat_map(places_in).collect(),
        _ => BTreeSet::new(),
    }
}

/// A longer prefix's value replaces the one that it would inherit, so it repeats what holds around it.
fn nest(family: Family, covered: &[RangeMap<bool>]) -> Vec<(Prefix, Box<[u32]>)> {
    let mut all = Vec::new();
    for (at, map) in (0..).zip(covered) {
        let ranges = map.ranges().filter(|&(_, inside)| inside);
        let prefixes = ranges.flat_map(|(range, _)| range.prefixes());
        all.extend(
            prefixes
                .filter(|&it| Family::of(it) == family)
                .map(|prefix| (prefix, at)),
        );
    }
    all.sort_unstable();
    let (mut nested, mut open) = (Vec::new(), Vec::<(Prefix, u32)>::new());
    for same in all.chunk_by(|one, other| one.0 == other.0) {
        let prefix = same[0].0;
        while open.pop_if(|(outer, _)| !outer.covers(prefix)).is_some() {}
        open.extend(same);
        nested.push((prefix, open.iter().map(|&(_, at)| at).collect()));
    }
    nested
}
