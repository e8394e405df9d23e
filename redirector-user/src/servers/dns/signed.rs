//! Steered answers in a signed zone.

use std::slice;

use domain::base::iana::Rtype;
use redirector_cdni::base::name::{Name, Pattern};
use redirector_routing::{
    table::{Host, records, signed},
    zone::answer::{ABSENT, Prepared},
};

use super::{
    authority,
    outcome::{Outcome, Verdict},
    reply::{Answer, Reply},
};

/// Replies to what a signed zone settles before any steering.
pub fn intercept(reply: Reply, out: &mut Vec<u8>) -> Option<Outcome> {
    let Reply { snapshot, query } = reply;
    let zone = snapshot.table.signed.holding(query.name())?;
    if u64::from(query.now) >= zone.expires {
        return Some(reply.empty(Outcome::ServFail, out));
    }
    // They stand beside a CNAME (RFC 4035 §2.5).
    matches!(query.qtype, Rtype::RRSIG | Rtype::NSEC).then(|| authority::answer(reply, out))
}

/// Gives a target of the table, for the host or the alias with this pattern.
pub fn advertised(reply: Reply, pattern: &Pattern, answer: &Answer, out: &mut Vec<u8>) -> Verdict {
    let Some((zone, host)) = reply.snapshot.table.signed.host(pattern) else {
        return reply.steered(answer, out);
    };
    let Some((given, signatures)) = answer.targets.first().and_then(|it| host.answer(it)) else {
        return reply.empty(Outcome::ServFail, out).into();
    };
    let targets = slice::from_ref(given);
    if !reply.query.dnssec_ok() {
        return reply.steered(&Answer { targets, ..*answer }, out);
    }
    if !records::answers(given, reply.query.qtype.to_int()) {
        // A signed denial holds for all clients (RFC 7871 §9).
        let answer = Answer {
            scope: 0,
            ..*answer
        };
        return send(reply, &authority::ask(reply, ABSENT), &answer, out);
    }
    let prepared = signed::prepare(zone, pattern, (targets, answer.ttl), signatures);
    send(reply, &prepared, answer, out)
}

/// Gives what a dCDN said when asked.
pub fn recursive(reply: Reply, host: &Host, answer: &Answer, out: &mut Vec<u8>) -> Verdict {
    let Reply { snapshot, query } = reply;
    let Some((zone, _)) = snapshot.table.signed.host(&host.pattern) else {
        return reply.steered(answer, out);
    };
    // The host's NSEC lists CNAME, so no type can be denied (RFC 6840 §4.3).
    if !(answer.targets.iter()).any(|it| records::answers(it, query.qtype.to_int())) {
        let default = Answer {
            targets: host.config.dns_default.as_slice(),
            ttl: host.config.ttl,
            ..*answer
        };
        return advertised(reply, &host.pattern, &default, out);
    }
    if !query.dnssec_ok() {
        return reply.steered(answer, out);
    }
    let (name, records) = (Name::from_wire(query.name()), (answer.targets, answer.ttl));
    let Ok(signatures) = zone.sign_recursive(&name, records, query.now.into()) else {
        return reply.empty(Outcome::ServFail, out).into();
    };
    let prepared = signed::prepare(zone, &Pattern::exact(name), records, &signatures);
    send(reply, &prepared, answer, out)
}

fn send(reply: Reply, prepared: &Prepared, answer: &Answer, out: &mut Vec<u8>) -> Verdict {
    let outcome = reply.prepared(prepared, Outcome::Answered, answer.scope, out);
    reply.verdict(outcome, answer)
}
