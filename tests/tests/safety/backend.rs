//! `dns.backend`: the router in front of a running zone.

use std::{net::UdpSocket, thread};

use anyhow::Result;
use redirector_lab::{
    Link, PATIENCE,
    dns::{Query, Reply, flag, option, rcode, read_tcp, rtype, write_tcp},
};

use crate::{knot, site::*};

const BACKEND: &str = "dns.backend = '192.0.2.53:5353'";

#[test]
fn knots_records_come_through_unchanged() -> Result<()> {
    let site = Site::start(&[NATIVE, BACKEND, "dns.cookies = {}", "dns.nsid = 'front'"])?;
    let many: String = (0..200)
        .map(|n| format!("many A 198.51.100.{n}\n"))
        .collect();
    let _knot = knot::start(
        &site,
        &format!("@ MX 1 knot\nwww CNAME knot\nsub NS ns.sub\nns.sub A 192.0.2.9\n{many}"),
    )?;
    for (ours, theirs) in site.clients().iter().zip(knot::clients(&site)) {
        for (name, qtype) in [
            ("", rtype::SOA),
            ("", rtype::MX),
            ("WwW.", rtype::A),
            ("x.sub.", rtype::A),
            ("nope.", rtype::A),
            ("many.", rtype::A),
        ] {
            let plain = Query::new(&format!("{name}cdn.example"))
                .qtype(qtype)
                .flags(flag::RD);
            for query in [plain.clone(), plain.edns(1232)] {
                assert_eq!(ours.udp(&query)?, theirs.udp(&query)?);
                assert_eq!(ours.tcp(&query)?, theirs.tcp(&query)?);
            }
        }
        // Knot would answer this cookie with BADCOOKIE.
        let query = Query::new("knot.cdn.example")
            .cookie([1; 8])
            .option(option::NSID, [])
            .subnet("198.18.1.0/24");
        let reply = ours.udp(&query)?;
        assert_eq!(
            (reply.target(), reply.scope()),
            (Some("192.0.2.53"), Some(0))
        );
        assert_eq!(
            (reply.cookie().map(<[u8]>::len), reply.option(option::NSID)),
            (Some(24), Some(&b"front"[..]))
        );

        assert_eq!(
            theirs.udp(&Query::new("eu.cdn.example"))?.rcode,
            rcode::NXDOMAIN
        );
        assert_eq!(
            ours.udp(&Query::new("eu.cdn.example"))?.rcode,
            rcode::NOERROR
        );
        // Knot allows transfers to the router's address.
        assert_eq!(
            ours.tcp(&Query::new("cdn.example").qtype(252))?.rcode,
            rcode::REFUSED
        );
    }
    site.expect_xdp()
}

#[test]
fn the_backends_aliases_end_at_a_steered_name() -> Result<()> {
    let aliases = "www CNAME web\nweb CNAME V.eu\nup CNAME eu\ngone CNAME nope\n@ MX 1 v.eu\n";
    for old in ["", "v.eu A 203.0.113.1", "v.eu CNAME knot"] {
        let site = Site::start(&[USERSPACE, BACKEND])?;
        let _knot = knot::start(&site, &format!("{aliases}{old}\n"))?;
        let (client, www) = (site.link.client_v4(), Query::new("www.cdn.example"));
        for query in [www.clone(), www.qtype(rtype::AAAA).subnet("198.18.1.0/24")] {
            for reply in [client.udp(&query)?, client.tcp(&query)?] {
                let chain: Vec<_> = reply.answers.iter().map(|it| &it.data).collect();
                assert_eq!(chain, ["web.cdn.example", HOST], "{old}");
                assert_eq!((reply.rcode, reply.authority.len()), (rcode::NOERROR, 0));
            }
        }
        let ask = |name, qtype| client.udp(&Query::new(name).qtype(qtype));
        assert_eq!(ask("up.cdn.example", rtype::A)?.rcode, rcode::NOERROR);
        assert_eq!(ask("gone.cdn.example", rtype::A)?.rcode, rcode::NXDOMAIN);
        let mail = ask("cdn.example", rtype::MX)?;
        assert_eq!((mail.answers.len(), mail.additional.len()), (1, 0));
    }
    Ok(())
}

