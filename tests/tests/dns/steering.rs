//! Steered names: targets, scopes and the form of replies.

use anyhow::Result;
use redirector_lab::{
    Link,
    dns::{Client, Query, flag, option, rcode, rtype},
    fci,
};

use crate::site::{Behind::*, *};

#[test]
fn the_scope_is_the_widest_prefix_with_one_answer() -> Result<()> {
    each_way(XdpAlone, "", "", |way| {
        for (subnet, target, scope) in [
            ("198.19.0.0/24", DEFAULT, 16),
            ("198.18.1.0/24", A, 17),
            ("198.18.192.0/24", A, 21),
            ("198.18.200.0/24", B, 24),
            ("198.18.1.7/32", A, 17),
            ("198.18.192.0/20", A, 21),
            ("2001:db8:b::/56", DEFAULT, 48),
            ("2001:db8:a:a00::/56", A, 56),
            ("2001:db8:a:8000::1/128", A, 49),
            ("2001:db8:a:b00::/56", B, 56),
            ("::ffff:198.18.200.0/120", B, 120),
        ] {
            let reply = way.ask(&Query::new(HOST).subnet(subnet))?;
            assert_eq!(
                (reply.target(), reply.scope(), reply.subnet()),
                (Some(target), Some(scope), Some(subnet.parse()?))
            );
        }
        Ok(())
    })
}

#[test]
fn without_a_usable_subnet_the_source_steers() -> Result<()> {
    each_way(XdpAlone, "", "", |way| {
        let way = way.at("198.18.1.9", "2001:db8:a::9")?;
        for (subnet, scope) in [
            ("0.0.0.0/0", 0),
            ("::/0", 0),
            ("127.0.0.1/32", 8),
            ("10.1.2.0/24", 8),
            ("fd00::/56", 7),
        ] {
            let reply = way.ask(&Query::new(HOST).subnet(subnet))?;
            assert_eq!(
                (reply.target(), reply.scope(), reply.subnet()),
                (Some(A), Some(scope), Some(subnet.parse()?))
            );
        }
        let plain = way.ask(&Query::new(HOST))?;
        assert_eq!((plain.target(), &plain.edns), (Some(A), &None));
        let with_edns = way.ask(&Query::new(HOST).edns(1232))?;
        assert_eq!((with_edns.target(), with_edns.scope()), (Some(A), None));
        Ok(())
    })
}

#[test]
fn a_malformed_subnet_gets_formerr_with_opt() -> Result<()> {
    each_way(XdpAndAgent, "", "", |way| {
        let malformed: [&[u8]; 7] = [
            &[0, 1, 24, 0, 198, 18, 1, 0],
            &[0, 1, 24, 0, 198, 18],
            &[0, 1, 23, 0, 198, 18, 1],
            &[0, 1, 33, 0, 198, 18, 1, 0, 0],
            &[0, 3, 8, 0, 198],
            &[0, 1, 24, 24, 198, 18, 1],
            &[0, 1, 0],
        ];
        let queries = malformed.map(|value| Query::new(HOST).option(option::SUBNET, value));
        for query in queries
            .into_iter()
            .chain([steered().subnet("198.18.2.0/24")])
        {
            let reply = way.ask(&query)?;
            assert_eq!(
                (reply.rcode, reply.target(), reply.edns.is_some()),
                (rcode::FORMERR, None, true),
                "{query:?}"
            );
        }
        Ok(())
    })
}

#[test]
fn mixed_case_is_steered_and_echoed() -> Result<()> {
    each_way(XdpAlone, "", "", |way| {
        let query = Query::new("V.eU.CdN.example").subnet("198.18.200.0/24");
        let reply = way.ask(&query)?;
        assert_eq!(reply.target(), Some(B));
        assert_eq!(reply.wire[12..34], query.to_wire()[12..34]);
        Ok(())
    })
}

#[test]
fn every_type_gets_the_cname_alone() -> Result<()> {
    use rtype::*;
    each_way(XdpAlone, "", "", |way| {
        for qtype in [AAAA, HTTPS, SVCB, CAA, TXT, CNAME, ANY, NS, SOA, 1000] {
            let reply = way.ask(&steered().qtype(qtype))?;
            assert_eq!(
                (reply.target(), reply.scope()),
                (Some(crate::site::A), Some(17))
            );
            assert_eq!(
                (
                    reply.answers.len(),
                    reply.answers[0].rtype,
                    reply.authority.len()
                ),
                (1, CNAME, 0)
            );
        }
        Ok(())
    })
}

#[test]
fn an_address_among_names_answers_its_own_type_and_leads_others_to_an_alias() -> Result<()> {
    let host = "[[host]]\nname = 'ip.cdn.example'\ndns-default = '192.0.2.80'";
    each_way(XdpAlone, host, "", |way| {
        let ask = |qtype| {
            way.ask(
                &Query::new("ip.cdn.example")
                    .qtype(qtype)
                    .subnet("198.19.0.0/24"),
            )
        };
        assert_eq!(ask(rtype::A)?.target(), Some("192.0.2.80"));
        assert_eq!(ask(rtype::ANY)?.target(), Some("192.0.2.80"));
        let other = ask(rtype::AAAA)?;
        let alias = "target-192-0-2-80.cdn.example";
        assert_eq!((other.target(), other.scope()), (Some(alias), Some(16)));
        assert_eq!((other.answers.len(), other.authority.len()), (1, 0));

        // No negative answer depends on the client.
        let ask = |qtype| way.ask(&Query::new(alias).qtype(qtype).subnet("198.18.1.0/24"));
        assert_eq!(ask(rtype::A)?.target(), Some("192.0.2.80"));
        let other = ask(rtype::AAAA)?;
        assert_eq!(
            (other.rcode, other.target(), other.scope()),
            (rcode::NOERROR, None, Some(0))
        );
        assert_eq!(
            (other.authority[0].rtype, other.authority[0].ttl),
            (rtype::SOA, 300)
        );
        Ok(())
    })
}

