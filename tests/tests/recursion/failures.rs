//! Peers that are dead, slow, lying or unwilling, and floods.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use anyhow::Result;
use redirector_lab::dns::{Client, Query};
use redirector_lab::peers::http::Call;
use redirector_lab::{Router, free_port, wait_until};
use serde_json::json;

use crate::peer;
use crate::support::*;

#[test]
fn a_dead_peer_gives_the_next_dcdn_and_then_the_default() -> Result<()> {
    let second = peer::saying(peer::cname("b.example", &[], 0))?;
    let url = format!("http://127.0.0.1:{}/ri", free_port()?);
    let dead = format!("[[dcdn]]\nname = 'a'\npriority = 1\nri.url = {url:?}\n");
    let router = ucdn(&(dead + &asked("b", 2, &second, "")))?;
    assert_eq!(steer(&router.client(), "198.18.1.0/24")?, "b.example/24");
    second.say(peer::reply("").status(503));
    assert_eq!(
        steer(&router.client(), "198.18.1.0/24")?,
        format!("{DEFAULT}/24")
    );
    assert_eq!(
        get(&router, "198.18.1.1", "/a", &[])?.location(),
        format!("http://{DEFAULT}/a")
    );
    wait_for_status(&router, "/0/ri/error", |it| {
        it.to_string().contains("refused")
    })
}

#[test]
fn slow_peers_share_one_deadline() -> Result<()> {
    // The router hangs up on a silent peer one whole deadline after it asked.
    let (slow, hangups) = (
        peer::saying(peer::reply(""))?,
        Arc::new(AtomicUsize::new(0)),
    );
    let (counted, seen) = (Arc::clone(&hangups), Arc::clone(&hangups));
    slow.on("/ri", move |call| {
        call.wait_for_hangup()?;
        counted.fetch_add(1, SeqCst);
        Ok(())
    });
    let quick = peer::scripted(None, move |_| match seen.load(SeqCst) {
        0 => peer::cname("b.example", &[], 0),
        _ => peer::cname("asked-too-late.example", &[], 0),
    })?;
    let config = |dcdns: &[String]| ucdn_config(&dcdns.concat()).replace("20s", "4s");
    let dcdns = [asked("a", 1, &slow, ""), asked("b", 2, &quick, "")];
    let router = start(Router::on_loopback()?, &config(&dcdns))?;
    assert_eq!(steer(&router.client(), "198.18.1.0/24")?, "b.example/24");
    wait_until("a hangup", || hangups.swap(0, SeqCst) == 1)?;

    let mut dcdns: Vec<_> = (1..=3)
        .map(|n| asked(&format!("s{n}"), n, &slow, ""))
        .collect();
    dcdns.push(STANDBY.into());
    router.configure(&config(&dcdns))?;
    router.reload()?;
    let began = Instant::now();
    assert_eq!(
        get(&router, "198.18.1.1", "/a", &[])?.location(),
        format!("http://{NEXT}/a")
    );
    // With a deadline each, the second would have been given up before the third was asked.
    assert!(hangups.load(SeqCst) < 2);
    assert!(
        began.elapsed() >= Duration::from_secs(4),
        "it gave up early"
    );
    assert_eq!(slow.requests().len(), 4);
    Ok(())
}

#[test]
fn a_lying_peer_gives_the_next_dcdn() -> Result<()> {
    let good = peer::cname("a.dcdn.example", &[], 0);
    let peer = peer::saying(good.clone())?;
    let router = ucdn(&(asked("a", 1, &peer, "") + STANDBY))?;
    let client = router.client();
    // A good reply after each lie keeps the breaker closed, so that the next lie is heard.
    let mend = || {
        peer.say(good.clone());
        assert_eq!(steer(&client, "198.18.1.0/24")?, "a.dcdn.example/24");
        anyhow::Ok(())
    };
    let dns = |key: &str, value| {
        let body = json!({ "dns": { "rcode": 0, "name": HOST }, "scope": ["0.0.0.0/0"] });
        with(body, &format!("dns/{key}"), value)
    };
    let honest = dns("cname", json!(["a.example"]));
    let lies = [
        json!("not an object"),
        http_response(),
        dns("ttl", json!(5)),
        dns("a", json!([])),
        dns("a", json!(["2001:db8::1"])),
        dns("a", json!(["192.0.2.1", "0.0.0.0"])),
        dns("a", json!(["224.0.0.1"])),
        dns("aaaa", json!(["fe80::1"])),
        dns("cname", json!(["a b.example"])),
        dns("cname", json!(["a".repeat(64)])),
        dns("cname", json!([HOST])),
        dns("cname", json!(["steered.example.com"])),
        with(honest.clone(), "dns/name", "other.example.com"),
        with(honest.clone(), "padding", " ".repeat(300_000)),
    ];
    let cut_off = honest.to_string()[..30].to_owned();
    for lie in lies.iter().map(ToString::to_string).chain([cut_off]) {
        peer.say(peer::reply(&lie).max_age(600));
        assert_eq!(
            steer(&client, "198.18.1.0/24")?,
            format!("{NEXT}/24"),
            "{lie:.200}"
        );
        mend()?;
    }
    for (key, value) in [
        (
            "sc-(location)",
            json!("http://a.example/\r\nSet-Cookie: a=1"),
        ),
        ("sc-(location)", json!("javascript:alert(1)")),
        ("sc-(location)", json!("/relative")),
        ("sc-(location)", json!("http://user@a.example/")),
        ("sc-(location)", json!("http://www.example.com/again")),
        ("sc(Location)", json!("http://other.example/")),
        ("sc-status", json!(200)),
        ("cs-uri", json!("http://other.example/")),
    ] {
        peer.say(peer::reply(with(
            http_response(),
            &format!("http/{key}"),
            value.clone(),
        )));
        let response = get(&router, "198.18.1.1", "/", &[])?;
        assert_eq!(
            response.location(),
            format!("http://{NEXT}/"),
            "{key}: {value}"
        );
        mend()?;
    }

    let listed = asked("a", 1, &peer, ", targets = ['*.dcdn.example']") + STANDBY;
    router.configure(&ucdn_config(&listed))?;
    router.reload()?;
    peer.say(peer::reply(honest));
    assert_eq!(steer(&client, "198.18.1.0/24")?, format!("{NEXT}/24"));
    mend()
}

