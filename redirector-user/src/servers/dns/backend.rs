//! Forwards what is not steered to another authoritative server.
//!
//! The backend's records come through unchanged. EDNS is hop by hop (RFC 6891 §6.1.1), so each side
//! gets an OPT record of ours, and a client sees one cookie and one NSID whoever answers.

use std::{
    io,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    time::Duration,
};

use domain::base::iana::Rcode;
use redirector_routing::config::dns::Dns;
use ring::rand::SystemRandom;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpStream, UdpSocket},
    time::timeout,
};

use super::{
    message::Opt,
    outcome::Outcome,
    query::{Edns, HEADER, Query, Transport, flag, word},
    reply::{ADDITIONAL, Reply, set_word, write_opt},
};
use crate::live::Live;

const TIMEOUT: Duration = Duration::from_secs(2);
/// Room for a backend that overlooks the size that it was given.
const MAX_DATAGRAM: usize = 4096;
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

/// Each exchange has a socket of its own, and so a random port (RFC 5452 §9.2).
async fn exchange(dns: &Dns, backend: SocketAddr, query: &Query) -> io::Result<Vec<u8>> {
    let id = ring::rand::generate(&SystemRandom::new())
        .map_err(|_| io::Error::other("no random numbers"))?;
    let request = request(query, id.expose());
    let refuse_loop = |local: SocketAddr| {
        if local.ip() == backend.ip() && dns.wildcard_covers(backend) {
            return Err(io::Error::other("it is this router itself"));
        }
        Ok(())
    };
    if query.transport == Transport::Tcp {
        let mut stream = TcpStream::connect(backend).await?;
        refuse_loop(stream.local_addr()?)?;
        stream
            .write_all(&[&(request.len() as u16).to_be_bytes(), &request[..]].concat())
            .await?;
        let mut message = vec![0; stream.read_u16().await?.into()];
        stream.read_exact(&mut message).await?;
        if !answers(&message, &request, query) {
            return Err(io::Error::other("its reply is to another query"));
        }
        return Ok(message);
    }
    let socket = match backend {
        SocketAddr::V4(_) => UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0)).await?,
        SocketAddr::V6(_) => UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0)).await?,
    };
    socket.connect(backend).await?;
    refuse_loop(socket.local_addr()?)?;
    socket.send(&request).await?;
    let mut buffer = vec![0; MAX_DATAGRAM];
    loop {
        let length = socket.recv(&mut buffer).await?;
        if answers(&buffer[..length], &request, query) {
            buffer.truncate(length);
            return Ok(buffer);
        }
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

pub fn answers(message: &[u8], request: &[u8], query: &Query) -> bool {
    let (name, type_and_class) = query.question().split_at(query.name().len());
    let question = message.get(HEADER..HEADER + query.question().len());
    word(message, 0) == word(request, 0)
        && word(message, 2) & (flag::QR | flag::OPCODE) == flag::QR
        && word(message, 4) == 1
        && question.is_some_and(|it| {
            it[..name.len()].eq_ignore_ascii_case(name) && it.ends_with(type_and_class)
        })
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