#[test]
fn every_way_gives_the_same_bytes() -> Result<()> {
    let queries = [
        Query::new(HOST).flags(flag::RD | flag::CD | flag::AD | flag::Z),
        steered()
            .dnssec_ok()
            .option(100, [1, 2, 3])
            .option(option::NSID, []),
        Query::new(HOST)
            .cookie([1; 8])
            .subnet("2001:db8:a::/47")
            .edns_flags(0x40)
            .edns(100),
    ];
    let mut first = None;
    each_way(XdpAlone, "dns.nsid = 'node 1'", "", |way| {
        let replies: Vec<_> = queries
            .iter()
            .map(|query| way.ask(query))
            .collect::<Result<_>>()?;
        assert_eq!(replies[0].flags, flag::QR | flag::AA | flag::RD | flag::CD);
        assert_eq!(replies[1].option(option::NSID), Some(&b"node 1"[..]));
        assert_eq!(replies[2].cookie(), None);
        assert_eq!(*first.get_or_insert(replies.clone()), replies);
        Ok(())
    })
}

#[test]
fn the_longest_name_and_target_come_whole_with_edns_and_truncated_without() -> Result<()> {
    let (name, target) = (
        name_of_length(255, "cdn.example"),
        name_of_length(255, "example"),
    );
    let host = format!("[[host]]\nname = '{name}'\ndns-default = '{target}'");
    // A socket's buffer on veth, unlike a NIC's, may not grow by this much. Then the agent answers.
    each_way(XdpAndAgent, &host, "", |way| {
        assert_eq!(
            way.ask(&Query::new(&name).edns(1232))?.target(),
            Some(&*target)
        );
        Ok(())
    })?;
    each_way(XdpAlone, &host, "", |way| {
        let whole = way.ask(&Query::new(&name).option(option::PADDING, [0; 100]))?;
        assert_eq!(
            (whole.is_truncated(), whole.target()),
            (false, Some(&*target))
        );
        let plain = way.ask(&Query::new(&name))?;
        assert_eq!(
            (plain.is_truncated(), plain.answers.len()),
            (!way.tcp, usize::from(way.tcp))
        );
        let small = way.ask(&Query::new(&name).edns(512).subnet("198.19.0.0/24"))?;
        assert_eq!((small.is_truncated(), small.scope()), (!way.tcp, Some(16)));
        Ok(())
    })
}

#[test]
fn a_name_outlives_its_last_target() -> Result<()> {
    for mode in [NATIVE, USERSPACE] {
        let site = Site::start(&[mode])?;
        site.router
            .write("a.json", fci::advertisement([fci::withdrawal()]))?;
        site.router.reload()?;
        for client in site.clients() {
            for reply in [client.udp(&steered())?, client.tcp(&steered())?] {
                assert_eq!((reply.target(), reply.scope()), (Some(DEFAULT), Some(0)));
            }
        }
        assert_eq!(
            site.count("xdp", "answered")?,
            if mode == NATIVE { 2 } else { 0 }
        );
    }
    Ok(())
}

/// The clients' sockets are connected, so they take no reply from another address.
#[test]
fn a_wildcard_listener_replies_from_the_address_queried() -> Result<()> {
    for (mode, listeners) in [NATIVE, USERSPACE]
        .into_iter()
        .flat_map(|mode| [(mode, &["0.0.0.0:53", "[::]:53"][..]), (mode, &["[::]:53"])])
    {
        let mut site = Site::new(&[])?;
        site.link.server.ip("address add 192.0.2.54/24 dev eth0")?;
        site.link
            .server
            .ip("address add 2001:db8::54/64 dev eth0 nodad")?;
        site.router.dns = listeners
            .iter()
            .map(|it| it.parse())
            .collect::<Result<_, _>>()?;
        site.configure(&[mode])?;
        site.router.start()?;
        for server in [
            "192.0.2.53:53",
            "192.0.2.54:53",
            "[2001:db8::53]:53",
            "[2001:db8::54]:53",
        ] {
            let client =
                Client::new(server.parse::<std::net::SocketAddr>()?).inside(&site.link.client);
            expect_steering(&client)?;
            assert_eq!(
                client.udp(&Query::new("ns.cdn.example"))?.target(),
                Some("192.0.2.53")
            );
        }
        assert_eq!(
            site.count("xdp", "answered")?,
            if mode == NATIVE { 4 } else { 0 }
        );

        let client = site.link.client_at("198.18.200.9")?;
        assert_eq!(client.udp(&Query::new(HOST))?.target(), Some(B));
        assert_eq!(client.tcp(&Query::new(HOST))?.target(), Some(B));
    }
    Ok(())
}

#[test]
fn an_address_may_be_assigned_after_the_start() -> Result<()> {
    let mut site = Site::new(&[])?;
    site.router.dns = vec!["203.0.113.53:53".parse()?];
    site.configure(&[USERSPACE])?;
    site.router.start()?;
    site.router
        .wait_for_log("no interface has the address 203.0.113.53")?;
    site.link.server.ip("address add 203.0.113.53 dev lo")?;
    site.link
        .client
        .ip(&format!("route add 203.0.113.53 via {}", Link::SERVER_V4))?;
    let client = Client::new(site.router.dns[0]).inside(&site.link.client);
    assert_eq!(client.tcp(&steered())?.target(), Some(A));
    expect_steering(&client)
}
