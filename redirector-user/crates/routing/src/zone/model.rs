//! Zones in memory, and the search through them (RFC 1034 §4.3.2).

use bytes::Bytes;
use domain::{base::iana::Rtype, rdata::ZoneRecordData};
use foldhash::{HashMap, HashSet};
use redirector_cdni::base::name::{Name, Pattern, suffixes};

pub type WireName = domain::base::Name<Bytes>;
pub type Data = ZoneRecordData<Bytes, WireName>;

#[derive(Debug, Default)]
pub struct Zones {
    pub(super) by_apex: HashMap<Name, Zone>,
    /// Names that exist because there are steered names or a zone below them.
    pub(super) branches: HashSet<Name>,
    pub(super) reserved: Vec<Pattern>,
}

#[derive(Debug)]
pub struct Zone {
    pub apex: Name,
    /// The owners of records, and the empty non-terminals above them.
    pub(super) nodes: HashMap<Name, Node>,
    pub(super) negative_soa: Vec<u8>,
}

#[derive(Debug, Default)]
pub struct Node {
    pub rrsets: Vec<Rrset>,
}

#[derive(Debug)]
pub struct Rrset {
    pub rtype: Rtype,
    pub ttl: u32,
    pub data: Vec<Data>,
}

#[derive(Debug)]
pub enum Found<'a> {
    /// The name's records or its wildcard's. An empty non-terminal has none.
    Node(&'a Node),
    Delegation {
        cut: &'a Name,
        nameservers: &'a Rrset,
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
        suffixes(name).find_map(|suffix| self.by_apex.get(suffix))
    }

    /// Whether a name must exist for the sake of those below it (RFC 8020).
    pub fn is_branch(&self, name: &[u8]) -> bool {
        self.branches.contains(name)
    }

    /// Searches a zone for a name that is within it and is not steered.
    pub fn find<'a>(&self, zone: &'a Zone, name: &[u8], rtype: Rtype) -> Found<'a> {
        // DS records are on the parent's side of a cut (RFC 4035 §3.1.4.1).
        let below_cut = suffixes(name).nth(usize::from(rtype == Rtype::DS));
        if let Some((cut, nameservers)) = below_cut.and_then(|name| zone.delegation(name)) {
            return Found::Delegation { cut, nameservers };
        }
        let existing = |name| {
            zone.nodes
                .get(name)
                .or_else(|| self.is_branch(name).then_some(&EMPTY))
        };
        if let Some(node) = existing(name) {
            return Found::Node(node);
        }
        // RFC 4592 §3.3.1: only the closest encloser's wildcard applies.
        suffixes(name)
            .skip(1)
            .find(|encloser| existing(encloser).is_some())
            .and_then(|encloser| zone.nodes.get(&[b"\x01*", encloser].concat()[..]))
            .map_or(Found::Nothing, Found::Node)
    }
}

impl Zone {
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

    /// The highest cut at or above a name.
    pub(super) fn delegation(&self, name: &[u8]) -> Option<(&Name, &Rrset)> {
        suffixes(name)
            .take_while(|suffix| suffix.len() > self.apex.wire().len())
            .filter_map(|suffix| self.nodes.get_key_value(suffix))
            .filter_map(|(cut, node)| Some((cut, node.rrset(Rtype::NS)?)))
            .last()
    }
}

impl Node {
    pub fn rrset(&self, rtype: Rtype) -> Option<&Rrset> {
        self.rrsets.iter().find(|rrset| rrset.rtype == rtype)
    }
}

/// The same name in the type of `domain`.
pub fn wire_name(name: &Name) -> WireName {
    WireName::from_octets(Bytes::copy_from_slice(name.wire())).unwrap_or_else(|_| WireName::root())
}
