//! Which records a question gets (RFC 1034 §4.3.2, RFC 4035 §3.1).

use std::borrow::Cow;

use domain::{
    base::iana::{Rcode, Rtype},
    rdata::Cname,
};
use redirector_cdni::base::name::Name;

use crate::zone::{
    chain::{Chain, Link},
    model::{Data, Found, Node, Rrset, Zone, Zones, wire_name},
    signature::Signature,
};

/// CNAMEs that one reply follows; the resolver goes on from there.
const MAX_CHAIN: usize = 8;
const MAX_NAME: usize = 255;

pub struct Search<'a, 's> {
    pub zones: &'a Zones,
    pub zone: &'a Zone,
    pub is_steered: &'s dyn Fn(&[u8]) -> bool,
    /// Present if the reply is to be signed.
    pub chain: Option<&'a Chain>,
}

/// A reply's records, by section.
pub struct Sections<'a> {
    pub rcode: Rcode,
    pub answer: Vec<Records<'a>>,
    pub authority: Vec<Records<'a>>,
    pub additional: Vec<Records<'a>>,
    /// They follow the other records of the authority section.
    pub links: Vec<&'a Link>,
    /// If the question's name must be shown not to exist, the length of its closest encloser.
    pub encloser: Option<usize>,
    pub is_referral: bool,
    /// The nodes that the search met, from the first.
    pub nodes: Vec<&'a Node>,
    /// Another name below the same closest encloser would get other records.
    pub is_for_one_name: bool,
}

pub struct Records<'a> {
    pub owner: Name,
    pub ttl: u32,
    pub data: Cow<'a, [Data]>,
    pub signatures: &'a [Signature],
}