#[test]
fn every_error_code_gives_the_next_dcdn_and_is_counted() -> Result<()> {
    let peer = peer::saying(peer::reply(""))?;
    let router = ucdn(&(asked("a", 1, &peer, "") + STANDBY))?;
    for code in [400, 500, 501, 502, 503, 504, 505, 506] {
        let error = json!({ "error": { "error-code": code } });
        peer.say(peer::reply(error).status(if code % 2 == 0 { 500 } else { 200 }));
        assert_eq!(
            steer(&router.client(), "198.18.1.0/24")?,
            format!("{NEXT}/24")
        );
        wait_for_status(&router, &format!("/0/ri/requests/error-{code}"), |it| {
            it == 1
        })?;
    }
    // A refusal is cached as an answer is, and the next dCDN's answer is good as far as it is.
    let scoped = json!({ "error": { "error-code": 500 }, "scope": ["198.18.0.0/16"] });
    peer.say(peer::reply(scoped).max_age(600));
    for subnet in ["198.18.1.0/24", "198.18.2.0/24"] {
        assert_eq!(steer(&router.client(), subnet)?, format!("{NEXT}/16"));
    }
    assert_eq!(peer.requests().len(), 9);
    Ok(())
}

#[test]
fn the_breaker_leaves_a_failing_peer_alone_until_it_is_back() -> Result<()> {
    let peer = peer::saying(peer::reply("").status(502))?;
    let router = ucdn(&(asked("a", 1, &peer, "") + STANDBY))?;
    let (client, began) = (router.client(), Instant::now());
    for number in 0..200 {
        assert!(steer(&client, &format!("198.18.{number}.0/24"))?.starts_with(NEXT));
    }
    // The shortest pause is half a second.
    let most = 5 + began.elapsed().as_millis() as usize / 500;
    assert!(
        (5..=most).contains(&peer.requests().len()),
        "{}",
        peer.requests().len()
    );
    peer.say(peer::cname("a.example", &[], 0));
    wait_for_target(&client, "198.18.1.0/24", "a.example")?;
    wait_for_status(&router, "/0/ri", |it| {
        it["breaker"] == "closed" && it["error"].is_null()
    })
}

#[test]
fn a_flood_of_random_subnets_does_not_reach_the_peer() -> Result<()> {
    let peer = peer::scripted(None, |asked| {
        peer::cname(
            "a.example",
            &[asked.body["dns"]["c-subnet"].as_str().unwrap()],
            600,
        )
    })?;
    let keys = ", requests-per-second = 20, max-cached = 10";
    let router = ucdn(&(asked("a", 1, &peer, keys) + STANDBY))?;
    let (socket, began) = (router.client().udp_socket()?, Instant::now());
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..3000 {
        let subnet = format!("2001:db8:{:x}::/48", rng.u16(..));
        let reply = Client::udp_on(&socket, &Query::new(HOST).subnet(&subnet))?;
        assert!(
            matches!(reply.target(), Some("a.example" | NEXT)),
            "{reply:?}"
        );
    }
    let most = 20 + began.elapsed().as_millis() as usize / 50;
    assert!(
        (20..=most).contains(&peer.requests().len()),
        "{} of {most}",
        peer.requests().len()
    );
    wait_for_status(&router, "/0/ri", |it| {
        it["cached"] == 10 && it["error"].to_string().contains("requests-per-second")
    })
}

#[test]
fn pending_requests_are_bounded() -> Result<()> {
    let peer = peer::saying(peer::reply(""))?;
    peer.on("/ri", Call::wait_for_hangup);
    let router = ucdn(&(asked("a", 1, &peer, ", max-pending = 3") + STANDBY))?;
    let socket = router.client().udp_socket()?;
    for number in 0..3 {
        socket.send(&Query::new(&format!("v{number}.example.com")).to_wire())?;
    }
    wait_for_status(&router, "/0/ri/pending", |it| it == 3)?;
    assert!(steer(&router.client(), "198.18.1.0/24")?.starts_with(NEXT));
    wait_for_status(&router, "/0/ri/lookups", |it| {
        it["asked"] == 3 && it["throttled"] == 1
    })
}
