//! What browsers need of a redirect: CORS, fixed headers, and a target that they can use.

use anyhow::Result;
use redirector_lab::peers::http;
use redirector_lab::{Router, fci};
use serde_json::json;

use crate::support::*;

const PLAYER: &str = "https://player.example";
const PREFLIGHT: &str = "Access-Control-Request-Method: GET\r\n\
                         Access-Control-Request-Headers: cmcd-request,range\r\n";

fn start() -> Result<Router> {
    let mut router = Router::on_loopback()?;
    router.configure(&format!(
        r#"{PROXIED}
        [[host]]
        name = "listed.example"
        http-default = "//d.example"
        fallback = "back.example"
        cors = {{ origins = ["{PLAYER}"], credentials = true, max-age = "1h" }}
        [[host]]
        name = "open.example"
        http-default = "//d.example"
        cors.origins = ["*"]
        http-headers = {{ Strict-Transport-Security = "max-age=60", Timing-Allow-Origin = "*" }}
        [[host]]
        name = "plain.example"
        http-default = "//d.example"
        [[ucdn]]
        name = "u"
        hosts = ["theirs.example"]
        fallback = "//d.example"
        cors.origins = ["null"]
        http-headers.timing-allow-origin = "*""#
    ))?;
    router.start()?;
    Ok(router)
}

/// The status, then the headers in order, without the date and the connection's.
fn summary(reply: &Reply) -> Vec<String> {
    let is_kept = |line: &&str| !line.starts_with("date") && !line.starts_with("connection");
    let mut lines: Vec<_> =
        (reply.head.lines().skip(1).filter(is_kept).map(String::from)).collect();
    lines.sort();
    lines.insert(0, reply.status.to_string());
    lines
}

fn ask(router: &Router, method: &str, host: &str, headers: &str) -> Result<Vec<String>> {
    let request = request(host, "/a", headers).replacen("GET", method, 1);
    let mut lines = summary(&exchange(connect(router.http)?, request)?);
    lines.retain(|line| !line.starts_with("content-") && !line.starts_with("location"));
    Ok(lines)
}

#[test]
fn redirects_name_an_allowed_origin_and_are_safe_to_cache() -> Result<()> {
    let router = start()?;
    let get = |host, origin: &str| ask(&router, "GET", host, &format!("Origin: {origin}\r\n"));
    for host in ["listed.example", "back.example"] {
        assert_eq!(
            get(host, PLAYER)?,
            [
                "302",
                "access-control-allow-credentials: true",
                "access-control-allow-origin: https://player.example",
                "vary: Origin"
            ]
        );
        for origin in [
            "null",
            "http://player.example",
            "https://player.example.net",
        ] {
            assert_eq!(get(host, origin)?, ["302", "vary: Origin"]);
        }
        assert_eq!(ask(&router, "GET", host, "")?, ["302", "vary: Origin"]);
    }
    let (any, timing) = ("access-control-allow-origin: *", "timing-allow-origin: *");
    assert_eq!(
        ask(&router, "GET", "open.example", "")?,
        ["302", any, timing]
    );
    assert_eq!(
        ask(
            &router,
            "GET",
            "open.example",
            "X-Forwarded-Proto: https\r\n"
        )?,
        ["302", any, "strict-transport-security: max-age=60", timing]
    );
    assert_eq!(get("plain.example", PLAYER)?, ["302"]);
    assert_eq!(
        get("theirs.example", "null")?,
        [
            "302",
            "access-control-allow-origin: null",
            timing,
            "vary: Origin"
        ]
    );
    Ok(())
}

#[test]
fn a_preflight_is_answered_and_other_options_are_redirected() -> Result<()> {
    let router = start()?;
    let options = |host, origin: &str, more: &str| {
        ask(
            &router,
            "OPTIONS",
            host,
            &format!("Origin: {origin}\r\n{more}"),
        )
    };
    assert_eq!(
        options("listed.example", PLAYER, PREFLIGHT)?,
        [
            "204",
            "access-control-allow-credentials: true",
            "access-control-allow-headers: cmcd-request,range",
            "access-control-allow-methods: GET",
            "access-control-allow-origin: https://player.example",
            "access-control-max-age: 3600",
            "vary: Origin",
            "vary: access-control-request-headers",
            "vary: access-control-request-method",
        ]
    );
    assert_eq!(
        options("listed.example", "https://other.example", PREFLIGHT)?,
        ["403", "vary: Origin", "x-content-type-options: nosniff"]
    );
    assert_eq!(options("listed.example", PLAYER, "")?[0], "302");
    assert_eq!(options("plain.example", PLAYER, PREFLIGHT)?, ["302"]);
    Ok(())
}

