//! Zones in memory, and the search through them (RFC 1034 §4.3.2).

use std::sync::Arc;

use bytes::Bytes;
use domain::{base::iana::Rtype, rdata::ZoneRecordData};
use foldhash::{HashMap, HashSet};
use redirector_cdni::base::name::{Name, Pattern, suffixes};

use super::{chain::Chain, signature::Signature, transfer::Transfer};
use crate::keys::Keys;

pub type WireName = domain::base::Name<Bytes>;
pub type Data = ZoneRecordData<Bytes, WireName>;

#[derive(Clone, Debug, Default)]
pub struct Zones {
    pub(super) by_apex: HashMap<Name, Arc<Zone>>,
    /// Names that exist because there are steered names or a zone below them.
    pub(super) branches: HashSet<Name>,
    pub(super) reserved: Vec<Pattern>,
    /// Those of each signed zone, by apex.
    pub keys: HashMap<Name, Arc<Keys>>,
    pub warnings: Vec<String>,
}

#[derive(Clone, Debug)]
pub struct Zone {
    pub apex: Name,
    /// Its primary has not been reached for as long as the SOA allows, so its names get SERVFAIL.
    pub expired: bool,
    /// Present in its signed form.
    pub chain: Option<Chain>,
    /// The owners of records, and the empty non-terminals above them.
    pub(super) nodes: HashMap<Name, Node>,
    pub(super) negative_soa: Vec<u8>,
    /// As its file or its primary gave them, for the limit.
    pub(super) records: usize,
    /// Kept, as what is hidden of it changes with the hosts.
    pub(super) transfer: Option<Transfer>,
    pub(super) warnings: Vec<String>,
}

#[derive(Clone, Debug, Default)]
pub struct Node {
    pub rrsets: Vec<Rrset>,
}

#[derive(Clone, Debug)]
pub struct Rrset {
    pub rtype: Rtype,
    pub ttl: u32,
    pub data: Vec<Data>,
    pub signatures: Box<[Signature]>,
}

#[derive(Debug)]
pub enum Found<'a> {
    /// The name's records or its wildcard's. An empty non-terminal has none.
    Node(&'a Node),
    Delegation {
        cut: &'a Name,
        nameservers: &'a Rrset,
    },
    /// A DNAME above the name (RFC 6672).
    Redirection {
        owner: &'a Name,
        dname: &'a Rrset,
    },
    Nothing,
}

static EMPTY: Node = Node { rrsets: Vec::new() };

impl Zones {
    /// What a wildcard host must not capture: apexes, owners of static records, and all that is at
    /// or below a delegation or an inner zone. Only what one would capture is listed, and never a
    /// host's own pattern.
    pub fn reserved(&self) -> Vec<Pattern> {
        self.reserved.clone()
    }

    /// The SOA record, uncompressed, of a negative answer for a name; empty if it is in no zone.
    pub fn negative_soa(&self, name: &Name) -> &[u8] {
        self.holding(name.wire()).map_or(&[], Zone::negative_soa)
    }

    /// The innermost zone around a name in lower-case wire form.
    pub fn holding(&self, name: &[u8]) -> Option<&Zone> {
        suffixes(name).find_map(|suffix| self.by_apex.get(suffix).map(Arc::as_ref))
    }

    /// Whether a name must exist for the sake of those below it (RFC 8020).
    pub fn is_branch(&self, name: &[u8]) -> bool {
        self.branches.contains(name)
    }

    /// Searches a zone for a name that is within it and is not steered.
    pub fn find<'a>(&self, zone: &'a Zone, name: &[u8], rtype: Rtype) -> Found<'a> {
        // DS records are on the parent's side of a cut (RFC 4035 §3.1.4.1).
        let below_cut = suffixes(name).nth(usize::from(rtype == Rtype::DS));
        let delegation = below_cut.and_then(|name| zone.delegation(name));
        // Whichever is higher hides the other.
        let redirection = zone.redirection(delegation.map_or(name, |(cut, _)| cut.wire()));
        if let Some((owner, dname)) = redirection {
            return Found::Redirection { owner, dname };
        }
        if let Some((cut, nameservers)) = delegation {
            return Found::Delegation { cut, nameservers };
        }
        match self.closest_encloser(zone, name) {
            Some((encloser, node)) if encloser.len() == name.len() => Found::Node(node),
            // RFC 4592 §3.3.1: only the closest encloser's wildcard applies.
            Some((encloser, _)) => zone.wildcard(encloser).map_or(Found::Nothing, Found::Node),
            None => Found::Nothing,
        }
    }

    pub fn exists(&self, zone: &Zone, name: &[u8]) -> bool {
        zone.nodes.contains_key(name) || self.is_branch(name) || self.by_apex.contains_key(name)
    }

    /// The longest suffix of a name that exists.
    pub(super) fn closest_encloser<'a, 'n>(
        &self,
        zone: &'a Zone,
        name: &'n [u8],
    ) -> Option<(&'n [u8], &'a Node)> {
        suffixes(name).find_map(|suffix| {
            let branch = || self.is_branch(suffix).then_some(&EMPTY);
            Some((suffix, zone.nodes.get(suffix).or_else(branch)?))
        })
    }

    /// Each name that exists, with its zone, but none that a cut, a DNAME or an inner zone hides.
    pub fn names(&self) -> impl Iterator<Item = (&Zone, &Name)> {
        let owners = self
            .by_apex
            .values()
            .map(Arc::as_ref)
            .flat_map(move |zone| {
                let is_served = move |name: &&Name| {
                    self.holding(name.wire())
                        .is_some_and(|holder| holder.apex == zone.apex)
                };
                zone.nodes
                    .keys()
                    .filter(is_served)
                    .map(move |name| (zone, name))
            });
        let branches = self.branches.iter().filter_map(|name| {
            let zone = self.holding(name.wire())?;
            (!zone.nodes.contains_key(name)).then_some((zone, name))
        });
        (owners.chain(branches)).filter(|(zone, name)| !zone.hides(name))
    }
}

