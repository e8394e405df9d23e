//! Cached answers in XDP.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use redirector_lab::dns::{Client, Query, rtype};
use redirector_lab::peers::http::{Reply, Server};
use redirector_lab::{Link, Router, wait_for};
use serde_json::json;

use crate::peer;
use crate::support::*;

const XDP: &str = "xdp = { interfaces = ['eth0'], mode = 'native', pin-dir = $PIN_DIR }\n";

fn config(peer: &Server, keys: &str) -> String {
    ucdn_config(&format!("{XDP}{}{STANDBY}", asked("a", 1, peer, keys)))
}

fn set_up(said: Reply) -> Result<(Link, Server, Router)> {
    let link = Link::new()?;
    let peer = peer::scripted(Some(&link.server), move |_| said.clone())?;
    let router = start(Router::in_netns(&link.server)?, &config(&peer, ""))?;
    Ok((link, peer, router))
}

/// Whether XDP leaves a subnet to an agent that cannot answer.
fn is_unanswered(link: &Link, subnet: &str) -> bool {
    steer(
        &link.client_v4().timeout(Duration::from_millis(300)),
        subnet,
    )
    .is_err()
}

#[test]
fn ten_thousand_queries_cost_one_request_and_xdp_answers_without_the_agent() -> Result<()> {
    let (link, peer, mut router) = set_up(peer::cname("a.example", &["198.18.0.0/16"], 3600))?;
    let client = link.client_v4();
    assert_eq!(steer(&client, "198.18.0.0/24")?, "a.example/16");
    let socket = client.udp_socket()?;
    for number in 1..10_000 {
        let subnet = format!("198.18.{}.{}/32", number % 256, number / 256);
        let reply = Client::udp_on(&socket, &Query::new(HOST).subnet(&subnet))?;
        assert_eq!(
            (reply.target(), reply.scope()),
            (Some("a.example"), Some(16))
        );
    }
    assert_eq!(
        (peer.requests().len(), router.counter("xdp", "answered")?),
        (1, 9_999)
    );

    router.kill()?;
    assert_eq!(steer(&client, "198.18.9.0/24")?, "a.example/16");
    assert!(is_unanswered(&link, "198.19.0.0/24"));
    Ok(())
}

#[test]
fn xdp_answers_until_the_expiry() -> Result<()> {
    const LIFETIME: Duration = Duration::from_secs(5);
    let (link, _peer, mut router) = set_up(peer::cname("a.example", &["198.18.0.0/16"], 5))?;
    let before_request = Instant::now();
    assert_eq!(steer(&link.client_v4(), "198.18.0.0/24")?, "a.example/16");
    let after_request = Instant::now();
    router.kill()?;
    // Each query is checked against the side of the expiry on which it surely fell. The program's
    // clock is coarse, so entries are made to end a few ticks early.
    let slack = Duration::from_millis(50);
    loop {
        let sent = Instant::now();
        if is_unanswered(&link, "198.18.9.0/24") {
            assert!(
                Instant::now() + slack >= before_request + LIFETIME,
                "it expired early"
            );
            break;
        }
        assert!(
            sent < after_request + LIFETIME + slack,
            "an expired entry answers"
        );
        thread::sleep(slack);
    }
    assert!(is_unanswered(&link, "198.18.1.0/24"));
    Ok(())
}

#[test]
fn the_newest_reply_wins_where_scopes_overlap() -> Result<()> {
    let (link, peer, router) = set_up(peer::cname("x.example", &["198.18.7.0/24"], 600))?;
    let client = link.client_v4();
    assert_eq!(steer(&client, "198.18.7.0/24")?, "x.example/24");
    peer.say(peer::cname("a.example", &["198.18.0.0/16"], 600));
    assert_eq!(steer(&client, "198.18.1.0/24")?, "a.example/16");
    peer.say(peer::cname(
        "b.example",
        &["2001:db8:b::/48", "198.18.200.0/24"],
        600,
    ));
    assert_eq!(steer(&client, "2001:db8:b::/56")?, "b.example/48");
    let check = |client: &Client| {
        for (subnet, expected) in [
            ("198.18.7.0/24", "a.example/17"),
            ("198.18.192.0/24", "a.example/21"),
            ("198.18.200.0/24", "b.example/24"),
            ("2001:db8:b:100::/56", "b.example/48"),
        ] {
            assert_eq!(steer(client, subnet)?, expected, "{subnet}");
        }
        anyhow::Ok(())
    };
    check(&router.client())?;
    router.pause()?;
    check(&client)?;
    check(&link.client_v6())?;
    assert_eq!(peer.requests().len(), 3);
    Ok(())
}

