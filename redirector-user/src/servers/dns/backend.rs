//! Forwards what is not steered to another authoritative server.
//!
//! The backend's records come through unchanged. EDNS is hop by hop (RFC 6891 §6.1.1), so each side
//! gets an OPT record of ours, and a client sees one cookie and one NSID whoever answers.

use std::{io, net::SocketAddr, time::Duration};

use domain::base::iana::Rcode;
use redirector_routing::config::dns::Dns;
use tokio::time::timeout;

use super::{
    message::Opt,
    outcome::Outcome,
    query::{Edns, HEADER, Query, Transport, flag, word},
    reply::{ADDITIONAL, Reply, set_word, write_opt},
};
use crate::{
    live::Live,
    transport::dns::{Exchange, MAX_DATAGRAM, random_id},
};

const TIMEOUT: Duration = Duration::from_secs(2);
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
    // The backend does not know the steered names, and NXDOMAIN above one would deny it (RFC 8020).
    if flags & flag::RCODE == u16::from(Rcode::NXDOMAIN.to_int())
        && word(message, 6) == 0
        && reply.snapshot.zones.is_branch(query.name())
    {
        flags &= !flag::RCODE;
    }
    out.clear();
    out.extend_from_slice(message);
    set_word(out, 0, query.id);
    set_word(out, 2, reply.flags(flags));
    out[HEADER..][..query.question().len()].copy_from_slice(query.question());
    let Some(opt) = opt else {
        return Some(reply.finish(Outcome::Forwarded, 0, 0, out));
    };
    if opt.data.end < message.len() {
        // Taking it out would move names that later records may point to.
        if query.edns.is_some() && out.len() <= query.limit() {
            return Some(Outcome::Forwarded);
        }
        return None;
    }
    out.truncate(opt.start);
    set_word(out, ADDITIONAL, word(message, ADDITIONAL).checked_sub(1)?);
    let scope = opt.subnet(message).map_or(0, |(subnet, scope)| {
        scope.saturating_add(subnet.offset()).min(128)
    });
    Some(reply.finish(Outcome::Forwarded, opt.extended_rcode, scope, out))
}
