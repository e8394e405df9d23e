//! What the hosts need of the signed zones: their answers, their aliases, and the names that they imply.

use std::{
    collections::{BTreeMap, BTreeSet, hash_map::Entry},
    sync::Arc,
};

use anyhow::{Result, ensure};
use domain::base::iana::Rtype;
use foldhash::{HashMap, HashSet};
use redirector_cdni::base::{
    endpoint,
    name::{Name, Pattern, suffixes},
};

use super::{hosts::may_have, inputs::Slots, model::Model};
use crate::{
    dnssec::{MAX_SIGNATURES, Steered, TooManySignatures, Wanted},
    table::{Alias, Host, Service, Table, Target},
    zone::{Found, Zone, Zones, alias_name, owner_of},
};

const DNS: usize = Service::Dns as usize;

/// Adds the aliases and the implied names to the table, and gives what to sign, by apex.
pub fn arrange(
    table: &mut Table,
    model: &Model,
    zones: &Zones,
    slots: &Slots,
) -> Result<HashMap<Name, Wanted>> {
    if zones.keys.is_empty() {
        return Ok(HashMap::default());
    }
    let mut arranger = Arranger {
        table,
        zones,
        steered: HashMap::default(),
        wanted: HashMap::default(),
    };
    let aliases = arranger.find_answers(model, slots)?;
    let names = arranger.existing_names(&aliases);
    arranger.add_names(names, &aliases);
    Ok(arranger.wanted)
}

struct Arranger<'a> {
    table: &'a mut Table,
    zones: &'a Zones,
    /// By position in the table's hosts.
    steered: HashMap<usize, Steered>,
    wanted: HashMap<Name, Wanted>,
}

/// All that the dCDNs could give a host, and its default.
struct Offered {
    targets: Arc<[endpoint::Host]>,
    /// By target, who offers it.
    dcdns: Vec<Option<usize>>,
    /// A dCDN that is asked may give any type.
    is_mixed: bool,
}

