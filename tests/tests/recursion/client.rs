//! What the uCDN asks, and what it makes of good replies.

use std::thread;
use std::time::Duration;

use anyhow::Result;
use redirector_lab::dns::{Query, rtype};
use redirector_lab::{Router, fci};
use serde_json::json;

use crate::peer;
use crate::support::*;

#[test]
fn the_dns_examples_give_the_results_shown() -> Result<()> {
    let addresses = json!({ "dns": {
        "rcode": 0, "name": HOST, "ttl": 60,
        "a": ["203.0.113.200", "203.0.113.201", "203.0.113.202"],
        "aaaa": ["2001:DB8::C8", "2001:DB8::C9"],
    } });
    let peer = peer::saying(peer::reply(&addresses))?;
    let router = ucdn(&(asked("a", 1, &peer, ", max-hops = 3") + "token-file = 'peer.token'"))?;
    let records = |qtype, subnet| {
        let reply = router
            .client()
            .udp(&Query::new(HOST).qtype(qtype).subnet(subnet))?;
        let shown = reply
            .answers
            .iter()
            .map(|it| format!("{} {}", it.ttl, it.data));
        anyhow::Ok(shown.collect::<Vec<_>>().join(", "))
    };
    let subnet = "198.51.100.0/24";
    assert_eq!(
        records(rtype::A, subnet)?,
        "60 203.0.113.200, 60 203.0.113.201, 60 203.0.113.202"
    );
    let first = &peer.requests()[0];
    assert_eq!(
        first.body,
        with(dns_request(), "dns/resolver-ip", "127.0.0.1")
    );
    for (name, value) in [
        (
            "content-type",
            "application/cdni; ptype=redirection-request",
        ),
        ("accept", "application/cdni; ptype=redirection-response"),
        ("authorization", &format!("Bearer {TOKEN}")),
    ] {
        assert_eq!(first.header(name), Some(value));
    }
    assert_eq!(
        records(rtype::AAAA, subnet)?,
        "60 2001:db8::c8, 60 2001:db8::c9"
    );
    assert_eq!(records(rtype::TXT, subnet)?, "");
    let types: Vec<_> = peer
        .requests()
        .iter()
        .map(|it| it.body["dns"]["qtype"].clone())
        .collect();
    assert_eq!(types, ["A", "AAAA", "A"]);

    // The draft's example has two names.
    let names = ["rr1.dcdn.example", "rr2.dcdn.example"];
    let dns = json!({ "rcode": 0, "name": HOST, "cname": names, "ttl": 20 });
    peer.say(peer::reply(json!({ "dns": dns })));
    assert_eq!(records(rtype::HTTPS, subnet)?, "20 rr1.dcdn.example");

    let scoped = with(addresses, "scope/iprange", json!([subnet]));
    peer.say(peer::reply(scoped).max_age(30));
    let before = peer.requests().len();
    for client in ["198.51.100.7/32", "198.51.100.128/25"] {
        assert_eq!(steer(&router.client(), client)?, "203.0.113.200/24");
    }
    assert_eq!(peer.requests().len(), before + 1);

    let error = json!({ "error": { "error-code": 504, "description": "Out of capacity" } });
    peer.say(
        peer::reply(error)
            .status(500)
            .header("Cache-Control: private, no-cache"),
    );
    assert_eq!(
        steer(&router.client(), "203.0.113.0/24")?,
        format!("{DEFAULT}/24")
    );
    wait_for_status(&router, "/0/ri/error", |it| {
        it.to_string().contains("Out of capacity")
    })
}

#[test]
fn the_http_examples_give_the_results_shown() -> Result<()> {
    let peer = peer::saying(peer::reply(http_response()))?;
    let router = ucdn(&asked("a", 1, &peer, ", max-hops = 3"))?;
    let response = get(&router, "198.51.100.1", "/", &[])?;
    assert_eq!((response.status, response.location()), (302, LOCATION));
    let expected = with(http_request(), "http/cs-uri", "http://www.example.com/");
    assert_eq!(peer.requests()[0].body, expected);

    let informed = with(
        http_response(),
        "error",
        json!({ "error-code": 100, "description": "hm" }),
    );
    let of_draft = json!({
        "http": { "sc-status": 302, "cs-uri": "http://www.example.com", "sc(Location)": LOCATION },
        "error": { "code": 100 },
    });
    for body in [informed, of_draft] {
        peer.say(peer::reply(body));
        assert_eq!(get(&router, "198.51.100.1", "/", &[])?.location(), LOCATION);
    }

    let cacheable = with(
        http_response(),
        "http/sc-(cache-control)",
        "public, max-age=30",
    );
    // The RFC's scope, then SVTA's.
    for (network, scope) in [
        ("198.51.100", json!({ "iprange": ["198.51.100.0/24"] })),
        ("203.0.113", json!(["203.0.113.0/24"])),
    ] {
        peer.say(peer::reply(with(cacheable.clone(), "scope", scope)).max_age(60));
        let before = peer.requests().len();
        for host in [1, 200] {
            let response = get(&router, &format!("{network}.{host}"), "/", &[])?;
            assert_eq!(response.location(), LOCATION);
            assert_eq!(response.header("cache-control"), Some("public, max-age=30"));
        }
        assert_eq!(peer.requests().len(), before + 1);
    }
    // Another URI is another request, and this reply is not for it.
    let other = get(&router, "198.51.100.1", "/b", &[])?;
    assert_eq!(other.location(), format!("http://{DEFAULT}/b"));
    Ok(())
}