impl Zone {
    pub fn node(&self, name: &[u8]) -> Option<&Node> {
        self.nodes.get(name)
    }

    /// Makes a name within the zone exist, and its ancestors.
    pub fn add_name(&mut self, owner: &Name) -> &mut Node {
        for name in suffixes(owner.wire()).skip(1) {
            if name.len() < self.apex.wire().len() || self.nodes.contains_key(name) {
                break;
            }
            self.nodes.entry(Name::from_wire(name)).or_default();
        }
        self.nodes.entry(owner.clone()).or_default()
    }

    /// Whether a cut or a DNAME stands above a name.
    pub(super) fn hides(&self, name: &Name) -> bool {
        self.redirection(name.wire()).is_some()
            || (self.delegation(name.wire())).is_some_and(|(cut, _)| cut != name)
    }

    /// The records at exactly this name, glue included.
    pub fn rrset(&self, name: &[u8], rtype: Rtype) -> Option<&Rrset> {
        self.nodes.get(name)?.rrset(rtype)
    }

    pub fn negative_soa(&self) -> &[u8] {
        &self.negative_soa
    }

    /// The SOA's data, with the TTL of a negative answer (RFC 2308 §3).
    pub fn soa(&self) -> Option<(u32, &Data)> {
        let rrset = self.rrset(self.apex.wire(), Rtype::SOA)?;
        match rrset.data.first()? {
            data @ Data::Soa(soa) => Some((rrset.ttl.min(soa.minimum().as_secs()), data)),
            _ => None,
        }
    }

    /// Whether any name below an existing one can get more than NXDOMAIN without existing itself.
    pub fn answers_below(&self, name: &[u8]) -> bool {
        let is_cut = name != self.apex.wire() && self.rrset(name, Rtype::NS).is_some();
        is_cut || self.rrset(name, Rtype::DNAME).is_some() || self.wildcard(name).is_some()
    }

    fn wildcard(&self, parent: &[u8]) -> Option<&Node> {
        self.nodes.get(&[b"\x01*", parent].concat()[..])
    }

    /// The highest DNAME above a name.
    fn redirection(&self, name: &[u8]) -> Option<(&Name, &Rrset)> {
        let above = suffixes(name).skip(1);
        self.highest(
            above.take_while(|it| it.len() >= self.apex.wire().len()),
            Rtype::DNAME,
        )
    }

    fn highest<'n>(
        &self,
        upwards: impl Iterator<Item = &'n [u8]>,
        rtype: Rtype,
    ) -> Option<(&Name, &Rrset)> {
        upwards
            .filter_map(|suffix| self.nodes.get_key_value(suffix))
            .filter_map(|(owner, node)| Some((owner, node.rrset(rtype)?)))
            .last()
    }

    /// The highest cut at or above a name.
    pub(super) fn delegation(&self, name: &[u8]) -> Option<(&Name, &Rrset)> {
        let below_apex = suffixes(name).take_while(|it| it.len() > self.apex.wire().len());
        self.highest(below_apex, Rtype::NS)
    }
}

impl Rrset {
    pub fn new(rtype: Rtype, ttl: u32, data: Vec<Data>) -> Self {
        Self {
            rtype,
            ttl,
            data,
            signatures: Box::default(),
        }
    }
}

impl Node {
    pub fn rrset(&self, rtype: Rtype) -> Option<&Rrset> {
        self.rrsets.iter().find(|rrset| rrset.rtype == rtype)
    }
}

/// The name under which a pattern's records stand.
pub fn owner_of(pattern: &Pattern) -> Name {
    match pattern.wildcard {
        true => Name::from_wire(&[b"\x01*", pattern.name.wire()].concat()),
        false => pattern.name.clone(),
    }
}

/// The same name in the type of `domain`.
pub fn wire_name(name: &Name) -> WireName {
    WireName::from_octets(Bytes::copy_from_slice(name.wire())).unwrap_or_else(|_| WireName::root())
}