impl<'a> Search<'a, '_> {
    pub fn run(&self, qname: &[u8], qtype: Rtype) -> Sections<'a> {
        let mut sections = Sections {
            rcode: Rcode::NOERROR,
            answer: Vec::new(),
            authority: Vec::new(),
            additional: Vec::new(),
            links: Vec::new(),
            encloser: None,
            is_referral: false,
            nodes: Vec::new(),
            is_for_one_name: false,
        };
        let mut name = Name::from_wire(qname);
        while let Some(target) = self.step(name, qtype, &mut sections) {
            let is_alias_of =
                |it: &Records| it.owner == target && matches!(it.data[..], [Data::Cname(_)]);
            let holder = self.zones.holding(target.wire());
            // A steered target is left to a query of its own, which gets its own scope (RFC 7871 §7.2.1).
            // The proof for a wildcard must end the reply.
            if sections.answer.len() >= MAX_CHAIN
                || sections.encloser.is_some()
                || sections.answer.iter().any(is_alias_of)
                || holder.is_none_or(|holder| holder.apex != self.zone.apex)
                || (self.is_steered)(target.wire())
            {
                break;
            }
            name = target;
        }
        // A chain that comes back to its wildcard ends sooner for the name that it leads to.
        if let [first, later @ ..] = &sections.nodes[..] {
            sections.is_for_one_name |= later.iter().any(|node| std::ptr::eq(*node, *first));
        }
        sections
    }

    /// Adds what one name gives. If that is an alias to follow, gives its target.
    fn step(&self, name: Name, qtype: Rtype, sections: &mut Sections<'a>) -> Option<Name> {
        let node = match self.zones.find(self.zone, name.wire(), qtype) {
            Found::Node(node) => node,
            Found::Nothing => {
                sections.rcode = Rcode::NXDOMAIN;
                let wildcard = self.deny_existence(&name, sections);
                self.deny_type(wildcard.as_ref().unwrap_or(&name), sections);
                return None;
            }
            Found::Delegation { cut, nameservers } => {
                sections.is_referral = true;
                sections
                    .authority
                    .push(Records::new(cut.clone(), nameservers));
                if let Some(chain) = self.chain {
                    match self.zone.rrset(cut.wire(), Rtype::DS) {
                        Some(ds) => sections.authority.push(self.records(cut.clone(), ds)),
                        None => sections.add_link(chain.at(cut.wire())),
                    }
                }
                self.add_addresses(nameservers, sections);
                return None;
            }
            Found::Redirection { owner, dname } => {
                let new = substitute(name, self.records(owner.clone(), dname), sections);
                return new.filter(|_| qtype != Rtype::CNAME);
            }
        };
        sections.nodes.push(node);
        let wildcard = self.deny_existence(&name, sections);
        if qtype == Rtype::RRSIG && node.rrset(Rtype::NSEC).is_some() {
            sections.answer.extend(node.rrsets.iter().map(|it| Records {
                data: Cow::Borrowed(&[]),
                signatures: &it.signatures,
                ..Records::new(name.clone(), it)
            }));
            return None;
        }
        // RFC 8482 §4.1: ANY gets one set.
        let wanted = match qtype {
            Rtype::ANY => node.rrsets.first().filter(|it| it.rtype != Rtype::NSEC),
            _ => node.rrset(qtype),
        };
        if let Some(rrset) = wanted {
            sections.answer.push(self.records(name, rrset));
            if sections.encloser.is_none() {
                self.add_addresses(rrset, sections);
            }
            return None;
        }
        let alias = node.rrset(Rtype::CNAME);
        let Some((alias, [Data::Cname(target)])) = alias.map(|it| (it, &it.data[..])) else {
            self.deny_type(wildcard.as_ref().unwrap_or(&name), sections);
            return None;
        };
        sections.answer.push(self.records(name, alias));
        Some(Name::from_wire(target.cname().as_slice()))
    }

    fn records(&self, owner: Name, rrset: &'a Rrset) -> Records<'a> {
        Records {
            signatures: self.chain.map_or(&[], |_| &rrset.signatures),
            ..Records::new(owner, rrset)
        }
    }

    /// In a signed reply, shows that a name does not exist, if so, and gives the wildcard for it.
    fn deny_existence(&self, name: &Name, sections: &mut Sections<'a>) -> Option<Name> {
        let chain = self.chain?;
        let (encloser, _) = self.zones.closest_encloser(self.zone, name.wire())?;
        if encloser == name.wire() {
            return None;
        }
        match sections.answer.is_empty() {
            true => sections.encloser = Some(encloser.len()),
            false => sections.add_link(chain.at(name.wire())),
        }
        Some(Name::from_wire(&[b"\x01*", encloser].concat()))
    }

    /// Adds the SOA, and in a signed reply the NSEC that is at or covers the name.
    fn deny_type(&self, name: &Name, sections: &mut Sections<'a>) {
        let apex = &self.zone.apex;
        if let Some(((ttl, _), soa)) = self
            .zone
            .soa()
            .zip(self.zone.rrset(apex.wire(), Rtype::SOA))
        {
            let soa = self.records(apex.clone(), soa);
            sections.authority.push(Records { ttl, ..soa });
        }
        if let Some(chain) = self.chain {
            sections.add_link(chain.at(name.wire()));
        }
    }

    /// Adds the addresses that the zone holds for the servers that a set names.
    fn add_addresses(&self, rrset: &Rrset, sections: &mut Sections<'a>) {
        let servers = rrset.data.iter().filter_map(|data| match data {
            Data::Ns(ns) => Some(ns.nsdname()),
            Data::Mx(mx) => Some(mx.exchange()),
            Data::Srv(srv) => Some(srv.target()),
            _ => None,
        });
        let mut servers: Vec<_> = servers.map(|it| Name::from_wire(it.as_slice())).collect();
        servers.sort();
        servers.dedup();
        for server in servers {
            for rtype in [Rtype::A, Rtype::AAAA] {
                let addresses = self.zone.rrset(server.wire(), rtype);
                // A signature must not push glue out, and a signed wildcard would need its proof.
                let is_signed = self.chain.is_some() && !sections.is_referral;
                sections.additional.extend(match is_signed {
                    true => addresses.map(|it| self.records(server.clone(), it)),
                    false => (addresses.or_else(|| self.by_wildcard(&server, rtype)))
                        .map(|it| Records::new(server.clone(), it)),
                });
            }
        }
    }

    fn by_wildcard(&self, name: &Name, rtype: Rtype) -> Option<&'a Rrset> {
        let holder = self.zones.holding(name.wire())?;
        if holder.apex != self.zone.apex || (self.is_steered)(name.wire()) {
            return None;
        }
        match self.zones.find(self.zone, name.wire(), rtype) {
            Found::Node(node) => node.rrset(rtype),
            _ => None,
        }
    }
}

/// Adds a DNAME and the CNAME that it stands for (RFC 6672 §3.2), and gives the new name.
fn substitute<'a>(name: Name, dname: Records<'a>, sections: &mut Sections<'a>) -> Option<Name> {
    let Cow::Borrowed([Data::Dname(target), ..]) = dname.data else {
        return None;
    };
    sections.is_for_one_name |= sections.answer.is_empty();
    let kept = &name.wire()[..name.wire().len() - dname.owner.wire().len()];
    let ttl = dname.ttl;
    let is_known = |it: &Records| it.owner == dname.owner && it.data == dname.data;
    if !sections.answer.iter().any(is_known) {
        sections.answer.push(dname);
    }
    let new = [kept, target.dname().as_slice()].concat();
    if new.len() > MAX_NAME {
        sections.rcode = Rcode::YXDOMAIN;
        return None;
    }
    let new = Name::from_wire(&new);
    sections.answer.push(Records {
        owner: name,
        ttl,
        signatures: &[],
        data: vec![Data::Cname(Cname::new(wire_name(&new)))].into(),
    });
    Some(new)
}

impl<'a> Sections<'a> {
    fn add_link(&mut self, link: &'a Link) {
        if self.links.iter().all(|it| it.owner != link.owner) {
            self.links.push(link);
        }
    }
}

impl<'a> Records<'a> {
    fn new(owner: Name, rrset: &'a Rrset) -> Self {
        Self {
            owner,
            ttl: rrset.ttl,
            data: rrset.data[..].into(),
            signatures: &[],
        }
    }
}
