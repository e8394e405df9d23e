//! Every kind of reply, from XDP alone, before `delv` and Unbound.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use redirector_lab::{
    Link, Router,
    dns::{Client, Record, Reply, flag, rcode, rtype},
};

use crate::{random, site::*};

const TYPES: [u16; 5] = [rtype::A, rtype::AAAA, rtype::TXT, rtype::MX, rtype::DS];
/// `delv` takes a process for each question, so it gets this many of each kind.
const FOR_DELV: usize = 4;

/// `REDIRECTOR_SEED` picks other zones.
#[test]
fn validators_accept_every_reply_of_random_zones() -> Result<()> {
    let first = std::env::var("REDIRECTOR_SEED").map_or(Ok(1), |it| it.parse())?;
    let mut kinds = BTreeMap::new();
    for seed in first..first + 2 {
        check_zone(seed, &mut kinds).with_context(|| format!("seed {seed}"))?;
    }
    assert_eq!(kinds.len(), 9, "{kinds:?}");
    Ok(())
}

fn check_zone(seed: u64, all_kinds: &mut BTreeMap<&str, usize>) -> Result<()> {
    let mut rng = Rng::with_seed(seed);
    let (content, names) = random::zone(&mut rng);
    let site = Site::start(&content, &[])?;
    site.router.pause()?;
    let server = site.link.client_v4();
    let pairs = names
        .iter()
        .flat_map(|name| TYPES.map(|qtype| (name.as_str(), qtype)));
    let mut questions: Vec<_> = pairs.collect();

    for settings in [PLAIN, AGGRESSIVE, SUBNET] {
        let unbound = site.unbound(settings, None)?;
        // What a cache denies depends on what it has seen before.
        rng.shuffle(&mut questions);
        for &(name, qtype) in &questions {
            let subnet = (settings == SUBNET).then(|| SUBNETS[rng.usize(..3)]);
            let reply = validated(&unbound.client, name, qtype, subnet)?;
            let (found, expected) = (outcome(&reply), follow(&server, name, qtype, subnet)?);
            // From its cache of NSECs, Unbound 1.17 gives NODATA for a name that sorts before the `*`
            // that matches it, whoever signed the zone.
            let is_from_nsecs = settings != PLAIN || qtype == rtype::DS;
            let is_denied = is_from_nsecs && name.starts_with('!') && found == (0, Vec::new());
            ensure!(
                found == expected || is_denied,
                "{name} {qtype} {subnet:?}: {found:?}, not {expected:?}, by {settings}: {reply:?}"
            );
        }
    }

    let mut kinds = BTreeMap::new();
    for &(name, qtype) in &questions {
        let kind = kind(&server.udp(&query(name, qtype, None).dnssec_ok())?, name);
        *all_kinds.entry(kind).or_default() += 1;
        let count = kinds.entry(kind).and_modify(|it| *it += 1).or_insert(1);
        if *count <= FOR_DELV {
            site.delv(name, qtype)?;
        }
    }
    Ok(())
}

/// A response code, and each answer's owner, type and data.
type Outcome = (u16, Vec<(String, u16, String)>);

fn outcome(reply: &Reply) -> Outcome {
    let record = |it: &Record| (it.name.clone(), it.rtype, it.data.to_lowercase());
    (reply.rcode, reply.answers.iter().map(record).collect())
}

/// What a resolver with no cache and no DNSSEC would find.
fn follow(server: &Client, name: &str, qtype: u16, subnet: Option<&str>) -> Result<Outcome> {
    let (code, mut records) = outcome(&server.udp(&query(name, qtype, subnet))?);
    let Some((_, rtype::CNAME, target)) = records.first().cloned() else {
        return Ok((code, records));
    };
    let (code, rest) = follow(server, &target, qtype, subnet)?;
    records.splice(1.., rest);
    Ok((code, records))
}

fn kind(reply: &Reply, name: &str) -> &'static str {
    let proofs: Vec<_> = reply
        .authority
        .iter()
        .filter(|it| it.rtype == rtype::NSEC)
        .collect();
    let is_wildcard = |it: &&Record| it.name.starts_with('*');
    let is_above = |it: &&Record| it.data.contains(&format!(".{name}. "));
    let cnames = reply.answers.iter().filter(|it| it.rtype == rtype::CNAME);
    match reply.target() {
        Some(target) if target.starts_with("target-") => "alias",
        Some(_) if cnames.count() > 1 => "chain",
        Some("default.dcdn.example" | "any.dcdn.example") if !proofs.is_empty() => "wildcard CNAME",
        Some(_) if !proofs.is_empty() => "other answer with a proof",
        Some(_) => "answer",
        None if reply.rcode == rcode::NXDOMAIN => "NXDOMAIN",
        None if proofs.iter().any(|it| it.name == name) => "NODATA",
        None if proofs.iter().any(is_above) || !proofs.iter().any(is_wildcard) => {
            "empty non-terminal"
        }
        None => "wildcard NODATA",
    }
}

