//! All that is not steered: static records, negative answers and errors.

use std::{io::Write, net::Shutdown};

use anyhow::Result;
use redirector_lab::{
    dns::{Query, Record, Reply, flag, rcode, read_tcp, rtype, write_tcp},
    wait_until,
};

use crate::site::{Behind::*, *};

fn shown(records: &[Record]) -> Vec<String> {
    records
        .iter()
        .map(|record| format!("{} {}", record.name, record.data))
        .collect()
}

#[test]
fn the_subnet_is_echoed_with_scope_0_and_only_if_sent() -> Result<()> {
    each_way(XdpAndAgent, "", "", |way| {
        for (name, qtype) in [
            ("cdn.example", rtype::SOA),
            ("cdn.example", rtype::NS),
            ("nope.cdn.example", rtype::A),
            ("other.example", rtype::A),
        ] {
            let query = Query::new(name).qtype(qtype).edns(1232);
            assert_eq!(way.ask(&query)?.scope(), None);
            let reply = way.ask(&query.subnet("198.18.1.0/24"))?;
            assert_eq!(
                (reply.subnet(), reply.scope()),
                (Some("198.18.1.0/24".parse()?), Some(0))
            );
        }
        Ok(())
    })
}

#[test]
fn negative_answers_let_qname_minimisation_through() -> Result<()> {
    each_way(XdpAndAgent, "", "", |way| {
        for (name, expected) in [
            ("eu.cdn.example", rcode::NOERROR),
            ("nope.cdn.example", rcode::NXDOMAIN),
            ("x.v.eu.cdn.example", rcode::NXDOMAIN),
        ] {
            let reply = way.ask(&Query::new(name))?;
            assert_eq!(
                (reply.rcode, reply.target(), reply.is_authoritative()),
                (expected, None, true)
            );
            let soa = &reply.authority[0];
            assert_eq!(
                (&*soa.name, soa.rtype, soa.ttl),
                ("cdn.example", rtype::SOA, 300)
            );
        }
        Ok(())
    })
}

#[test]
fn static_records_stand_beside_a_wildcard_host() -> Result<()> {
    let settings = "[[host]]\nname = '*.cdn.example'\ndns-default = 'w.example'\n\
                    [[zone]]\nname = 'in.cdn.example'\nnameservers = ['ns.example']";
    let records = "www CNAME ns\nvideo CNAME v.eu\nloop CNAME loop\n*.any TXT t\nsub NS ns.sub\nns.sub A 192.0.2.9\n";
    each_way(XdpAndAgent, settings, records, |way| {
        let ask =
            |name: &str, qtype| way.ask(&Query::new(&format!("{name}cdn.example")).qtype(qtype));
        assert_eq!(ask("x.y.", rtype::A)?.target(), Some("w.example"));
        assert_eq!(ask("x.www.", rtype::A)?.target(), Some("w.example"));
        assert_eq!(
            shown(&ask("WWW.", rtype::A)?.answers),
            [
                "www.cdn.example ns.cdn.example",
                "ns.cdn.example 192.0.2.53"
            ]
        );
        assert_eq!(
            shown(&ask("video.", rtype::A)?.answers),
            ["video.cdn.example v.eu.cdn.example"]
        );
        assert_eq!(ask("loop.", rtype::A)?.answers.len(), 1);
        assert_eq!(
            shown(&ask("x.y.any.", rtype::TXT)?.answers),
            ["x.y.any.cdn.example \"t\""]
        );
        assert_eq!(
            shown(&ask("", rtype::NS)?.additional),
            ["ns.cdn.example 192.0.2.53"]
        );

        let referral = ask("x.sub.", rtype::A)?;
        assert_eq!(
            (referral.is_authoritative(), referral.target()),
            (false, None)
        );
        assert_eq!(
            shown(&referral.authority),
            ["sub.cdn.example ns.sub.cdn.example"]
        );
        assert_eq!(
            shown(&referral.additional),
            ["ns.sub.cdn.example 192.0.2.9"]
        );

        assert_eq!(ask("in.", rtype::NS)?.target(), Some("ns.example"));
        let inner = ask("x.in.", rtype::A)?;
        assert_eq!(
            (inner.rcode, &*inner.authority[0].name),
            (rcode::NXDOMAIN, "in.cdn.example")
        );
        Ok(())
    })
}

