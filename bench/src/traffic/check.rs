//! Checks a sampled reply against the query that it answers and the model.

use std::collections::BTreeSet;
use std::net::IpAddr;

use anyhow::{Context, Result, ensure};
use redirector_lab::Table;
use redirector_lab::dns::{Reply, rcode, rtype};
use redirector_lab::frame::Datagram;

use super::load::{Kind, Shape};
use crate::policy::{Expected, Policy};
use crate::workload::Workload;
use crate::zone::{self, APEX};

/// What is checked in a contender's replies.
#[derive(Clone, Copy)]
pub struct Scrutiny {
    /// False for the reflector, which sends the query back.
    pub answers: bool,
    /// Other servers define the scope otherwise.
    pub scope: bool,
    /// On veth, a reply from a socket has no finished checksum.
    pub checksums: bool,
}

pub fn check(
    frame: &[u8],
    shapes: &[Shape],
    workload: &Workload,
    scrutiny: Scrutiny,
) -> Result<()> {
    let datagram = match scrutiny.checksums {
        true => Datagram::parse_checked(frame)?,
        false => Datagram::parse(frame).context("not a UDP datagram")?,
    };
    let reply = Reply::parse(&datagram.payload)?;
    check_reply(
        &reply,
        datagram.destination.ip(),
        shapes,
        workload,
        scrutiny,
    )
    .with_context(|| format!("wrong reply to {}: {reply:?}", datagram.destination))
}

pub fn check_reply(
    reply: &Reply,
    resolver: IpAddr,
    shapes: &[Shape],
    workload: &Workload,
    scrutiny: Scrutiny,
) -> Result<()> {
    let shape = shapes
        .get(usize::from(reply.id))
        .context("no query had this id")?;
    let (name, qtype) = reply.question.as_ref().context("no question")?;
    let varied = match shape.kind.varies_label() {
        false => 0,
        true => size_of::<zone::Label>(),
    };
    ensure!(
        name.get(varied..) == shape.name.get(varied..) && *qtype == shape.qtype,
        "another question"
    );
    let subnet = reply.subnet();
    ensure!(
        subnet.map(|subnet| subnet.prefix_len()) == shape.subnet_length,
        "another subnet"
    );
    if !scrutiny.answers {
        return Ok(());
    }
    let unsigned = (workload.is_signed && shape.dnssec_ok)
        .then(|| without_dnssec(reply))
        .transpose()?;
    let reply = unsigned.as_ref().unwrap_or(reply);
    if shape.kind != Kind::Steered {
        return check_static(reply, &name.to_ascii_lowercase(), shape, workload.is_signed);
    }

    let client = subnet.map_or(resolver, |subnet| subnet.addr());
    let Expected {
        targets,
        scope: widest,
    } = workload.expected(&shape.name, client);
    ensure!(
        reply.rcode == rcode::NOERROR && reply.is_authoritative(),
        "no authoritative answer"
    );
    let is_right = |record: &redirector_lab::dns::Record| {
        record.rtype == rtype::CNAME
            && record.name.eq_ignore_ascii_case(&shape.name)
            && targets.contains(&record.data)
    };
    ensure!(
        matches!(&reply.answers[..], [only] if is_right(only)),
        "{client} goes to one of {targets:?}"
    );
    if let Some(scope) = reply.scope().filter(|_| scrutiny.scope) {
        // A gap in the table may also end at a private block, which the model does not know.
        let in_gap = targets == [Table::DEFAULT_TARGET];
        // Hosts that share a set of prefixes may get a narrower scope than they would alone.
        let may_narrow = in_gap || !matches!(workload.policy, Policy::Plain);
        ensure!(
            scope == widest || may_narrow && scope > widest,
            "{client} has scope {widest}"
        );
    }
    Ok(())
}

/// Fails unless each RRset has an RRSIG, and a denial has NSEC. The tests validate ours.
fn without_dnssec(reply: &Reply) -> Result<Reply> {
    let mut plain = reply.clone();
    for section in [&mut plain.answers, &mut plain.authority] {
        let signatures: Vec<_> = section
            .extract_if(.., |it| it.rtype == rtype::RRSIG)
            .collect();
        let mut owners = signatures.iter().map(|it| &it.name);
        let sets: BTreeSet<_> = section.iter().map(|it| (&it.name, it.rtype)).collect();
        let is_signed = signatures.len() == sets.len()
            && owners.all(|owner| section.iter().any(|it| it.name == *owner));
        ensure!(is_signed, "not one signature for each RRset");
    }
    let proofs = plain
        .authority
        .extract_if(.., |it| it.rtype == rtype::NSEC)
        .count();
    ensure!(proofs > 0 || !reply.answers.is_empty(), "no proof");
    Ok(plain)
}

fn check_static(reply: &Reply, name: &str, shape: &Shape, is_signed: bool) -> Result<()> {
    ensure!(reply.is_authoritative(), "no authoritative answer");
    let (code, has_data) = match shape.kind {
        Kind::Missing => (rcode::NXDOMAIN, false),
        Kind::Present => (rcode::NOERROR, shape.qtype == rtype::A),
        _ => (rcode::NOERROR, shape.qtype != rtype::DNSKEY || is_signed),
    };
    let (section, owner, wanted) = match has_data {
        true => (&reply.answers, name, shape.qtype),
        false => (&reply.authority, APEX, rtype::SOA),
    };
    // A zone may have a KSK and a ZSK.
    let most = if wanted == rtype::DNSKEY { 2 } else { 1 };
    let is_right = (1..=most).contains(&section.len())
        && (section.iter()).all(|it| it.name == owner && it.rtype == wanted)
        && has_data != reply.answers.is_empty();
    ensure!(
        reply.rcode == code && is_right,
        "not code {code} with one record of type {wanted}"
    );
    if has_data && shape.kind == Kind::Present {
        let address = zone::address_of(name).map(|address| address.to_string());
        ensure!(
            reply.target() == address.as_deref(),
            "the address is {address:?}"
        );
    }
    Ok(())
}
