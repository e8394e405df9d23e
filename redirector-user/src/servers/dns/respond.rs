//! Decides what a query gets. This is a pure function of the snapshot and the request.

use std::slice;

use domain::base::iana::{Class, Rtype};
use redirector_cdni::base::{
    endpoint::Host,
    name::{Name, Pattern},
};
use redirector_common::{
    image::access,
    rate_limit::{Admission, RateLimit},
};
use redirector_routing::table::{Choice, Offer, Service, Target};

use super::{
    authority,
    outcome::{Outcome, Verdict},
    query::{HEADER, Query, Request, ServerCookie, Transport, flag},
    reply::{Answer, Reply},
    signed,
};
use crate::live::Snapshot;

#[derive(Debug)]
pub enum Response {
    /// The reply is written, unless the outcome is a drop.
    Done(Verdict),
    /// The backend must be asked.
    Forward(Box<Query>),
    /// The dCDN that was drawn must be asked.
    Recursive(Box<Query>),
}

/// Writes the reply to a request over what `out` held, as if the source were within its rate limit.
pub fn respond(snapshot: &Snapshot, request: &Request, out: &mut Vec<u8>) -> Response {
    respond_limited(snapshot, request, |_, _| Admission::Admitted, out)
}

/// Like [`respond`]. If the reply counts against a rate limit, `admit` charges it to the source.
pub fn respond_limited(
    snapshot: &Snapshot,
    request: &Request,
    admit: impl FnOnce(&RateLimit, u128) -> Admission,
    out: &mut Vec<u8>,
) -> Response {
    let done = |outcome: Outcome| Response::Done(outcome.into());
    out.clear();
    let mut query = Query::new(request);
    let class = snapshot.table.access(query.source);
    if class == access::DENIED {
        return done(Outcome::Denied);
    }
    if request.message.len() < HEADER {
        return done(Outcome::Malformed);
    }
    if query.flags & flag::QR != 0 {
        return done(Outcome::NotQuery);
    }
    let read = query.read(request, snapshot.cookie_secrets.as_ref());
    let reply = Reply {
        snapshot,
        query: &query,
    };
    let server_cookie = query
        .edns
        .map_or(ServerCookie::Absent, |edns| edns.server_cookie);

    if let Some(limit) = &snapshot.rate_limit
        && query.transport == Transport::Udp
        && class != access::EXEMPT
        && server_cookie != ServerCookie::Valid
        && let refusal @ (Admission::Slipped | Admission::OverLimit) = admit(limit, query.source)
    {
        return done(
            if refusal == Admission::Slipped || limit.slips(query.random) {
                reply.empty(Outcome::Slipped, out)
            } else {
                Outcome::RateLimited
            },
        );
    }

    let without_records = match read {
        Err(Outcome::BadVers) => Outcome::BadVers,
        _ if query.flags & flag::OPCODE != 0 => Outcome::NotImp,
        Err(fault) => fault,
        // RFC 7873 §5.4: a query without a question may fetch a cookie.
        Ok(()) if query.name().is_empty() => match query.edns.and_then(|edns| edns.cookie) {
            None => Outcome::FormErr,
            Some(_) if server_cookie == ServerCookie::Invalid => Outcome::BadCookie,
            Some(_) => Outcome::Static,
        },
        // Never forwarded either: the backend would take the transfer for one by this host.
        Ok(()) if matches!(query.qtype, Rtype::AXFR | Rtype::IXFR) => Outcome::Refused,
        Ok(()) => {
            return answer(reply, |choice| choice.draw(query.random as u16), out);
        }
    };
    done(reply.empty(without_records, out))
}

/// Answers a well-formed question. For a steered name, `pick` selects the offer or the default.
pub(super) fn answer(
    reply: Reply,
    pick: impl FnOnce(Choice) -> Option<&Offer>,
    out: &mut Vec<u8>,
) -> Response {
    let Reply { snapshot, query } = reply;
    let host = snapshot.table.host(query.name(), Service::Dns);
    let alias = snapshot.table.aliases.address_of(query.name());
    if host.is_none() && alias.is_none() && snapshot.config.dns.backend.is_some() {
        return Response::Forward(Box::new(query.clone()));
    }
    if query.qclass != Class::IN {
        return Response::Done(reply.empty(Outcome::Refused, out).into());
    }
    if let Some(outcome) = signed::intercept(reply, out) {
        return Response::Done(outcome.into());
    }
    if let Some(alias) = alias {
        let answer = Answer {
            targets: &[Host::Address(alias.address)],
            ttl: alias.ttl,
            alias_parent: None,
            scope: 0,
            dcdn_slot: alias.slot,
        };
        let pattern = Pattern::exact(Name::from_wire(query.name()));
        return Response::Done(signed::advertised(reply, &pattern, &answer, out));
    }
    let Some((host, route)) = host else {
        return Response::Done(authority::answer(reply, out).into());
    };
    let decision = snapshot.table.decide(route, query.client());
    let (targets, dcdn_slot) = match pick(decision.choice) {
        Some(Offer {
            target: Target::Recursive,
            ..
        }) => return Response::Recursive(Box::new(query.clone())),
        Some(Offer {
            target: Target::Dns(target),
            slot,
            ..
        }) => (slice::from_ref(target), *slot),
        _ => (host.config.dns_default.as_slice(), 0),
    };
    let answer = Answer {
        targets,
        ttl: host.config.ttl,
        alias_parent: host.alias_parent.as_ref(),
        scope: decision.scope,
        dcdn_slot,
    };
    Response::Done(signed::advertised(reply, &host.pattern, &answer, out))
}
