//! Answers from the zones' static records.

use domain::base::iana::Rcode;
use redirector_routing::zone::answer::prepare;

use super::{
    outcome::Outcome,
    query::flag,
    reply::{ANSWER, Reply, set_word},
};

pub fn answer(reply: Reply, out: &mut Vec<u8>) -> Outcome {
    let Reply { snapshot, query } = reply;
    let is_steered = |name: &[u8]| snapshot.table.is_steered(name);
    let prepared = prepare(&snapshot.zones, &is_steered, query.name(), query.qtype);
    let authoritative = if prepared.is_authoritative {
        flag::AA
    } else {
        0
    };
    reply.start(authoritative | u16::from(prepared.rcode.to_int()), out);

    let is_too_long = out.len() + prepared.whole.bytes.len() > reply.room();
    let essential = prepared.essential.as_ref().filter(|_| is_too_long);
    let wire = essential.unwrap_or(&prepared.whole);
    wire.append(query.name().len() - prepared.anchor, out);
    for (section, count) in wire.counts.into_iter().enumerate() {
        set_word(out, ANSWER + 2 * section, count);
    }
    let outcome = match prepared.rcode {
        Rcode::NXDOMAIN => Outcome::NxDomain,
        Rcode::REFUSED => Outcome::Refused,
        Rcode::SERVFAIL => Outcome::ServFail,
        _ => Outcome::Static,
    };
    reply.finish(outcome, 0, 0, out)
}