#[test]
fn a_large_set_is_truncated_on_udp_and_whole_on_tcp() -> Result<()> {
    let records: String = (0..200)
        .map(|n| format!("many A 198.51.100.{n}\n"))
        .collect();
    each_way(XdpAndAgent, "", &records, |way| {
        let reply = way.ask(&Query::new("many.cdn.example").edns(4096))?;
        assert_eq!(
            (
                reply.is_truncated(),
                reply.answers.len(),
                reply.edns.is_some()
            ),
            (!way.tcp, if way.tcp { 200 } else { 0 }, true)
        );
        Ok(())
    })
}

#[test]
fn what_is_not_served_gets_its_own_error() -> Result<()> {
    const AXFR: u16 = 252;
    const UPDATE: u16 = 5 << 11;
    each_way(XdpAndAgent, "", "", |way| {
        for (query, expected) in [
            (Query::new("other.example"), rcode::REFUSED),
            (Query::new("."), rcode::REFUSED),
            (steered().class(3), rcode::REFUSED),
            (steered().qtype(AXFR), rcode::REFUSED),
            (Query::new("cdn.example").qtype(AXFR), rcode::REFUSED),
            (steered().flags(UPDATE), rcode::NOTIMP),
            (steered().edns_version(1), rcode::BADVERS),
        ] {
            let reply = way.ask(&query)?;
            assert_eq!(
                (reply.rcode, reply.target(), reply.is_authoritative()),
                (expected, None, false),
                "{query:?}"
            );
        }
        Ok(())
    })
}

#[test]
fn each_datagram_is_counted_once_and_a_reply_gets_no_reply() -> Result<()> {
    let site = Site::start(&[NATIVE])?;
    let (client, wire) = (site.link.client_v4(), steered().to_wire());
    for damaged in [
        &wire[..wire.len() - 1],
        &wire[..15],
        &[&wire[..], &[0]].concat(),
    ] {
        assert_eq!(
            Reply::parse(&client.udp_raw(damaged)?.unwrap())?.rcode,
            rcode::FORMERR
        );
    }
    for unanswerable in [&wire[..11], &steered().flags(flag::QR).to_wire()] {
        assert_eq!(client.clone().timeout(SILENCE).udp_raw(unanswerable)?, None);
    }
    client.tcp(&Query::new("nope.cdn.example"))?;
    client.tcp(&steered())?;

    let expected = [
        ("answered", 1),
        ("formerr", 3),
        ("malformed", 1),
        ("not-query", 1),
        ("nxdomain", 1),
    ];
    wait_until("the counters", || {
        let status = site.router.status().unwrap();
        let counters = status["counters"]["userspace"].as_object().unwrap().iter();
        let mut counted: Vec<_> = counters
            .map(|(label, count)| (&**label, count.as_u64().unwrap()))
            .collect();
        counted.retain(|&(_, count)| count > 0);
        counted.sort();
        counted == expected
    })
}

#[test]
fn pipelined_queries_are_all_answered_also_after_the_client_has_closed_its_half() -> Result<()> {
    let site = Site::start(&[USERSPACE])?;
    let mut stream = site.link.client_v6().tcp_stream()?;
    let mut bytes = Vec::new();
    for id in 0..300 {
        write_tcp(&mut bytes, &steered().id(id).to_wire())?;
    }
    stream.set_nodelay(true)?;
    bytes
        .chunks(37)
        .try_for_each(|piece| stream.write_all(piece))?;
    stream.shutdown(Shutdown::Write)?;
    for id in 0..300 {
        let reply = Reply::parse(&read_tcp(&mut stream)?)?;
        assert_eq!((reply.id, reply.target()), (id, Some(A)));
    }
    Ok(())
}

