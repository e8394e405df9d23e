//! Gives [`Aliases`] to the addresses of each host whose DNS targets differ in type.

use std::{collections::BTreeMap, net::IpAddr};

use foldhash::HashMap;
use redirector_cdni::base::{
    endpoint,
    name::{Name, suffixes},
};

use crate::{
    table::{Alias, Aliases, Route, Service, Table, Target},
    zone::{Zones, alias_name},
};

/// What a route can give, besides the host's default.
#[derive(Default)]
struct Targets {
    /// With their dCDNs' slots.
    addresses: BTreeMap<IpAddr, u16>,
    has_name: bool,
}

pub fn add(table: &mut Table, zones: &Zones) {
    let is_address = |target: &endpoint::Host| matches!(target, endpoint::Host::Address(_));
    let mut offers = table.lineups.iter().flat_map(|lineup| &lineup.offers);
    let mut defaults = table
        .hosts
        .iter()
        .filter_map(|host| host.config.dns_default.as_ref());
    if !offers.any(|it| matches!(&it.target, Target::Dns(target) if is_address(target)))
        && !defaults.any(is_address)
    {
        return;
    }
    let (mut by_route, mut aliases) = (HashMap::default(), Aliases::default());
    for position in 0..table.hosts.len() {
        let host = &table.hosts[position];
        let (Some(route), Some(default)) =
            (host.routes[Service::Dns as usize], &host.config.dns_default)
        else {
            continue;
        };
        let zone = zones.holding(host.pattern.name.wire());
        // In a signed zone, they must not come and go with health and drains.
        if zone.is_some_and(|zone| zones.keys.contains_key(&zone.apex)) {
            continue;
        }
        let targets: &Targets =
            (by_route.entry(route)).or_insert_with(|| Targets::of(table, &table.routes[route]));
        let own = match default {
            endpoint::Host::Address(address) => Some((address, &0)),
            endpoint::Host::Name(_) => None,
        };
        let addresses = || own.into_iter().chain(&targets.addresses);
        let has = |ipv4| addresses().any(|(address, _)| address.is_ipv4() == ipv4);
        let types = [targets.has_name || own.is_none(), has(true), has(false)];
        if types.into_iter().filter(|&is_there| is_there).count() < 2 {
            continue;
        }
        let (name, ttl) = (host.config.name.name.wire(), host.config.ttl);
        // Behind a backend, the zone may be unknown.
        let nearest = || suffixes(name).nth(usize::from(!host.config.name.wildcard));
        let apex = zones.holding(name).map(|zone| zone.apex.clone());
        let Some(parent) = apex.or_else(|| nearest().map(Name::from_wire)) else {
            continue;
        };
        for (&address, &slot) in addresses() {
            if let Some(name) = alias_name(address, &parent) {
                aliases.add(name, Alias { address, ttl, slot });
            }
        }
        table.hosts[position].alias_parent = Some(parent);
    }
    table.aliases = aliases;
}

impl Targets {
    fn of(table: &Table, route: &Route) -> Self {
        let mut targets = Self::default();
        for offer in table.offers(route) {
            match &offer.target {
                Target::Dns(endpoint::Host::Address(address)) => {
                    targets.addresses.entry(*address).or_insert(offer.slot);
                }
                // A dCDN that is asked may give a name.
                _ => targets.has_name = true,
            }
        }
        targets
    }
}
