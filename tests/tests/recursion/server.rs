//! `POST /ri` at a dCDN.

use anyhow::Result;
use redirector_lab::Router;
use redirector_lab::dns::{Query, rcode};
use serde_json::{Value, json};

use crate::peer;
use crate::support::*;

const DCDN: &str = r#"
    provider-id = "AS64500:0"
    recursion.deadline = "30s"
    dns.listen = $DNS
    peering.listen = $PEERING
    zone = [{ name = "dcdn.example", nameservers = ["ns.example.net"] }]
    [[ucdn]]
    name = "other"
    hosts = ["*.other.example"]
    fallback = "//back.example.net"
    [[ucdn]]
    name = "up"
    token-file = "peer.token"
    hosts = ["*.example.com"]
    fallback = "//back.example.net"
    ttl = 20
    [[surrogate]]
    name = "one"
    footprints = ["198.51.100.0/24", "198.18.0.0/16"]
    dns-target = "rr1.dcdn.example"
    http-target = { host = "sur1.dcdn.example", path-prefix = "/ucdn/", include-redirecting-host = true }
    [[surrogate]]
    name = "two"
    priority = 1
    footprints = ["198.18.200.0/24", "2001:db8:2::/48"]
    dns-target = "203.0.113.200"
"#;

fn dcdn(rest: &str) -> Result<Router> {
    start(Router::on_loopback()?, &format!("{DCDN}{rest}"))
}

fn post(router: &Router, body: Value) -> Result<Response> {
    call(router.peering, "POST /ri", body)
}

fn error_code(router: &Router, body: Value) -> Result<Value> {
    Ok(post(router, body)?.body["error"]["error-code"].take())
}

#[test]
fn the_example_requests_get_replies_of_the_form_shown() -> Result<()> {
    let router = dcdn("")?;
    let (scope, path) = (
        json!({ "iprange": ["198.51.100.0/24"] }),
        json!(["AS64496:0", "AS64500:0"]),
    );
    let response = post(&router, dns_request())?;
    let dns = json!({ "rcode": 0, "name": HOST, "cname": ["rr1.dcdn.example"], "ttl": 20 });
    assert_eq!(
        response.body,
        json!({ "dns": dns, "scope": scope, "cdn-path": path })
    );
    assert_eq!(response.status, 200);
    assert_eq!(
        response.header("content-type"),
        Some("application/cdni; ptype=redirection-response")
    );
    assert_eq!(response.header("cache-control"), Some("public, max-age=20"));

    let location = "http://sur1.dcdn.example/ucdn/www.example.com/";
    let expected = with(http_response(), "http/sc-(location)", location);
    let expected = with(with(expected, "scope", scope), "cdn-path", path);
    assert_eq!(post(&router, http_request())?.body, expected);

    let of_svta = with(dns_request(), "dns/c-subnet", json!(["198.51.100.0/24"]));
    assert_eq!(
        call(router.peering, "POST /OC/RRI/routing_request", of_svta)?.body["dns"],
        dns
    );
    // The uCDN's host is for the interface only.
    assert_eq!(
        router.client().udp(&Query::new(HOST))?.rcode,
        rcode::REFUSED
    );
    Ok(())
}

#[test]
fn the_scope_is_where_the_answer_is_the_same() -> Result<()> {
    let router = dcdn("")?;
    for (subnet, pointer, value, scope) in [
        (
            json!("198.18.1.7/32"),
            "/dns/cname/0",
            json!("rr1.dcdn.example"),
            "198.18.0.0/17",
        ),
        (
            json!("198.18.200.0/24"),
            "/dns/a/0",
            json!("203.0.113.200"),
            "198.18.200.0/24",
        ),
        (
            json!("2001:DB8:2:1::/64"),
            "/dns/a/0",
            json!("203.0.113.200"),
            "2001:db8:2::/48",
        ),
        (
            json!("198.19.0.0/24"),
            "/error/error-code",
            json!(500),
            "198.19.0.0/16",
        ),
        (
            json!(null),
            "/dns/cname/0",
            json!("rr1.dcdn.example"),
            "198.51.100.0/24",
        ),
        (
            json!("10.0.0.0/24"),
            "/dns/cname/0",
            json!("rr1.dcdn.example"),
            "",
        ),
    ] {
        let request = with(dns_request(), "dns/resolver-ip", "198.51.100.53");
        let body = post(&router, with(request, "dns/c-subnet", subnet))?.body;
        assert_eq!(body.pointer(pointer), Some(&value), "{body}");
        assert_eq!(
            body["scope"]["iprange"][0].as_str().unwrap_or_default(),
            scope
        );
    }
    Ok(())
}