impl<'a> Arranger<'a> {
    fn signed_zone(&self, name: &[u8]) -> Option<&'a Zone> {
        let zones = self.zones;
        (zones.holding(name)).filter(|zone| zones.keys.contains_key(&zone.apex))
    }

    /// Whether the name's records would be the zone's own, beside none that must stay.
    fn can_steer(&self, zone: &Zone, pattern: &Pattern) -> bool {
        let owner = owner_of(pattern);
        let found = self.zones.find(zone, owner.wire(), Rtype::A);
        owner != zone.apex
            && owner.wire().len() <= 255
            && matches!(found, Found::Node(_) | Found::Nothing)
    }

    /// Gives the aliases that it adds.
    fn find_answers(&mut self, model: &Model, slots: &Slots) -> Result<BTreeSet<Name>> {
        let (mut known, mut aliases, mut count) = (HashMap::default(), BTreeSet::new(), 0);
        for (position, entry) in model.hosts.entries.iter().enumerate() {
            let (Some(zone), Some(default), Some(_)) = (
                self.signed_zone(entry.pattern.name.wire()),
                &entry.config.dns_default,
                self.table.hosts[position].routes[DNS],
            ) else {
                continue;
            };
            if !self.can_steer(zone, &entry.pattern) {
                self.table.hosts[position].routes[DNS] = None;
                continue;
            }
            let claims = &model.hosts.profiles[model.hosts.profile_of[position] as usize].claims;
            let dcdns = model.candidates.dcdns.iter();
            let eligible: Vec<_> = dcdns.map(|it| may_have(it.config, entry)).collect();
            let offered: &Offered = (known.entry((claims, eligible, default))).or_insert_with_key(
                |(_, eligible, _)| Offered::new(model, claims, eligible, default),
            );
            count += offered.targets.len();
            ensure!(count <= MAX_SIGNATURES, TooManySignatures);

            let (ttl, by_alias) = (
                entry.config.ttl,
                offered.is_mixed || entry.config.name.wildcard,
            );
            for (target, dcdn) in offered.targets.iter().zip(&offered.dcdns).rev() {
                // Addresses sort last.
                let (&endpoint::Host::Address(address), true) = (target, by_alias) else {
                    break;
                };
                let slot = dcdn.and_then(|it| slots.get(&model.candidates.dcdns[it].config.name));
                let slot = slot.copied().unwrap_or(0);
                if let Some(name) = alias_name(address, &zone.apex) {
                    (self.table.aliases).add(name.clone(), Alias { address, ttl, slot });
                    aliases.insert(name);
                }
            }
            let targets = Arc::clone(&offered.targets);
            (self.steered).insert(
                position,
                Steered {
                    targets,
                    ttl,
                    by_alias,
                },
            );
        }
        Ok(aliases)
    }

    /// The steered names, those that are singled out under a steered wildcard, and all their ancestors.
    fn existing_names(&self, aliases: &BTreeSet<Name>) -> Vec<(&'a Zone, Name)> {
        let Table { hosts, names, .. } = &*self.table;
        let matters = |host: &&Host| {
            (names.covering(&host.pattern)).any(|position| self.steered.contains_key(position))
        };
        let leaves = hosts.iter().filter(matters).map(|host| &host.pattern.name);
        let (mut seen, mut existing) = (HashSet::default(), Vec::new());
        for leaf in leaves.chain(aliases) {
            for name in suffixes(leaf.wire()).take_while(|&name| seen.insert(name)) {
                let zone = self.signed_zone(name);
                existing.extend(zone.map(|zone| (zone, Name::from_wire(name))));
            }
        }
        existing
    }

    /// A wildcard matches only below a name's closest existing ancestor, and never below itself
    /// (RFC 4592 §3.3.1, §2.2.1). So each name that exists under one needs a wildcard of its own.
    fn add_names(&mut self, names: Vec<(&'a Zone, Name)>, aliases: &BTreeSet<Name>) {
        let mut implied = Vec::new();
        for (zone, name) in names {
            let (exact, below) = (Pattern::exact(name.clone()), Pattern::below(name.clone()));
            let alias = self.table.aliases.address_of(name.wire());
            let alias = alias
                .filter(|_| aliases.contains(&name))
                .map(|alias| Steered {
                    targets: [endpoint::Host::Address(alias.address)].into(),
                    ttl: alias.ttl,
                    by_alias: false,
                });
            let is_star = name.wire().starts_with(b"\x01*");
            let is_leaf = is_star || alias.is_some();
            self.wanted(zone).owners.entry(name).or_default();
            match (alias, self.steering(zone, &exact)) {
                (Some(alias), _) => self.want(zone, exact, alias),
                (None, Some(position)) if !is_star => {
                    implied.push((exact.clone(), position, true));
                    self.want(zone, exact, self.steered[&position].clone());
                }
                _ => {}
            }
            if let Some(position) = self.steering(zone, &below) {
                implied.push((below.clone(), position, !is_leaf));
                if !is_leaf {
                    implied.push((Pattern::below(owner_of(&below)), position, false));
                    self.want(zone, below, self.steered[&position].clone());
                }
            }
        }
        for (pattern, position, by_dns) in implied {
            if let Entry::Vacant(place) = self.table.names.entry(pattern.clone()) {
                place.insert(self.table.hosts.len());
                let mut host = self.table.hosts[position].clone();
                host.routes[DNS] = host.routes[DNS].filter(|_| by_dns);
                self.table.hosts.push(Host { pattern, ..host });
            }
        }
    }

    /// The host that steers a pattern by DNS.
    fn steering(&self, zone: &Zone, pattern: &Pattern) -> Option<usize> {
        let &position = self.table.names.covering(pattern).next()?;
        (self.steered.contains_key(&position) && self.can_steer(zone, pattern)).then_some(position)
    }

    fn wanted(&mut self, zone: &Zone) -> &mut Wanted {
        self.wanted.entry(zone.apex.clone()).or_default()
    }

    fn want(&mut self, zone: &Zone, pattern: Pattern, steered: Steered) {
        let wanted = self.wanted(zone);
        (wanted.owners).insert(owner_of(&pattern), Some(steered.rtype()));
        wanted.hosts.push((pattern, steered));
    }
}

impl Offered {
    fn new(model: &Model, claims: &[u32], eligible: &[bool], default: &endpoint::Host) -> Self {
        let (candidates, lists) = (&model.candidates, &model.hosts.claim_lists);
        let mut targets = BTreeMap::from([(default, None)]);
        for claim in claims.iter().flat_map(|&list| &lists[list as usize]) {
            let dcdn = usize::from(claim.dcdn);
            let offer = candidates.dcdns[dcdn].targets[claim.target as usize].dns;
            if let Some((_, Target::Dns(target))) = offer.map(|it| &candidates.offers[it as usize])
                && eligible[dcdn]
            {
                targets.entry(target).or_insert(Some(dcdn));
            }
        }
        let mut dcdns = candidates.dcdns.iter().zip(eligible);
        Self {
            is_mixed: dcdns.any(|(dcdn, &eligible)| eligible && dcdn.recursive.is_some())
                || targets.keys().any(|it| it.is_ipv4() != default.is_ipv4()),
            dcdns: targets.values().copied().collect(),
            targets: targets.into_keys().cloned().collect(),
        }
    }
}