#[test]
fn head_has_the_headers_of_get_and_no_body() -> Result<()> {
    let router = start()?;
    for version in ["--http1.0", "--http1.1", "--http2-prior-knowledge"] {
        for host in ["open.example", "unknown.example"] {
            let get = format!("{version} -H Host:{host} http://{}/a", router.http);
            let head = curl(&router, &format!("-I {get}"))?;
            assert_eq!(summary(&head), summary(&curl(&router, &get)?), "{get}");
            assert_eq!(head.body, "");
        }
    }
    Ok(())
}

/// The dCDN `a` comes before `b`, which takes 198.18.0.0/16 and 2001:db8:b::/48 at a name.
fn configure_pair(router: &Router, host: &str, a: &str) -> Result<()> {
    let b = http_target("b.example").cidrs(["198.18.0.0/16", "2001:db8:b::/48"]);
    router.write("b.json", fci::advertisement([b]))?;
    router.configure(&format!(
        r#"{PROXIED}
        provider-id = "AS64496:0"
        recursion.deadline = 30
        host = [{{ name = "v.example", {host} }}]
        dcdn = [{{ name = "a", priority = 1, {a} }}, {{ name = "b", fci.file = "b.json" }}]"#
    ))
}

#[test]
fn a_downgrade_is_a_warning_and_with_keep_https_the_next_choice() -> Result<()> {
    let peer = http::Server::start(None, "127.0.0.1:0")?;
    peer.script(|request| {
        let uri = &request.body["http"]["cs-uri"];
        let http = json!({ "sc-status": 302, "cs-uri": uri, "sc-(location)": "http://a.example/" });
        http::Reply::new(json!({ "http": http })).max_age(600)
    });
    for source in [
        "fci.file = 'a.json'".into(),
        format!("ri.url = '{}'", peer.url("/")),
    ] {
        let mut router = Router::on_loopback()?;
        let plain = json!({ "host": "a.example", "scheme": "http" });
        let plain = fci::withdrawal().with("http-target", plain);
        router.write("a.json", fci::advertisement([plain]))?;
        configure_pair(&router, "http-default = '//d.example'", &source)?;
        router.start()?;
        let by = |scheme: &str, client: &str| {
            let headers = format!("X-Forwarded-For: {client}\r\nX-Forwarded-Proto: {scheme}\r\n");
            exchange(connect(router.http)?, request("v.example", "/", &headers))
        };
        assert_eq!(by("https", "198.18.1.1")?.outcome(), "http://a.example/");
        router.wait_for_log("to plain HTTP, which browsers block")?;
        let is_named = |line: &str| line.contains("dCDN a: ") && line.contains("keep-https");
        assert!(router.log().lines().any(is_named));

        configure_pair(
            &router,
            "http-default = '//d.example', keep-https = true",
            &source,
        )?;
        router.reload()?;
        assert_eq!(by("https", "198.18.1.1")?.outcome(), "https://b.example/");
        assert_eq!(by("https", "192.0.2.1")?.outcome(), "https://d.example/");
        assert_eq!(by("http", "198.18.1.1")?.outcome(), "http://a.example/");
        assert!(!router.status()?.to_string().contains("plain HTTP"));

        configure_pair(
            &router,
            "http-default = 'http://d.example', keep-https = true",
            &source,
        )?;
        let error = router.run(&["check"]).unwrap_err().to_string();
        assert!(error.contains("with keep-https, start this"), "{error}");
    }
    Ok(())
}

#[test]
fn a_target_of_the_clients_own_family_is_preferred() -> Result<()> {
    let (v4, v6) = ("203.0.113.9", "[2001:db8::9]");
    let clients = ["198.18.1.1", "192.0.2.1", "2001:db8:b::1", "2001:db8:c::1"];
    for (target, default, expected) in [
        (v4, "d.example", [v4, v4, "b.example", "d.example"]),
        (v6, "d.example", ["b.example", "d.example", v6, v6]),
        (v4, "203.0.113.1", [v4, v4, "b.example", v4]),
    ] {
        let mut router = Router::on_loopback()?;
        router.write("a.json", fci::advertisement([http_target(target)]))?;
        configure_pair(
            &router,
            &format!("http-default = '//{default}'"),
            "fci.file = 'a.json'",
        )?;
        router.start()?;
        for (client, expected) in clients.into_iter().zip(expected) {
            let location = locate(&router, client, "v.example", "/")?;
            assert_eq!(location, format!("http://{expected}/"), "{client}");
            let explained = router.run(&["explain", "v.example", client])?;
            assert!(
                expected == target || explained.contains("another family"),
                "{explained}"
            );
        }
    }
    Ok(())
}
