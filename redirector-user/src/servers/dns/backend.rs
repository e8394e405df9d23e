//! Forwards what is not steered to another authoritative server.
//!
//! The backend's records come through unchanged, up to the first of a steered name. EDNS is hop by
//! hop (RFC 6891 §6.1.1), so each side gets an OPT record of ours, and a client sees one cookie and one
//! NSID whoever answers.

use std::{io, net::SocketAddr, time::Duration};

use domain::{
    base::{
        ParsedName, ToName,
        iana::{Rcode, Rtype},
        record::ParsedRecord,
    },
    dep::octseq::Parser,
    rdata::Cname,
};
use redirector_cdni::base::name::Name;
use redirector_routing::{config::dns::Dns, table::Service};
use tokio::time::timeout;

use super::{
    message::Opt,
    outcome::Outcome,
    query::{Edns, HEADER, Query, Transport, flag, word},
    reply::{Reply, set_word, write_opt},
};
use crate::{
    live::Live,
    transport::dns::{Exchange, MAX_DATAGRAM, random_id},
};

const TIMEOUT: Duration = Duration::from_secs(2);
/// Where the header counts the answer, authority and additional records.
const SECTIONS: [usize; 3] = [6, 8, 10];
const WARNING: &str = "dns-backend";

/// Writes the backend's reply, or SERVFAIL.
pub async fn forward(live: &Live, query: &Query, out: &mut Vec<u8>) -> Outcome {
    let config = live.current().config.clone();
    let exchanged = match config.dns.backend {
        Some(backend) => timeout(TIMEOUT, exchange(&config.dns, backend, query))
            .await
            .unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into()))
            .inspect(|_| live.reports.clear_warning(WARNING))
            .inspect_err(|cause| {
                let warning = format!("the backend {backend} does not answer ({cause}), so its names get SERVFAIL; check that it runs there");
                live.reports.warn(WARNING, warning);
            })
            .ok(),
        None => None,
    };
    let reply = Reply {
        snapshot: &live.current(),
        query,
    };
    exchanged
        .and_then(|message| relay(reply, &message, out))
        .unwrap_or_else(|| reply.empty(Outcome::ServFail, out))
}

async fn exchange(dns: &Dns, server: SocketAddr, query: &Query) -> io::Result<Vec<u8>> {
    let exchange = Exchange {
        server,
        request: &request(query, random_id()?),
        may_loop: dns.wildcard_covers(server),
    };
    match query.transport {
        Transport::Udp => exchange.by_udp(None).await,
        Transport::Tcp => exchange.by_tcp().await,
    }
}

/// RD stays clear, lest a backend that recurses for this host do so for everyone.
pub fn request(query: &Query, id: [u8; 2]) -> Vec<u8> {
    let flags = (query.flags & flag::CD).to_be_bytes();
    let mut request = [&id[..], &flags, &[0, 1, 0, 0, 0, 0, 0, 0], query.question()].concat();
    if let Some(edns) = query.edns {
        let payload_size = query.limit().min(MAX_DATAGRAM) as u16;
        write_opt(
            &Edns {
                payload_size,
                cookie: None,
                ..edns
            },
            None,
            0,
            0,
            &mut request,
        );
    }
    request
}

/// Turns the backend's reply into ours, unless it is damaged.
pub fn relay(reply: Reply, message: &[u8], out: &mut Vec<u8>) -> Option<Outcome> {
    let query = reply.query;
    let opt = Opt::find(message).ok()?;
    let mut flags = word(message, 2) & !(flag::RD | flag::RA | flag::CD);
    let survey = Survey::of(reply, message)?;
    // The backend does not know the steered names, and NXDOMAIN above one would deny it (RFC 8020).
    if flags & flag::RCODE == u16::from(Rcode::NXDOMAIN.to_int())
        && (survey.is_cut || reply.snapshot.zones.is_branch(survey.last_name.wire()))
    {
        flags &= !flag::RCODE;
    }
    out.clear();
    out.extend_from_slice(message);
    set_word(out, 0, query.id);
    set_word(out, 2, reply.flags(flags));
    out[HEADER..][..query.question().len()].copy_from_slice(query.question());
    let (extended_rcode, scope) = opt.as_ref().map_or((0, 0), |opt| {
        let scope = opt.subnet(message).map_or(0, |(subnet, scope)| {
            scope.saturating_add(subnet.offset()).min(128)
        });
        (opt.extended_rcode, scope)
    });
    if !survey.is_cut && opt.is_some_and(|opt| opt.data.end < message.len()) {
        // Taking it out would move names that later records may point to.
        return (query.edns.is_some() && out.len() <= query.limit()).then_some(Outcome::Forwarded);
    }
    out.truncate(survey.end);
    for (section, count) in SECTIONS.into_iter().zip(survey.counts) {
        set_word(out, section, count);
    }
    Some(reply.finish(Outcome::Forwarded, extended_rcode, scope, out))
}

/// The part of a reply before its OPT record, or before what it says of a steered name.
struct Survey {
    end: usize,
    counts: [u16; 3],
    /// Where the aliases lead. If that is steered, the resolver must ask us for it.
    last_name: Name,
    is_cut: bool,
}

impl Survey {
    fn of(Reply { snapshot, query }: Reply, message: &[u8]) -> Option<Self> {
        let lower = |name: &ParsedName<&[u8]>| Name::from_wire(name.to_vec().as_slice());
        let is_steered = |name: &Name| snapshot.table.host(name.wire(), Service::Dns).is_some();
        let is_authoritative = word(message, 2) & flag::AA != 0;
        let mut survey = Self {
            end: HEADER + query.question().len(),
            counts: [0; 3],
            last_name: Name::from_wire(query.name()),
            is_cut: false,
        };
        let mut parser = Parser::from_ref(message);
        parser.seek(survey.end).ok()?;
        for (section, at) in SECTIONS.into_iter().enumerate() {
            for _ in 0..word(message, at) {
                let record = ParsedRecord::parse(&mut parser).ok()?;
                if record.rtype() == Rtype::OPT || section > 0 && survey.is_cut {
                    return Some(survey);
                }
                // A referral needs its glue, whatever the name.
                let is_data = section == 0 || section == 2 && is_authoritative;
                if is_data && is_steered(&lower(&record.owner())) {
                    survey.is_cut = true;
                    return Some(survey);
                }
                if section == 0
                    && let Ok(Some(alias)) = record.to_record::<Cname<ParsedName<_>>>()
                {
                    survey.last_name = lower(alias.data().cname());
                    survey.is_cut |= is_steered(&survey.last_name);
                }
                survey.counts[section] += 1;
                survey.end = parser.pos();
            }
        }
        Some(survey)
    }
}