fn mock_backend(site: &Site) -> Result<UdpSocket> {
    let socket = site
        .link
        .server
        .enter(|| Ok(UdpSocket::bind((Link::SERVER_V4, knot::PORT))?))?;
    socket.set_read_timeout(Some(PATIENCE))?;
    Ok(socket)
}

#[test]
fn only_the_reply_to_the_query_is_relayed_and_recursion_is_never_asked_for() -> Result<()> {
    let site = Site::start(&[USERSPACE, BACKEND])?;
    let (backend, client) = (mock_backend(&site)?, site.link.client_v4());
    let asking = thread::spawn(move || client.udp(&Query::new("www.cdn.example").flags(flag::RD)));
    let mut buffer = [0; 512];
    let (length, router) = backend.recv_from(&mut buffer)?;
    assert_eq!(Reply::parse(&buffer[..length])?.flags, 0);
    // With a wrong ID, QR bit, name or type, the rcode is REFUSED.
    for (at, change, rcode) in [
        (0, 1, 5),
        (2, 0x80, 5),
        (13, 1, 5),
        (length - 3, 1, 5),
        (0, 0, 3),
    ] {
        let mut reply = buffer[..length].to_vec();
        (reply[2], reply[3]) = (0x84, rcode);
        reply[at] ^= change;
        backend.send_to(&reply, router)?;
    }
    assert_eq!(asking.join().unwrap()?.rcode, rcode::NXDOMAIN);
    Ok(())
}

#[test]
fn a_dead_or_silent_backend_gives_servfail_and_holds_up_no_steered_name() -> Result<()> {
    let site = Site::start(&[USERSPACE, BACKEND])?;
    let (client, forwarded) = (site.link.client_v4(), Query::new("www.cdn.example"));
    assert_eq!(client.udp(&forwarded)?.rcode, rcode::SERVFAIL);
    site.router
        .wait_for_log("the backend 192.0.2.53:5353 does not answer")?;

    let _silent = mock_backend(&site)?;
    let _silent_on_tcp = site
        .link
        .server
        .enter(|| Ok(std::net::TcpListener::bind((Link::SERVER_V4, knot::PORT))?))?;
    let mut stream = client.tcp_stream()?;
    write_tcp(&mut stream, &forwarded.to_wire())?;
    write_tcp(&mut stream, &steered().to_wire())?;
    assert_eq!(Reply::parse(&read_tcp(&mut stream)?)?.target(), Some(A));

    let flooding = client.udp_socket()?;
    for _ in 0..50 {
        (0..100).try_for_each(|_| flooding.send(&forwarded.to_wire()).map(drop))?;
        expect_steering(&client)?;
        let descriptors =
            std::fs::read_dir(format!("/proc/{}/fd", site.router.process()?.id()))?.count();
        assert!(
            descriptors < 1024 + 100 + 2 * thread::available_parallelism()?.get(),
            "{descriptors}"
        );
    }
    assert_eq!(
        Reply::parse(&read_tcp(&mut stream)?)?.rcode,
        rcode::SERVFAIL
    );
    Ok(())
}

#[test]
fn a_wildcard_listener_does_not_forward_to_itself() -> Result<()> {
    let mut site = Site::new(&[])?;
    site.router.dns = vec!["0.0.0.0:53".parse()?];
    site.configure(&["dns.backend = '192.0.2.53:53'"])?;
    site.router.start()?;
    assert_eq!(
        site.link
            .client_v4()
            .udp(&Query::new("www.cdn.example"))?
            .rcode,
        rcode::SERVFAIL
    );
    site.router.wait_for_log("it is this router itself")
}
