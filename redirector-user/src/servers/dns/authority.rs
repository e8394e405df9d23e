//! Answers from the zones' static records (RFC 1034 §4.3.2).

use std::{error::Error, slice};

use domain::base::{
    MessageBuilder, Name as DomainName, StaticCompressor,
    iana::{Rcode, Rtype},
};
use redirector_cdni::base::name::{Name, suffixes};
use redirector_routing::{
    table::Service,
    zone::{Data, Found, Rrset, Zone},
};

use super::{
    outcome::Outcome,
    query::flag,
    reply::{Reply, set_word},
};

/// CNAMEs that one reply follows; the resolver goes on from there.
const MAX_CHAIN: usize = 8;

/// A reply's records, by section.
#[derive(Default)]
struct Sections<'a> {
    answer: Vec<Records<'a>>,
    authority: Vec<Records<'a>>,
    additional: Vec<Records<'a>>,
    is_referral: bool,
    is_nxdomain: bool,
}

struct Records<'a> {
    owner: Name,
    ttl: u32,
    data: &'a [Data],
}

pub fn answer(reply: Reply, out: &mut Vec<u8>) -> Outcome {
    let (zones, query) = (&reply.snapshot.zones, reply.query);
    // DS records are the parent's, where we serve that too.
    let parent = suffixes(query.name())
        .nth(1)
        .filter(|_| query.qtype == Rtype::DS);
    let Some(zone) = parent
        .and_then(|parent| zones.holding(parent))
        .or_else(|| zones.holding(query.name()))
    else {
        return reply.empty(Outcome::Refused, out);
    };
    let mut sections = search(reply, zone);
    let mut written = write(reply, &sections, out);
    // Glue must come whole (RFC 9471 §3.1); other addresses are a courtesy.
    if out.len() > reply.room() && !sections.is_referral && !sections.additional.is_empty() {
        sections.additional.clear();
        written = write(reply, &sections, out);
    }
    if written.is_err() {
        return reply.empty(Outcome::ServFail, out);
    }
    let (rcode, outcome) = if sections.is_nxdomain {
        (Rcode::NXDOMAIN, Outcome::NxDomain)
    } else {
        (Rcode::NOERROR, Outcome::Static)
    };
    let authoritative = if sections.is_referral && sections.answer.is_empty() {
        0
    } else {
        flag::AA
    };
    set_word(out, 0, query.id);
    set_word(
        out,
        2,
        reply.flags(authoritative | u16::from(rcode.to_int())),
    );
    reply.finish(outcome, 0, 0, out)
}

fn search<'a>(reply: Reply<'a>, zone: &'a Zone) -> Sections<'a> {
    let Reply { snapshot, query } = reply;
    let mut sections = Sections::default();
    let mut name = Name::from_wire(query.name());
    loop {
        let node = match snapshot.zones.find(zone, name.wire(), query.qtype) {
            Found::Node(node) => node,
            Found::Nothing => {
                sections.is_nxdomain = true;
                return sections.negative(zone);
            }
            Found::Delegation { cut, nameservers } => {
                sections.is_referral = true;
                sections
                    .authority
                    .push(Records::new(cut.clone(), nameservers));
                return sections.with_addresses(zone, nameservers);
            }
        };
        // RFC 8482 §4.1: ANY gets one set.
        let wanted = if query.qtype == Rtype::ANY {
            node.rrsets.first()
        } else {
            node.rrset(query.qtype)
        };
        if let Some(rrset) = wanted {
            sections.answer.push(Records::new(name, rrset));
            return sections.with_addresses(zone, rrset);
        }
        let Some((alias, [Data::Cname(target)])) = node
            .rrset(Rtype::CNAME)
            .map(|alias| (alias, &alias.data[..]))
        else {
            return sections.negative(zone);
        };
        sections.answer.push(Records::new(name, alias));
        name = Name::from_wire(target.cname().as_slice());
        // A steered target is left to a query of its own, which gets its own scope (RFC 7871 §7.2.1).
        if sections.answer.len() == MAX_CHAIN
            || sections.answer.iter().any(|earlier| earlier.owner == name)
            || snapshot
                .zones
                .holding(name.wire())
                .is_none_or(|holder| holder.apex != zone.apex)
            || snapshot.table.host(name.wire(), Service::Dns).is_some()
        {
            return sections;
        }
    }
}

impl<'a> Sections<'a> {
    fn negative(mut self, zone: &'a Zone) -> Self {
        let soa = zone.soa().map(|(ttl, soa)| Records {
            owner: zone.apex.clone(),
            ttl,
            data: slice::from_ref(soa),
        });
        self.authority.extend(soa);
        self
    }

    /// Adds the addresses that the zone holds for the servers that a set names.
    fn with_addresses(mut self, zone: &'a Zone, rrset: &Rrset) -> Self {
        let servers = rrset.data.iter().filter_map(|data| match data {
            Data::Ns(ns) => Some(ns.nsdname()),
            Data::Mx(mx) => Some(mx.exchange()),
            Data::Srv(srv) => Some(srv.target()),
            _ => None,
        });
        let mut servers: Vec<_> = servers
            .map(|server| Name::from_wire(server.as_slice()))
            .collect();
        servers.sort();
        servers.dedup();
        for server in servers {
            let addresses = [Rtype::A, Rtype::AAAA]
                .into_iter()
                .filter_map(|rtype| zone.rrset(server.wire(), rtype));
            self.additional
                .extend(addresses.map(|rrset| Records::new(server.clone(), rrset)));
        }
        self
    }
}

impl<'a> Records<'a> {
    fn new(owner: Name, rrset: &'a Rrset) -> Self {
        Self {
            owner,
            ttl: rrset.ttl,
            data: &rrset.data,
        }
    }
}

/// Writes the question and the records, with names compressed.
fn write(reply: Reply, sections: &Sections, out: &mut Vec<u8>) -> Result<(), Box<dyn Error>> {
    let query = reply.query;
    let mut question =
        MessageBuilder::from_target(StaticCompressor::new(std::mem::take(out)))?.question();
    let as_sent = DomainName::from_slice(&query.question()[..query.name().len()])?;
    question.push((as_sent, query.qtype, query.qclass))?;
    let mut answer = question.answer();
    each(&sections.answer, |record| answer.push(record))?;
    let mut authority = answer.authority();
    each(&sections.authority, |record| authority.push(record))?;
    let mut additional = authority.additional();
    each(&sections.additional, |record| additional.push(record))?;
    *out = additional.finish().into_target();
    Ok(())
}

fn each<E: Error + 'static>(
    section: &[Records],
    mut push: impl FnMut((&DomainName<[u8]>, u32, &Data)) -> Result<(), E>,
) -> Result<(), Box<dyn Error>> {
    for records in section {
        let owner = DomainName::from_slice(records.owner.wire())?;
        records
            .data
            .iter()
            .try_for_each(|data| push((owner, records.ttl, data)))?;
    }
    Ok(())
}
