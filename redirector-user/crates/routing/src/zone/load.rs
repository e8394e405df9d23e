//! Builds the zones, and refuses records that cannot stand beside each other or beside the hosts.

use anyhow::{Result, anyhow, bail, ensure};
use domain::{
    base::{
        Record, Serial, Ttl,
        iana::{Class, Rtype},
        rdata::RecordData,
    },
    rdata::{Ns, Soa},
};
use foldhash::HashMap;
use redirector_cdni::base::name::{Name, Pattern, PatternMap, suffixes};

use super::{
    file,
    model::{Data, Rrset, WireName, Zone, Zones, wire_name},
};
use crate::config::{self, Config, host::Host};

/// As many address records as fit a TCP message, in round figures.
const MAX_RRSET: usize = 4000;
/// The TTL of the SOA and NS records that are made from `nameservers`.
const APEX_TTL: u32 = 3600;

type Hosts<'a> = PatternMap<&'a Host>;

impl Zones {
    /// Reads the zone files, and checks them against the hosts.
    pub fn load(config: &Config) -> Result<Self> {
        let mut hosts = Hosts::default();
        for host in &config.hosts {
            hosts.entry(host.name.clone()).or_insert(host);
        }
        let mut zones = Zones::default();
        for settings in &config.zones {
            let zone = zone(settings, &hosts, config.dns.backend.is_some())?;
            zones.by_apex.insert(settings.name.clone(), zone);
            zones.add_branches(suffixes(settings.name.wire()).skip(1));
        }
        for host in &config.hosts {
            let Pattern { name, wildcard } = &host.name;
            if host.dns_default.is_some() {
                if let Some((cut, _)) = zones
                    .holding(name.wire())
                    .and_then(|zone| zone.delegation(name.wire()))
                {
                    bail!(
                        "{} is steered by DNS, but its zone delegates {cut} to other servers, so nobody would ask for it here; \
                     remove the host or the NS records of {cut}",
                        host.name
                    );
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
        zones.reserved = reserved(&zones, &hosts);
        Ok(zones)
    }
}

fn zone(settings: &config::dns::Zone, hosts: &Hosts, has_backend: bool) -> Result<Zone> {
    let apex = &settings.name;
    let mut zone = Zone {
        apex: apex.clone(),
        expired: false,
        nodes: HashMap::default(),
        negative_soa: Vec::new(),
    };
    zone.nodes.entry(apex.clone()).or_default();
    if let Some(path) = &settings.file {
        for file::Record {
            owner,
            ttl,
            data,
            place,
        } in file::read(path, apex)?
        {
            if !owner.is_within(apex) {
                tracing::warn!(
                    "{place}: {owner} is outside the zone {apex}, so the record is ignored"
                );
                continue;
            }
            check(apex, &owner, data.rtype(), hosts)
                .and_then(|()| zone.insert(&owner, ttl, data))
                .map_err(|cause| anyhow!("{place}: {cause}"))?;
        }
    }
    for (rtype, made) in [
        (Rtype::SOA, made_soa(settings)),
        (Rtype::NS, made_ns(settings)),
    ] {
        if zone.rrset(apex.wire(), rtype).is_some() {
            continue;
        }
        if let Some(path) = &settings.file
            && made.is_empty()
            && !has_backend
        {
            bail!(
                "{}: there is no {rtype} record at {apex}; add one, or give the zone nameservers",
                path.display()
            );
        }
        made.into_iter()
            .try_for_each(|data| zone.insert(apex, APEX_TTL, data))?;
    }
    let mut negative_soa = Vec::new();
    if let Some((ttl, soa)) = zone.soa() {
        let Ok(()) = Record::new(wire_name(apex), Class::IN, Ttl::from_secs(ttl), soa)
            .compose(&mut negative_soa);
    }
    Ok(Zone {
        negative_soa,
        ..zone
    })
}

fn check(apex: &Name, owner: &Name, rtype: Rtype, hosts: &Hosts) -> Result<()> {
    let pattern = pattern(owner);
    match rtype {
        Rtype::SOA => ensure!(
            owner == apex,
            "the SOA record is at {owner}, but the zone is {apex}"
        ),
        Rtype::CNAME => ensure!(
            owner != apex,
            "a CNAME cannot stand at the apex, beside SOA and NS (RFC 1034 §3.6.2)"
        ),
        Rtype::NS => ensure!(
            !pattern.wildcard,
            "a wildcard cannot be delegated (RFC 4592 §4.2)"
        ),
        Rtype::DNAME | Rtype::RRSIG | Rtype::NSEC | Rtype::NSEC3 => {
            bail!(
                "{rtype} records are not served; remove them, or serve the zone through dns.backend"
            )
        }
        _ => ensure!(
            !matches!(rtype.to_int(), 0 | 41 | 128..=255),
            "{rtype} is not a type of data (RFC 6895 §3.1)"
        ),
    }
    let host = hosts.covering(&pattern).next();
    ensure!(
        !host.is_some_and(|host| host.name == pattern && host.dns_default.is_some()),
        "{pattern} is steered by DNS, so its {rtype} record would never be served; remove the record or the host's dns-default"
    );
    Ok(())
}

/// The serial is fixed, so that every node of a fleet gives the same record.
fn made_soa(settings: &config::dns::Zone) -> Vec<Data> {
    let mailbox = [b"\x0ahostmaster", settings.name.wire()].concat();
    let mailbox = WireName::from_octets(mailbox.into()).unwrap_or_else(|_| WireName::root());
    let [refresh, retry, expire, minimum] = [7200, 3600, 1_209_600, 300].map(Ttl::from_secs);
    let soa = |primary| {
        Soa::new(
            wire_name(primary),
            mailbox,
            Serial(1),
            refresh,
            retry,
            expire,
            minimum,
        )
    };
    settings
        .nameservers
        .first()
        .map(soa)
        .map(Data::Soa)
        .into_iter()
        .collect()
}

fn made_ns(settings: &config::dns::Zone) -> Vec<Data> {
    settings
        .nameservers
        .iter()
        .map(|name| Data::Ns(Ns::new(wire_name(name))))
        .collect()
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
            if *owner == zone.apex || node.rrset(Rtype::NS).is_some() {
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

fn pattern(owner: &Name) -> Pattern {
    match owner.wire().strip_prefix(b"\x01*") {
        Some(parent) => Pattern::below(Name::from_wire(parent)),
        None => Pattern::exact(owner.clone()),
    }
}

impl Zones {
    /// Takes a name and its ancestors.
    fn add_branches<'a>(&mut self, names: impl Iterator<Item = &'a [u8]>) {
        for name in names {
            if !self.branches.insert(Name::from_wire(name)) {
                return;
            }
        }
    }
}

impl Zone {
    fn insert(&mut self, owner: &Name, ttl: u32, data: Data) -> Result<()> {
        for name in suffixes(owner.wire()) {
            if self.nodes.contains_key(name) {
                break;
            }
            self.nodes.entry(Name::from_wire(name)).or_default();
        }
        let rtype = data.rtype();
        let rrsets = &mut self.nodes.entry(owner.clone()).or_default().rrsets;
        let Some(rrset) = rrsets.iter_mut().find(|rrset| rrset.rtype == rtype) else {
            ensure!(
                rrsets
                    .first()
                    .is_none_or(|other| ![rtype, other.rtype].contains(&Rtype::CNAME)),
                "{owner} has a CNAME beside other records (RFC 1034 §3.6.2); remove one"
            );
            rrsets.reserve_exact(1);
            rrsets.push(Rrset {
                rtype,
                ttl,
                data: vec![data],
            });
            return Ok(());
        };
        // RFC 2181 §5: a set has one TTL and no duplicates.
        rrset.ttl = rrset.ttl.min(ttl);
        if !rrset.data.contains(&data) {
            ensure!(
                ![Rtype::CNAME, Rtype::SOA].contains(&rtype),
                "{owner} has a second {rtype} record; remove one"
            );
            ensure!(
                rrset.data.len() < MAX_RRSET,
                "{owner} has more than {MAX_RRSET} {rtype} records"
            );
            rrset.data.push(data);
        }
        Ok(())
    }
}
