//! Answers from the zones' static records.

use domain::base::iana::Rtype;
use redirector_routing::zone::answer::{Prepared, prepare};

use super::{outcome::Outcome, reply::Reply};

pub fn answer(reply: Reply, out: &mut Vec<u8>) -> Outcome {
    reply.prepared(&ask(reply, reply.query.qtype), Outcome::Static, 0, out)
}

/// What the zones have of a type for the query's name.
pub fn ask(Reply { snapshot, query }: Reply<'_>, qtype: Rtype) -> Prepared<'_> {
    let (table, question) = (&snapshot.table, (query.name(), qtype));
    let zones = table.signed.served(&snapshot.zones);
    prepare(
        zones,
        &|name| table.is_steered(name),
        question,
        query.dnssec_ok(),
    )
}
