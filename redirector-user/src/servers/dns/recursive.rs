//! Finishes a query for which a dCDN that must be asked was drawn (RFC 7975).

use std::{slice, sync::Arc};

use redirector_cdni::base::{name::Name, prefix::Prefix};
use redirector_routing::table::{Decision, Host, Offer, Service, Target};

use super::{
    outcome::{Outcome, Verdict},
    query::Query,
    reply::{Answer, Reply},
    respond::{self, Response},
    signed,
};
use crate::{
    live::{Live, Snapshot},
    peers::ri::{self, Asker, Question, Request, Resolution, Winner},
};

pub struct Recursion {
    live: Arc<Live>,
    ri: Arc<ri::Client>,
}

/// A query as the table sees it now, which may have changed since the query was read.
struct Case<'a> {
    reply: Reply<'a>,
    host: &'a Host,
    decision: Decision<'a>,
    offers: Vec<&'a Offer>,
    request: Request,
    asker: Asker,
}

impl Recursion {
    pub fn new(live: &Arc<Live>, ri: &Arc<ri::Client>) -> Self {
        Self {
            live: Arc::clone(live),
            ri: Arc::clone(ri),
        }
    }

    /// Writes the reply, within the deadline.
    pub async fn answer(&self, query: &Query, out: &mut Vec<u8>) -> Verdict {
        let snapshot = &self.live.snapshot();
        let Some(case) = Case::new(Reply { snapshot, query }) else {
            return unsteered(snapshot, query, out);
        };
        let resolution = (self.ri.resolve(&case.offers, &case.request, case.asker)).await;
        case.write(resolution, out)
    }

    /// Writes the reply if the cache has all that it needs.
    pub fn recall(&self, query: &Query, out: &mut Vec<u8>) -> Option<Verdict> {
        self.at_once(query, false, out)
    }

    /// Answers with the first offer that is cached or needs no asking, or else the host's default.
    pub fn without_asking(&self, query: &Query, out: &mut Vec<u8>) -> Verdict {
        (self.at_once(query, true, out))
            .unwrap_or_else(|| unsteered(&self.live.current(), query, out))
    }

    fn at_once(&self, query: &Query, may_skip: bool, out: &mut Vec<u8>) -> Option<Verdict> {
        let snapshot = &self.live.current();
        let case = Case::new(Reply { snapshot, query })?;
        let resolution = (self.ri).recall(&case.offers, &case.request, case.asker, may_skip)?;
        Some(case.write(resolution, out))
    }
}

impl<'a> Case<'a> {
    fn new(reply: Reply<'a>) -> Option<Self> {
        let Reply { snapshot, query } = reply;
        let (host, route) = snapshot.table.host(query.name(), Service::Dns)?;
        let decision = snapshot.table.decide(route, query.client());
        let drawn = decision.choice.draw(query.random as u16);
        let mut offers = drawn.map_or(Vec::new(), |it| ri::Client::order(decision.choice, it));
        // A wildcard matches any bytes, and a dCDN can be asked about host names only.
        let name = Name::from_wire(query.name());
        if name.to_string().contains(['\\', '*']) {
            offers.retain(|offer| offer.target != Target::Recursive);
        }
        let subnet = query.edns.and_then(|edns| edns.subnet);
        let asker = Asker {
            source: query.source,
            subnet: subnet.map(|it| Prefix::new(it.address, it.source_length + it.offset())),
        };
        Some(Self {
            reply,
            host,
            decision,
            offers,
            request: Request::own(Question::dns(name, query.qtype.to_int(), false)),
            asker: asker.as_steered(&decision),
        })
    }

    fn write(&self, resolution: Resolution, out: &mut Vec<u8>) -> Verdict {
        let mut answer = Answer {
            targets: self.host.config.dns_default.as_slice(),
            ttl: self.host.config.ttl,
            alias_parent: self.host.alias_parent.as_ref(),
            // A dCDN's scope speaks of the subnet only if it was asked about the subnet.
            scope: match self.decision.by_source {
                true => self.decision.scope,
                false => self.decision.scope.max(resolution.scope),
            },
            dcdn_slot: 0,
        };
        match &resolution.winner {
            Winner::Asked(offer, said) => {
                if let ri::Answer::Dns { targets, ttl } = &**said {
                    let said = Answer {
                        targets: &self.request.question.fitting(targets),
                        ttl: *ttl,
                        alias_parent: None,
                        dcdn_slot: offer.slot,
                        ..answer
                    };
                    return signed::recursive(self.reply, self.host, &said, out);
                }
            }
            Winner::Advertised(offer) => {
                if let Target::Dns(target) = &offer.target {
                    (answer.targets, answer.dcdn_slot) = (slice::from_ref(target), offer.slot);
                }
            }
            Winner::Nobody(_) => {}
        }
        signed::advertised(self.reply, &self.host.pattern, &answer, out)
    }
}

/// A reload has taken the host away.
fn unsteered(snapshot: &Snapshot, query: &Query, out: &mut Vec<u8>) -> Verdict {
    let reply = Reply { snapshot, query };
    match respond::answer(reply, |_| None, out) {
        Response::Done(verdict) => verdict,
        _ => reply.empty(Outcome::ServFail, out).into(),
    }
}
