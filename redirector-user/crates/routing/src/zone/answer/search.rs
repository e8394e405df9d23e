//! Which records a question gets (RFC 1034 §4.3.2).

use std::{borrow::Cow, slice};

use domain::{
    base::iana::{Rcode, Rtype},
    rdata::Cname,
};
use redirector_cdni::base::name::Name;

use crate::zone::model::{Data, Found, Node, Rrset, Zone, Zones, wire_name};

/// CNAMEs that one reply follows; the resolver goes on from there.
const MAX_CHAIN: usize = 8;
const MAX_NAME: usize = 255;

pub struct Search<'a> {
    pub zones: &'a Zones,
    pub zone: &'a Zone,
    pub is_steered: &'a dyn Fn(&[u8]) -> bool,
}

/// A reply's records, by section.
pub struct Sections<'a> {
    pub rcode: Rcode,
    pub answer: Vec<Records<'a>>,
    pub authority: Vec<Records<'a>>,
    pub additional: Vec<Records<'a>>,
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
}

impl<'a> Search<'a> {
    pub fn run(&self, qname: &[u8], qtype: Rtype) -> Sections<'a> {
        let mut sections = Sections {
            rcode: Rcode::NOERROR,
            answer: Vec::new(),
            authority: Vec::new(),
            additional: Vec::new(),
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
            if sections.answer.len() >= MAX_CHAIN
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
                self.add_soa(sections);
                return None;
            }
            Found::Delegation { cut, nameservers } => {
                sections.is_referral = true;
                sections
                    .authority
                    .push(Records::new(cut.clone(), nameservers));
                self.add_addresses(nameservers, sections);
                return None;
            }
            Found::Redirection { owner, dname } => {
                return substitute(name, owner, dname, sections).filter(|_| qtype != Rtype::CNAME);
            }
        };
        sections.nodes.push(node);
        // RFC 8482 §4.1: ANY gets one set.
        let wanted = match qtype {
            Rtype::ANY => node.rrsets.first(),
            _ => node.rrset(qtype),
        };
        if let Some(rrset) = wanted {
            sections.answer.push(Records::new(name, rrset));
            self.add_addresses(rrset, sections);
            return None;
        }
        let alias = node.rrset(Rtype::CNAME);
        let Some((alias, [Data::Cname(target)])) = alias.map(|it| (it, &it.data[..])) else {
            self.add_soa(sections);
            return None;
        };
        sections.answer.push(Records::new(name, alias));
        Some(Name::from_wire(target.cname().as_slice()))
    }

    fn add_soa(&self, sections: &mut Sections<'a>) {
        sections
            .authority
            .extend(self.zone.soa().map(|(ttl, soa)| Records {
                owner: self.zone.apex.clone(),
                ttl,
                data: slice::from_ref(soa).into(),
            }));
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
                let addresses = addresses.or_else(|| self.by_wildcard(&server, rtype));
                (sections.additional).extend(addresses.map(|it| Records::new(server.clone(), it)));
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
fn substitute<'a>(
    name: Name,
    owner: &Name,
    dname: &'a Rrset,
    sections: &mut Sections<'a>,
) -> Option<Name> {
    let [Data::Dname(target), ..] = &dname.data[..] else {
        return None;
    };
    sections.is_for_one_name |= sections.answer.is_empty();
    let is_known = |it: &Records| it.owner == *owner && it.data == dname.data;
    if !sections.answer.iter().any(is_known) {
        sections.answer.push(Records::new(owner.clone(), dname));
    }
    let kept = &name.wire()[..name.wire().len() - owner.wire().len()];
    let new = [kept, target.dname().as_slice()].concat();
    if new.len() > MAX_NAME {
        sections.rcode = Rcode::YXDOMAIN;
        return None;
    }
    let new = Name::from_wire(&new);
    sections.answer.push(Records {
        owner: name,
        ttl: dname.ttl,
        data: vec![Data::Cname(Cname::new(wire_name(&new)))].into(),
    });
    Some(new)
}

impl<'a> Records<'a> {
    fn new(owner: Name, rrset: &'a Rrset) -> Self {
        Self {
            owner,
            ttl: rrset.ttl,
            data: rrset.data[..].into(),
        }
    }
}