#[test]
fn each_algorithm_and_a_split_key_sign_what_validators_accept() -> Result<()> {
    for keys in [
        &["-a 15 -f KSK"][..],
        &["-a 8 -b 2048 -f KSK", "-a 8 -b 2048"],
        &["-a 13 -f KSK", "-a 13", "-a 15 -f KSK"],
    ] {
        let site = Site::start(&Content::default(), keys)?;
        site.router.pause()?;
        let unbound = site.unbound(&format!("{SUBNET}\nharden-algo-downgrade: yes"), None)?;
        expect_usual_replies(&unbound.client, 0).with_context(|| format!("{keys:?}"))?;
        for qtype in [
            rtype::SOA,
            rtype::NS,
            rtype::DNSKEY,
            rtype::CDS,
            rtype::CDNSKEY,
        ] {
            let reply = validated(&unbound.client, ZONE, qtype, None)?;
            ensure!(reply.target().is_some(), "{reply:?}");
        }
        for name in [HOST, "x.w.cdn.example", "missing.cdn.example"] {
            site.delv(name, rtype::A)?;
        }
    }
    Ok(())
}

#[test]
fn a_delegation_is_secure_with_a_ds_and_provably_insecure_without() -> Result<()> {
    // One of each is below a wildcard host.
    let children = ["signed", "plain", "signed.w", "plain.deep.w"].map(|it| format!("{it}.{ZONE}"));
    let mut content = Content::default();
    let mut site = Site::new(&content, &[])?;
    let mut below = Router::at(&site.link.client, &[Link::CLIENT_V4.into()])?;
    let is_signed = |child: &str| child.starts_with("signed");
    let mut config = "dns.listen = $DNS\n".to_owned();
    for child in &children {
        let dnssec = if is_signed(child) {
            "dnssec.keys = 'keys'"
        } else {
            ""
        };
        config += &format!(
            "[[zone]]\nname = '{child}'\nnameservers = ['ns.{child}']\nfile = 'zone'\n{dnssec}
             [[host]]\nname = 'www.{child}'\ndns-default = '192.0.2.99'\n"
        );
    }
    below.write("zone", format!("ns 60 A {}", Link::CLIENT_V4))?;
    below.configure(&config)?;
    for child in &children {
        content.records += &format!(
            "{child}. NS ns.{child}.\nns.{child}. A {}\n",
            Link::CLIENT_V4
        );
        if is_signed(child) {
            below.run(&["dnssec", "keygen", child])?;
            content.records += &ds(&below, child)?;
        }
    }
    below.start()?;
    content.write(&site.router, XDP)?;
    site.router.start()?;
    site.router.pause()?;

    for settings in [PLAIN, AGGRESSIVE, SUBNET] {
        let unbound = site.unbound(settings, None)?;
        for child in &children {
            let query = query(&format!("www.{child}"), rtype::A, None);
            let reply = unbound.client.udp(&query.flags(flag::RD | flag::AD))?;
            let found = (reply.target(), reply.flags & flag::AD != 0);
            assert_eq!(found, (Some("192.0.2.99"), is_signed(child)), "{reply:?}");
            let reply = validated(&unbound.client, child, rtype::DS, None)?;
            assert_eq!(reply.target().is_some(), is_signed(child));
        }
        validated(&unbound.client, "other.deep.w.cdn.example", rtype::A, None)?;
    }
    children
        .iter()
        .try_for_each(|child| site.delv(child, rtype::DS))
}

#[test]
fn what_only_the_agent_answers_is_valid_too() -> Result<()> {
    let mut content = Content::default();
    content.records += "old DNAME w\n";
    let site = Site::start(&content, &[])?;
    let unbound = site.unbound(&format!("{SUBNET}\ntcp-upstream: yes"), None)?;
    expect_usual_replies(&unbound.client, 0)?;
    assert_eq!(site.router.counter("xdp", "answered")?, 0);
    for (name, qtype) in [
        ("x.old.cdn.example", rtype::A),
        (HOST, rtype::NSEC),
        (ZONE, rtype::NSEC),
    ] {
        let reply = validated(&unbound.client, name, qtype, None)?;
        ensure!(reply.target().is_some(), "{reply:?}");
        site.delv(name, qtype)?;
    }
    Ok(())
}

#[test]
fn the_validators_do_refuse_a_zone_whose_ds_is_of_another_key() -> Result<()> {
    let mut site = Site::new(&Content::default(), &[])?;
    site.delegate(&ds(&site.router, PARENT)?.replace(PARENT, ZONE))?;
    site.router.start()?;
    assert!(site.delv(HOST, rtype::A).is_err());
    let unbound = site.unbound(PLAIN, None)?;
    let reply = unbound
        .client
        .udp(&query(HOST, rtype::A, None).flags(flag::RD))?;
    assert_eq!(reply.rcode, rcode::SERVFAIL);
    Ok(())
}
