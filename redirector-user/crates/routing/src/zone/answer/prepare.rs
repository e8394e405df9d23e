//! From a question to all of its reply that follows it, bar the OPT record.

use domain::base::iana::{Rcode, Rtype};
use redirector_cdni::base::name::suffixes;

use super::{
    compress::{Wire, Writer},
    search::{Search, Sections},
};
use crate::zone::model::Zones;

#[derive(Debug)]
pub struct Prepared {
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
}

/// Answers for a name in lower-case wire form that is not steered.
pub fn prepare(
    zones: &Zones,
    is_steered: &dyn Fn(&[u8]) -> bool,
    qname: &[u8],
    qtype: Rtype,
) -> Prepared {
    // DS records are the parent's, where we serve that too.
    let parent = suffixes(qname).nth(1).filter(|_| qtype == Rtype::DS);
    let Some(zone) = parent
        .and_then(|it| zones.holding(it))
        .or_else(|| zones.holding(qname))
    else {
        return Prepared::error(Rcode::REFUSED);
    };
    let at_apex = (qname == zone.apex.wire()).then_some(Rtype::DS);
    if zone.expired {
        return Prepared {
            further_types: at_apex.into_iter().collect(),
            ..Prepared::error(Rcode::SERVFAIL)
        };
    }
    let search = Search {
        zones,
        zone,
        is_steered,
    };
    let sections = search.run(qname, qtype);
    let anchor = match (&sections.answer[..], &sections.authority[..]) {
        // The cut or the apex, so that one set of bytes serves for all below it.
        ([], [only]) => only.owner.wire(),
        _ => zones
            .closest_encloser(zone, qname)
            .map_or(zone.apex.wire(), |(it, _)| it),
    };
    let mut writer = Writer::new(qname, anchor);
    writer.section(0, &sections.answer);
    writer.section(1, &sections.authority);
    let is_courtesy = !sections.is_referral && !sections.additional.is_empty();
    let essential = is_courtesy.then(|| writer.wire.clone());
    writer.section(2, &sections.additional);

    let may_meet_cut = sections.is_referral || !sections.answer.is_empty();
    let mut further_types = types_at(&sections, sections.nodes.len().saturating_sub(1).max(1));
    further_types.extend(at_apex.or(may_meet_cut.then_some(Rtype::DS)));
    Prepared {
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
    rrsets.map(|rrset| rrset.rtype).collect()
}

impl Prepared {
    fn error(rcode: Rcode) -> Self {
        Self {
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
