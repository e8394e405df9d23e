//! Puts the zones together, from files and from transfers, and checks them against the hosts.

mod advice;
mod build;

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use domain::base::iana::Rtype;
use foldhash::HashMap;
use redirector_cdni::base::name::{Name, Pattern, suffixes};

use self::{
    advice::Advice,
    build::{Hosts, pattern},
};
use super::{
    file::{self, MAX_RECORDS, TooManyRecords},
    model::{Found, Zone, Zones},
    transfer::Transfer,
};
use crate::{config::Config, keys::Keys};

impl Zones {
    /// Reads the zone files and keys. A zone that has a primary is empty and expired until its transfer.
    pub fn load(config: &Config) -> Result<Self> {
        let (mut room, mut keys) = (MAX_RECORDS, HashMap::default());
        for settings in &config.zones {
            if let Some(dnssec) = &settings.dnssec {
                let read = Keys::load(&dnssec.keys, &settings.name)?;
                keys.insert(settings.name.clone(), Arc::new(read));
            }
            if let Some(path) = &settings.file {
                room -= file::count(path, &settings.name, room)?;
            }
        }
        let (hosts, mut by_apex) = (hosts(config), HashMap::default());
        // A file may have grown since it was counted.
        let mut room = MAX_RECORDS;
        for settings in &config.zones {
            let zone = build::from_file(settings, &hosts, room, config.dns.backend.is_some())?;
            room -= zone.records;
            by_apex.insert(settings.name.clone(), Arc::new(zone));
        }
        assemble(config, &hosts, by_apex, keys)
    }

    /// Replaces zones that have a primary. Each transfer comes with whether it has expired.
    pub fn with_transfers<'a>(
        self: &Arc<Self>,
        config: &Config,
        transfers: impl IntoIterator<Item = (&'a Transfer, bool)>,
    ) -> Result<Arc<Self>> {
        let is_new = |&(transfer, expired): &(&Transfer, bool)| {
            let held = self.transferred(&transfer.apex);
            !held.is_some_and(|held| held.0.is(transfer) && held.1 == expired)
        };
        let new = transfers.into_iter().filter(is_new);
        let new: HashMap<_, _> = new.map(|new| (&new.0.apex, new)).collect();
        if new.is_empty() {
            return Ok(Arc::clone(self));
        }
        let (hosts, mut by_apex) = (hosts(config), self.by_apex.clone());
        for settings in config.zones.iter().filter(|it| it.primary.is_some()) {
            if let Some(&(transfer, expired)) = new.get(&settings.name) {
                let zone = build::from_transfer(settings, &hosts, transfer, expired)
                    .with_context(|| format!("the zone {}", settings.name))?;
                by_apex.insert(settings.name.clone(), Arc::new(zone));
            }
        }
        let records: usize = by_apex.values().map(|zone| zone.records).sum();
        ensure!(records <= MAX_RECORDS, TooManyRecords);
        assemble(config, &hosts, by_apex, self.keys.clone()).map(Arc::new)
    }

    /// What a zone was made from, and whether it has expired.
    pub fn transferred(&self, apex: &Name) -> Option<(&Transfer, bool)> {
        let zone = self.by_apex.get(apex)?;
        Some((zone.transfer.as_ref()?, zone.expired))
    }

    pub fn transfers(&self) -> impl Iterator<Item = (&Transfer, bool)> {
        self.by_apex
            .keys()
            .filter_map(|apex| self.transferred(apex))
    }

    /// How many records the other zones leave for this one.
    pub fn room_for(&self, apex: &Name) -> usize {
        let others = self.by_apex.values().filter(|zone| zone.apex != *apex);
        MAX_RECORDS.saturating_sub(others.map(|zone| zone.records).sum())
    }

    /// Takes a name and its ancestors.
    fn add_branches<'a>(&mut self, names: impl Iterator<Item = &'a [u8]>) {
        for name in names {
            if !self.branches.insert(Name::from_wire(name)) {
                return;
            }
        }
    }
}

fn hosts(config: &Config) -> Hosts<'_> {
    let mut hosts = Hosts::default();
    for host in &config.hosts {
        hosts.entry(host.name.clone()).or_insert(host);
    }
    hosts
}

fn assemble(
    config: &Config,
    hosts: &Hosts,
    by_apex: HashMap<Name, Arc<Zone>>,
    keys: HashMap<Name, Arc<Keys>>,
) -> Result<Zones> {
    let mut zones = Zones {
        by_apex,
        keys,
        ..Zones::default()
    };
    let mut unreachable = Vec::new();
    for settings in &config.zones {
        zones.add_branches(suffixes(settings.name.wire()).skip(1));
    }
    for host in &config.hosts {
        let Pattern { name, wildcard } = &host.name;
        if host.dns_default.is_some() {
            if let Some((zone, problem)) = obstacle(&zones, &host.name) {
                // Refusing it would freeze the zone.
                ensure!(zone.transfer.is_some(), problem);
                unreachable.push(problem);
            }
            zones.add_branches(suffixes(name.wire()).skip(usize::from(!wildcard)));
        } else if !wildcard
            && hosts
                .covering(&host.name)
                .nth(1)
                .is_some_and(|above| above.dns_default.is_some())
        {
            // The wildcard above still steers the names below this one.
            zones.add_branches(suffixes(name.wire()));
        }
    }
    if config.hosts.iter().any(|host| host.name.wildcard) {
        zones.reserved = reserved(&zones, hosts);
    }
    zones.warnings = Advice::new(&zones, hosts).all(config, unreachable);
    Ok(zones)
}

/// Why resolvers would not ask us for a steered name.
fn obstacle<'a>(zones: &'a Zones, host: &Pattern) -> Option<(&'a Zone, String)> {
    let zone = zones.holding(host.name.wire())?;
    let label: &[u8] = if host.wildcard { b"\x01*" } else { b"" };
    let problem = match zones.find(zone, &[label, host.name.wire()].concat(), Rtype::A) {
        Found::Delegation { cut, .. } => format!(
            "{host} is steered by DNS, but its zone delegates {cut} to other servers, so nobody would ask for it here; \
             remove the host or the NS records of {cut}"
        ),
        Found::Redirection { owner, .. } => format!(
            "{host} is steered by DNS, but the DNAME of {owner} sends resolvers elsewhere; remove the host or the DNAME"
        ),
        Found::Node(_) | Found::Nothing => return None,
    };
    Some((zone, problem))
}

fn reserved(zones: &Zones, hosts: &Hosts) -> Vec<Pattern> {
    let mut reserved = Vec::new();
    for zone in zones.by_apex.values() {
        // An inner zone hides what an outer one holds for its names.
        let is_served = |owner: &Name| {
            zones
                .holding(owner.wire())
                .is_some_and(|holder| holder.apex == zone.apex)
        };
        for (owner, node) in zone.nodes.iter().filter(|(owner, _)| is_served(owner)) {
            let has = |rtype| node.rrset(rtype).is_some();
            if *owner == zone.apex || has(Rtype::NS) || has(Rtype::DNAME) {
                reserved.extend([Pattern::exact(owner.clone()), Pattern::below(owner.clone())]);
            } else if !node.rrsets.is_empty() {
                reserved.push(pattern(owner));
            }
        }
    }
    reserved.retain(|pattern| {
        let host = hosts.covering(pattern).next();
        host.is_some_and(|host| host.dns_default.is_some() && host.name != *pattern)
    });
    reserved.sort();
    reserved.dedup();
    reserved
}