#[test]
fn xdp_and_userspace_give_the_same_replies() -> Result<()> {
    let many: Vec<_> = (1..=6)
        .map(|host| format!("2001:db8:1::{host:x}"))
        .collect();
    let dns = json!({ "rcode": 0, "name": HOST, "a": ["203.0.113.1", "203.0.113.2"], "ttl": 9 });
    let body = json!({ "dns": dns, "scope": ["198.18.0.0/15", "192.0.2.0/24"] });
    for body in [with(body.clone(), "dns/aaaa", many), body] {
        let (link, peer, router) = set_up(peer::reply(body).max_age(600))?;
        let mut queries = Vec::new();
        for qtype in [rtype::A, rtype::AAAA, rtype::HTTPS, rtype::ANY] {
            let query = Query::new("wWw.Example.com").qtype(qtype).id(1).edns(1232);
            let subnets = ["198.18.1.0/24", "10.0.0.0/24", "0.0.0.0/0"];
            queries.extend(subnets.map(|subnet| query.clone().subnet(subnet)));
            queries.push(query);
        }
        let client = link.client_v4();
        let by_tcp: Vec<_> = queries
            .iter()
            .map(|it| client.tcp(it))
            .collect::<Result<_>>()?;
        router.pause()?;
        for (query, expected) in queries.iter().zip(by_tcp) {
            assert_eq!(client.udp(query)?, expected);
        }
        assert_eq!(peer.requests().len(), 2);
    }
    Ok(())
}

#[test]
fn answers_outlast_a_new_program_but_not_a_drain_or_new_settings() -> Result<()> {
    let (link, peer, router) = set_up(peer::cname("a.example", &["198.18.0.0/16"], 600))?;
    let client = link.client_v4();
    assert_eq!(steer(&client, "198.18.1.0/24")?, "a.example/16");
    // Turning a feature on loads another program, whose cache is empty.
    let with_nsid = config(&peer, "").replace("dns.listen", "dns.nsid = 'n'\ndns.listen");
    router.configure(&with_nsid)?;
    router.reload()?;
    wait_for("XDP to have the answer again", || {
        let before = router.counter("xdp", "answered")?;
        assert_eq!(steer(&client, "198.18.2.0/24")?, "a.example/16");
        ensure!(
            router.counter("xdp", "answered")? > before,
            "userspace answered"
        );
        Ok(())
    })?;
    router.run(&["drain", "a"])?;
    assert_eq!(steer(&client, "198.18.1.0/24")?, format!("{NEXT}/0"));
    router.run(&["undrain", "a"])?;
    assert_eq!(
        (steer(&client, "198.18.1.0/24")?, peer.requests().len()),
        ("a.example/16".into(), 1)
    );

    peer.say(peer::cname("b.example", &["198.18.0.0/16"], 600));
    router.configure(&config(&peer, ", dns-only = true"))?;
    router.reload()?;
    assert_eq!(steer(&client, "198.18.1.0/24")?, "b.example/16");
    assert_eq!(peer.requests()[1].body["dns"]["dns-only"], true);
    Ok(())
}

#[test]
fn xdp_gives_the_next_dcdn_while_the_breaker_is_open() -> Result<()> {
    let (link, peer, router) = set_up(peer::reply("").status(503).header("Retry-After: 600"))?;
    wait_for("XDP to answer", || {
        assert!(steer(&link.client_v4(), "198.18.1.0/24")?.starts_with(NEXT));
        ensure!(router.counter("xdp", "answered")? > 0, "userspace answered");
        Ok(())
    })?;
    assert_eq!(peer.requests().len(), 1);
    assert!(
        router
            .run(&["explain", HOST, "198.18.1.1"])?
            .contains("circuit breaker")
    );
    Ok(())
}
