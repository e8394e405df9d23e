//! From a question to all of its reply that follows it, bar the OPT record.

use domain::base::iana::{Rcode, Rtype};
use redirector_cdni::base::name::suffixes;

use super::{
    compress::{Wire, Writer},
    search::{Search, Sections},
};
use crate::zone::{
    chain::{Chain, Link},
    model::{Zone, Zones},
};

/// No record has this type, so it gets what every type gets that a name lacks.
pub const ABSENT: Rtype = Rtype::from_int(0);

#[derive(Debug)]
pub struct Prepared<'a> {
    pub zone: Option<&'a Zone>,
    pub rcode: Rcode,
    pub is_authoritative: bool,
    /// The length of the suffix of the question that the records may point into.
    pub anchor: usize,
    pub whole: Wire,
    /// Without the addresses that are a courtesy, if there are any. Glue is none (RFC 9471 §3.1).
    pub essential: Option<Wire>,
    /// The name's or its wildcard's own types. ANY gets the first.
    pub own_types: Vec<Rtype>,
    /// Types that may get another reply for the sake of an alias's target or of a zone cut.
    pub further_types: Vec<Rtype>,
    /// Another name below the same closest encloser would get other records.
    pub is_for_one_name: bool,
    pub denial: Option<Denial<'a>>,
}

/// The records must be followed by the NSEC that covers the question, which differs from name to name.
#[derive(Clone, Copy, Debug)]
pub struct Denial<'a> {
    pub chain: &'a Chain,
    /// The length of the question's closest encloser.
    pub encloser: usize,
    /// One that is among the records already, and is not sent twice.
    pub included: Option<&'a Link>,
}

impl<'a> Denial<'a> {
    pub fn link(self, qname: &[u8]) -> Option<&'a Link> {
        let link = self.chain.below(self.encloser, qname);
        (self.included.is_none_or(|it| it.owner != link.owner)).then_some(link)
    }
}

/// Answers for a name in lower-case wire form that is not steered.
pub fn prepare<'a>(
    zones: &'a Zones,
    is_steered: &dyn Fn(&[u8]) -> bool,
    (qname, qtype): (&[u8], Rtype),
    dnssec_ok: bool,
) -> Prepared<'a> {
    // DS records are the parent's, where we serve that too.
    let parent = suffixes(qname).nth(1).filter(|_| qtype == Rtype::DS);
    let Some(zone) = parent
        .and_then(|it| zones.holding(it))
        .or_else(|| zones.holding(qname))
    else {
        return Prepared::error(Rcode::REFUSED);
    };
    let at_apex = (qname == zone.apex.wire()).then_some(Rtype::DS);
    // The steered names of an expired zone are still answered, and validators need its keys for that.
    let keys = at_apex.and(zone.chain.as_ref()).map(|_| Rtype::DNSKEY);
    if zone.expired && keys != Some(qtype) {
        return Prepared {
            further_types: at_apex.into_iter().chain(keys).collect(),
            ..Prepared::error(Rcode::SERVFAIL)
        };
    }
    let search = Search {
        zones,
        zone,
        is_steered,
        chain: zone.chain.as_ref().filter(|_| dnssec_ok),
    };
    let sections = search.run(qname, qtype);
    let anchor = match (&sections.answer[..], &sections.authority[..]) {
        // The cut or the apex, so that one set of bytes serves for all below it.
        ([], [first, ..]) => first.owner.wire(),
        _ => zones
            .closest_encloser(zone, qname)
            .map_or(zone.apex.wire(), |(it, _)| it),
    };
    let mut writer = Writer::new(qname, anchor);
    writer.section(0, &sections.answer);
    writer.section(1, &sections.authority);
    (sections.links.iter()).for_each(|link| writer.wire.add_link(link));
    let is_courtesy = !sections.is_referral && !sections.additional.is_empty();
    let essential = is_courtesy.then(|| writer.wire.clone());
    writer.section(2, &sections.additional);

    let may_meet_cut = sections.is_referral || !sections.answer.is_empty();
    let mut further_types = types_at(&sections, sections.nodes.len().saturating_sub(1).max(1));
    further_types.extend(at_apex.or(may_meet_cut.then_some(Rtype::DS)));
    let denial = search.chain.zip(sections.encloser);
    Prepared {
        zone: Some(zone),
        denial: denial.map(|(chain, encloser)| Denial {
            chain,
            encloser,
            included: sections.links.first().copied(),
        }),
        rcode: sections.rcode,
        is_authoritative: !sections.is_referral || !sections.answer.is_empty(),
        anchor: anchor.len(),
        whole: writer.wire,
        essential,
        own_types: types_at(&sections, 0),
        further_types,
        is_for_one_name: sections.is_for_one_name,
    }
}

fn types_at(sections: &Sections, step: usize) -> Vec<Rtype> {
    let rrsets = sections
        .nodes
        .get(step)
        .into_iter()
        .flat_map(|node| &node.rrsets);
    let types = rrsets.map(|rrset| rrset.rtype);
    types.filter(|&rtype| rtype != Rtype::NSEC).collect()
}

impl<'a> Prepared<'a> {
    /// An answer that is not the zone's own. Its records point at the question, and nowhere else.
    pub fn steered(zone: &'a Zone, whole: Wire, denial: Option<Denial<'a>>) -> Self {
        Self {
            zone: Some(zone),
            is_authoritative: true,
            whole,
            denial,
            ..Self::error(Rcode::NOERROR)
        }
    }

    fn error(rcode: Rcode) -> Self {
        Self {
            zone: None,
            denial: None,
            rcode,
            is_authoritative: false,
            anchor: 0,
            whole: Wire::default(),
            essential: None,
            own_types: Vec::new(),
            further_types: Vec::new(),
            is_for_one_name: false,
        }
    }
}