#[test]
fn only_listed_headers_pass_in_either_direction() -> Result<()> {
    let mut body = with(http_response(), "http/sc-(set-cookie)", "id=1");
    body = with(body, "http/sc-(x-other)", "1");
    body = with(body, "http/sc-status", 308);
    let peer = peer::saying(peer::reply(with(body, "scope", json!(["0.0.0.0/0"]))).max_age(600))?;
    let router = ucdn(&asked("a", 1, &peer, ""))?;
    let sent = [
        "Cookie: a=1",
        "Cookie: b=2",
        "User-Agent: player",
        "Authorization: secret",
    ];
    let response = get(&router, "198.51.100.1", "/", &sent)?;
    assert_eq!(
        (response.status, response.header("set-cookie")),
        (307, None)
    );
    assert_eq!(
        peer.requests()[0].body["http"].as_object().unwrap().len(),
        4
    );

    let keys = ", request-headers = ['Cookie', 'user-agent'], response-headers = ['set-cookie']";
    router.configure(&ucdn_config(&asked("a", 1, &peer, keys)))?;
    router.reload()?;
    for count in [2, 3] {
        let response = get(&router, "198.51.100.1", "/", &sent)?;
        assert_eq!(response.header("set-cookie"), Some("id=1"));
        assert_eq!(response.header("x-other"), None);
        assert_eq!(
            peer.requests().len(),
            count,
            "a reply with a cookie is not shared"
        );
    }
    let http = &peer.requests()[1].body["http"];
    assert_eq!(
        (&http["cs-(cookie)"], &http["cs-(user-agent)"]),
        (&json!("a=1; b=2"), &json!("player"))
    );
    assert_eq!(http.as_object().unwrap().len(), 6);
    Ok(())
}

#[test]
fn a_dcdn_is_asked_within_its_footprints_and_its_scope_is_clipped_to_them() -> Result<()> {
    let peer = peer::saying(peer::cname("a.example", &["0.0.0.0/0"], 600))?;
    let router = Router::on_loopback()?;
    let modes = fci::capability(
        "FCI.RedirectionMode",
        json!({ "redirection-modes": ["DNS-R"] }),
    );
    router.write(
        "a.json",
        fci::advertisement([modes.cidrs(["198.18.0.0/16"])]),
    )?;
    let router = start(
        router,
        &ucdn_config(&(asked("a", 1, &peer, "") + "fci.file = 'a.json'")),
    )?;
    assert_eq!(steer(&router.client(), "198.18.1.0/24")?, "a.example/16");
    assert_eq!(
        steer(&router.client(), "198.19.1.0/24")?,
        format!("{DEFAULT}/16")
    );
    assert_eq!(
        get(&router, "198.18.1.1", "/", &[])?.location(),
        format!("http://{DEFAULT}/")
    );
    assert_eq!(peer.requests().len(), 1);
    Ok(())
}

#[test]
fn a_reply_is_reused_only_as_far_as_it_says() -> Result<()> {
    let peer = peer::saying(peer::cname("a.example", &[], 600))?;
    let router = ucdn(&asked("a", 1, &peer, ""))?;
    let (client, other) = (router.client(), router.client().source([127, 0, 0, 2]));
    // Without a scope, for the identical request.
    for (client, subnet, count) in [
        (&client, "198.18.1.0/24", 1),
        (&client, "198.18.1.0/24", 1),
        (&client, "198.18.2.0/24", 2),
        (&other, "198.18.1.0/24", 3),
    ] {
        assert_eq!(
            (steer(client, subnet)?, peer.requests().len()),
            ("a.example/24".into(), count)
        );
    }
    for stale in ["Cache-Control: no-store", "Age: 600"] {
        peer.say(peer::cname("a.example", &["203.0.113.0/24"], 600).header(stale));
        let before = peer.requests().len();
        (0..2).try_for_each(|_| steer(&client, "203.0.113.0/24").map(drop))?;
        assert_eq!(peer.requests().len(), before + 2, "{stale}");
    }
    // A private subnet says nothing of the client, so the scope is read as covering the resolver.
    peer.say(peer::cname("b.example", &["127.0.0.0/24"], 600));
    let before = peer.requests().len();
    assert_eq!(steer(&client, "10.1.2.0/24")?, "b.example/8");
    assert_eq!(steer(&other, "0.0.0.0/0")?, "b.example/0");
    assert_eq!(peer.requests().len(), before + 1);
    assert!(peer.requests()[before].body["dns"]["c-subnet"].is_null());
    Ok(())
}

#[test]
fn requests_in_flight_are_merged() -> Result<()> {
    let peer = peer::scripted(None, |_| {
        thread::sleep(Duration::from_millis(500));
        peer::cname("a.example", &["198.18.0.0/16"], 600)
    })?;
    let router = ucdn(&asked("a", 1, &peer, ""))?;
    let client = &router.client();
    thread::scope(|scope| {
        for number in 0..60 {
            let subnet = format!("198.18.{}.0/24", number / 2);
            scope.spawn(move || assert_eq!(steer(client, &subnet).unwrap(), "a.example/16"));
        }
    });
    assert_eq!(peer.requests().len(), 1);
    Ok(())
}