#[test]
fn the_apex_cannot_be_steered_by_dns() -> Result<()> {
    let site = Site::new(&["[[host]]\nname = 'cdn.example'\ndns-default = 'd.example'"])?;
    for command in ["check", "serve"] {
        let output = site.router.try_run(&[command])?;
        assert_eq!(output.status.code(), Some(1));
        assert!(String::from_utf8(output.stderr)?.contains("cdn.example is a zone's apex"));
    }
    Ok(())
}

/// RFC 8906 §8: dig's options, what it must print, and what it must not.
const RFC_8906: &[(&str, &[&str], &[&str])] = &[
    ("+noedns", &[OK, ANSWER, "flags: qr aa;"], &["EDNS"]),
    ("+noedns -t type1000", &[OK, "flags: qr aa;"], &["EDNS"]),
    ("+noedns +cd", &[OK, ANSWER, "flags: qr aa cd;"], &["EDNS"]),
    ("+noedns +ad", &[OK, ANSWER, "flags: qr aa;"], &["EDNS"]),
    ("+noedns +zflag", &[OK, ANSWER, "flags: qr aa;"], &["MBZ"]),
    ("+noedns +rec", &[OK, ANSWER, "flags: qr aa rd;"], &["EDNS"]),
    (
        "+noedns +opcode=15 +header-only",
        &[
            "opcode: RESERVED15, status: NOTIMP",
            "flags: qr; QUERY: 0, ANSWER: 0, AUTHORITY: 0, ADDITIONAL: 0",
        ],
        &[],
    ),
    ("+noedns +tcp", &[OK, ANSWER, "flags: qr aa;"], &["EDNS"]),
    ("+edns=0", &[OK, ANSWER, PLAIN_OPT], &[]),
    ("+edns=1 +noednsneg", &[BADVERS, NOTHING, PLAIN_OPT], &[]),
    ("+ednsopt=100", &[OK, ANSWER, PLAIN_OPT], &["OPT=100"]),
    ("+ednsflags=0x40", &[OK, ANSWER, PLAIN_OPT], &["MBZ"]),
    (
        "+edns=1 +noednsneg +ednsflags=0x40",
        &[BADVERS, NOTHING, PLAIN_OPT],
        &["MBZ"],
    ),
    (
        "+edns=1 +noednsneg +ednsopt=100",
        &[BADVERS, NOTHING, PLAIN_OPT],
        &["OPT=100"],
    ),
    ("+dnssec +bufsize=512 +ignore -t dnskey", &[OK, DO_OPT], &[]),
    ("+dnssec", &[OK, ANSWER, DO_OPT], &[]),
    (
        "+edns=1 +noednsneg +dnssec",
        &[BADVERS, NOTHING, DO_OPT],
        &[],
    ),
    (
        "+cookie +nsid +expire +subnet=0.0.0.0/0",
        &[
            OK,
            ANSWER,
            "(good)",
            "(\"node\")",
            "CLIENT-SUBNET: 0.0.0.0/0/0",
        ],
        &[],
    ),
];
const OK: &str = "status: NOERROR";
const BADVERS: &str = "status: BADVERS";
const ANSWER: &str = "ANSWER: 1,";
const NOTHING: &str = "flags: qr; QUERY: 1, ANSWER: 0,";
const PLAIN_OPT: &str = "EDNS: version: 0, flags:; udp: 1232";
const DO_OPT: &str = "EDNS: version: 0, flags: do; udp: 1232";

#[test]
fn the_checks_of_rfc_8906_pass_at_the_apex_and_on_a_steered_name() -> Result<()> {
    for mode in [NATIVE, USERSPACE] {
        let site = Site::start(&[mode, "dns.nsid = 'node'", "dns.cookies = {}"])?;
        for (client, name) in site
            .clients()
            .iter()
            .flat_map(|client| [(client, "cdn.example"), (client, HOST)])
        {
            for (options, present, absent) in RFC_8906 {
                let qtype = if options.contains("-t") { "" } else { "-t soa" };
                let printed = client.dig(&format!(
                    "+nocmd +norec +noad +nocookie {options} {qtype} -q {name}"
                ))?;
                let holds = present.iter().all(|text| printed.contains(text))
                    && !absent.iter().any(|text| printed.contains(text));
                assert!(holds, "{options}:\n{printed}");
            }
        }
    }
    Ok(())
}