#[test]
fn each_fault_has_its_code() -> Result<()> {
    let router = dcdn("")?;
    let four = json!(["AS1:0", "AS2:0", "AS3:0", "AS4:0"]);
    for (request, code) in [
        (json!([]), 400),
        (
            with(dns_request(), "http", http_request()["http"].take()),
            400,
        ),
        (with(dns_request(), "dns/qclass", "CH"), 400),
        (with(http_request(), "http/c-ip", "nobody"), 400),
        (with(dns_request(), "dns/qname", "unknown.example"), 501),
        (with(dns_request(), "dns/qname", "v.other.example"), 501),
        (
            with(dns_request(), "cdn-path", json!(["AS1:0", "as64500:0"])),
            502,
        ),
        (with(dns_request(), "cdn-path", four.clone()), 503),
        (
            with(http_request(), "http/cs-uri", "rtsp://www.example.com/"),
            505,
        ),
    ] {
        assert_eq!(error_code(&router, request.clone())?, code, "{request}");
    }
    let at_the_limit = with(with(dns_request(), "cdn-path", four), "max-hops", 4);
    assert_eq!(post(&router, at_the_limit)?.status, 200);
    let injected = with(
        http_request(),
        "http/cs-uri",
        "http://www.example.com/a\r\nb",
    );
    let location = post(&router, injected)?.body["http"]["sc-(location)"].take();
    assert_eq!(
        location,
        "http://sur1.dcdn.example/ucdn/www.example.com/a%0D%0Ab"
    );

    let stranger = send(
        router.peering,
        &["POST /ri", "Host: a"],
        &dns_request().to_string(),
    )?;
    assert_eq!(stranger.status, 401);
    assert_eq!(call(router.peering, "GET /ri", "")?.status, 405);
    Ok(())
}

#[test]
fn dns_only_gets_a_surrogate_or_506() -> Result<()> {
    let router = dcdn(STANDBY)?;
    let dns_only = with(dns_request(), "dns/dns-only", true);
    assert_eq!(
        post(&router, dns_only.clone())?.body["dns"]["cname"][0],
        "rr1.dcdn.example"
    );
    let elsewhere = |request| with(request, "dns/c-subnet", "203.0.113.0/24");
    assert_eq!(
        post(&router, elsewhere(dns_request()))?.body["dns"]["cname"][0],
        NEXT
    );
    assert_eq!(error_code(&router, elsewhere(dns_only))?, 506);
    Ok(())
}

#[test]
fn a_transit_cdn_cascades_and_passes_on_no_more_than_it_was_given() -> Result<()> {
    let peer = peer::saying(peer::cname("far.example", &["198.0.0.0/8"], 10))?;
    let router = dcdn(&asked("far", 10, &peer, ""))?;
    let request = with(dns_request(), "dns/c-subnet", "198.19.1.0/24");
    let request = with(request, "dns/dns-only", true);
    let response = post(&router, request.clone())?;
    assert_eq!(response.body["dns"]["cname"][0], "far.example");
    assert_eq!(response.body["scope"]["iprange"], json!(["198.19.0.0/16"]));
    let max_age = response
        .header("cache-control")
        .and_then(|it| it.rsplit('=').next());
    assert!(max_age.unwrap().parse::<u32>()? <= 10);
    let cascaded = with(
        request.clone(),
        "cdn-path",
        json!(["AS64496:0", "AS64500:0"]),
    );
    assert_eq!(peer.requests()[0].body, cascaded);
    assert_eq!(error_code(&router, with(request, "max-hops", 1))?, 503);
    assert_eq!(peer.requests().len(), 1);
    Ok(())
}

#[test]
fn a_ucdn_without_hosts_may_ask_about_ours() -> Result<()> {
    let router =
        ucdn("peering.listen = $PEERING\nucdn = [{ name = 'up', token-file = 'peer.token' }]")?;
    let request = with(dns_request(), "cdn-path", json!(["AS1:0"]));
    let body = post(&router, request)?.body;
    assert_eq!(body["dns"]["cname"][0], DEFAULT);
    assert_eq!(body["scope"]["iprange"], json!(["0.0.0.0/0"]));
    Ok(())
}

#[test]
fn both_sides_are_in_the_metrics() -> Result<()> {
    let peer = peer::saying(peer::cname("far.example", &["203.0.113.0/24"], 600))?;
    let rest = asked("far", 10, &peer, "") + "[admin]\nlisten = $ADMIN";
    let router = dcdn(&rest)?;
    for _ in 0..2 {
        post(
            &router,
            with(dns_request(), "dns/c-subnet", "203.0.113.0/24"),
        )?;
    }
    post(&router, json!({}))?;
    let host = format!("Host: {}", router.admin);
    let metrics = send(router.admin, &["GET /metrics", &host], "")?.body;
    for line in [
        r#"ri_client_requests_total{dcdn="far",outcome="answered"} 1"#,
        r#"ri_client_lookups_total{dcdn="far",outcome="cached"} 1"#,
        r#"ri_client_seconds_count{dcdn="far"} 1"#,
        r#"ri_server_requests_total{ucdn="up",outcome="answered"} 2"#,
        r#"ri_server_requests_total{ucdn="up",outcome="error-400"} 1"#,
        r#"ri_server_seconds_count{ucdn="up"} 3"#,
    ] {
        let line = format!("\nredirector_{line}\n");
        assert!(metrics.as_str().unwrap().contains(&line), "{line}");
    }
    Ok(())
}
