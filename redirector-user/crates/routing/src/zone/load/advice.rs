//! Warns of names that we send resolvers to, and that lead nowhere.

use std::iter::successors;

use domain::base::iana::Rtype;
use redirector_cdni::base::{
    endpoint,
    name::{Name, PatternMap, suffixes},
};

use super::build::{Hosts, Warnings};
use crate::{
    config::{Config, host::Host},
    zone::model::{Data, Found, Zone, Zones},
};

/// More aliases than a resolver follows.
const MAX_CHAIN: usize = 32;
const ADDRESSES: [Rtype; 2] = [Rtype::A, Rtype::AAAA];

pub struct Advice<'a> {
    zones: &'a Zones,
    hosts: &'a Hosts<'a>,
    reserved: PatternMap<()>,
}

impl<'a> Advice<'a> {
    pub fn new(zones: &'a Zones, hosts: &'a Hosts<'a>) -> Self {
        let mut reserved = PatternMap::default();
        for pattern in &zones.reserved {
            reserved.entry(pattern.clone()).or_insert(());
        }
        Self {
            zones,
            hosts,
            reserved,
        }
    }

    /// These, the zones' own warnings, and what is `known` of hosts.
    pub fn all(&self, config: &Config, known: Vec<String>) -> Vec<String> {
        let (mut all, mut of_hosts) = (Vec::new(), Warnings::default());
        known.into_iter().for_each(|it| of_hosts.add(|| it));
        // With a backend, the zones' records are not what is served.
        if config.dns.backend.is_none() {
            let zones = config.zones.iter();
            for zone in zones.filter_map(|settings| self.zones.by_apex.get(&settings.name)) {
                all.extend(zone.warnings.iter().cloned());
                all.extend(self.name_servers(zone));
            }
            let defaults = config.hosts.iter().filter_map(|host| self.default(host));
            defaults.for_each(|it| of_hosts.add(|| it));
        }
        all.extend(of_hosts.finish());
        all
    }

    fn name_servers(&self, zone: &Zone) -> Vec<String> {
        let mut lame = Vec::new();
        for (cut, node) in &zone.nodes {
            for data in node.rrset(Rtype::NS).iter().flat_map(|rrset| &rrset.data) {
                let Data::Ns(ns) = data else { continue };
                let server = Name::from_wire(ns.nsdname().as_slice());
                let needs_glue = *cut != zone.apex && server.is_within(cut);
                if needs_glue && !has_glue(zone, &server) || self.lacks_address(&server) {
                    lame.push((cut, server));
                }
            }
        }
        lame.sort_by_key(|(cut, server)| (cut.wire().len(), (*cut).clone(), server.clone()));
        let mut warnings = Warnings::default();
        for (cut, server) in lame {
            warnings.add(|| {
                format!(
                    "zone {}: the name server {server} has no address, so resolvers may fail for all of {cut}; \
                     add \"{server}. A ADDRESS\" to the zone's file, or name a server outside the zone",
                    zone.apex
                )
            });
        }
        warnings.finish()
    }

    fn default(&self, host: &Host) -> Option<String> {
        let named_default = |host: &Host| match &host.dns_default {
            Some(endpoint::Host::Name(name)) => Some(name.clone()),
            _ => None,
        };
        let first = named_default(host)?;
        let next = |name: &Name| match self.steering(name) {
            Some(host) => named_default(host),
            None => self.zones.alias(name),
        };
        let chain = successors(Some(first.clone()), next);
        let problem = match chain.enumerate().take(MAX_CHAIN + 1).last()? {
            (MAX_CHAIN, _) => {
                "leads into a loop of aliases; use a name that ends in an address".into()
            }
            (_, last) if self.lacks_address(&last) => {
                format!(
                    "leads nowhere, as our zone has no address for {last}; add one, or use another name"
                )
            }
            _ => return None,
        };
        Some(format!(
            "host {}: its dns-default {first} {problem}",
            host.name
        ))
    }

    fn steering(&self, name: &Name) -> Option<&'a Host> {
        let host = *self.hosts.find(name.wire())?;
        let is_reserved = host.name.wildcard && self.reserved.find(name.wire()).is_some();
        (host.dns_default.is_some() && !is_reserved).then_some(host)
    }

    /// Whether we answer for a name, and never with an address.
    fn lacks_address(&self, name: &Name) -> bool {
        let zone = self.zones.holding(name.wire()).filter(|zone| !zone.expired);
        let Some(zone) = zone.filter(|_| self.steering(name).is_none()) else {
            return false;
        };
        match self.zones.find(zone, name.wire(), Rtype::A) {
            Found::Node(node) => ADDRESSES.iter().all(|&rtype| node.rrset(rtype).is_none()),
            Found::Delegation { .. } => false,
            Found::Redirection { .. } | Found::Nothing => true,
        }
    }
}

fn has_glue(zone: &Zone, server: &Name) -> bool {
    let has_address = |name: &[u8]| ADDRESSES.iter().any(|&it| zone.rrset(name, it).is_some());
    let mut parents = suffixes(server.wire()).take_while(|name| !zone.nodes.contains_key(*name));
    let wildcard = |missing: &[u8]| Some([b"\x01*", suffixes(missing).nth(1)?].concat());
    has_address(server.wire())
        || parents.any(|name| wildcard(name).is_some_and(|it| has_address(&it)))
}
