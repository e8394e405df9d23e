//! The upstream role: Locations, clients' addresses, fallbacks and loops.

use anyhow::{Result, ensure};
use redirector_lab::dns::Query;
use redirector_lab::{Link, Router, Table, fci, free_port, wait_for};
use serde_json::json;

use crate::support::*;

const HOST: &str = "v.cdn.example";

/// RFC 8804 §2.3, §2.4.1 and §2.5.1.
#[test]
fn rfc_8804_examples_give_their_cname_and_location() -> Result<()> {
    let host = "a.service123.ucdn.example.com";
    let target = json!({
        "host": "us-east1.dcdn.example.com",
        "scheme": "https",
        "path-prefix": "/cache/1/",
        "include-redirecting-host": true,
    });
    let capability = fci::redirect("service123.ucdn.dcdn.example.com")
        .with("http-target", target)
        .hosts([host, "b.service123.ucdn.example.com"]);
    let mut router = Router::on_loopback()?;
    router.write("a.json", fci::advertisement([capability]))?;
    router.configure(
        r#"dns.listen = $DNS
        http.listen = $HTTP
        zone = [{ name = "ucdn.example.com", nameservers = ["ns.example"] }]
        dcdn = [{ name = "a", fci.file = "a.json" }]
        [[host]]
        name = "*.service123.ucdn.example.com"
        dns-default = "d.example"
        http-default = "https://d.example/own""#,
    )?;
    router.start()?;

    let get = |host| exchange(connect(router.http)?, request(host, "/vod/1/movie.mp4", ""));
    let reply = get(host)?;
    assert!(
        reply.head.starts_with("HTTP/1.1 302 Found\r\n"),
        "{reply:?}"
    );
    assert_eq!(
        reply.outcome(),
        "https://us-east1.dcdn.example.com/cache/1/a.service123.ucdn.example.com/vod/1/movie.mp4"
    );
    assert_eq!(reply.header("cache-control"), None);
    let unlisted = get("c.service123.ucdn.example.com")?;
    assert_eq!(unlisted.outcome(), "https://d.example/own/vod/1/movie.mp4");
    let reply = router.client().udp(&Query::new(host))?;
    assert_eq!(reply.target(), Some("service123.ucdn.dcdn.example.com"));
    assert_eq!(reply.answers[0].ttl, 120);
    Ok(())
}

#[test]
fn path_and_query_pass_byte_for_byte() -> Result<()> {
    let router = start_fixture(PROXIED)?;
    for target in [
        "/",
        "/a?",
        "/%2F%2e%2E/../a//b;c=d?x=%0d%0aSet-Cookie:%20a&y=/?+",
        "//other.example/a",
        "/\\other.example",
        "/@other.example",
        "/bücher?{a}|b",
    ] {
        let location = locate(&router, "198.18.1.1", "V.cdn.example.:80", target)?;
        assert_eq!(location, format!("http://a.example{target}"));
    }
    for (target, expected) in [
        ("http://v.cdn.example/a?b", "http://a.example/a?b"),
        ("http://v.cdn.example?b", "http://a.example/?b"),
        ("http://v.cdn.example", "http://a.example/"),
    ] {
        assert_eq!(
            locate(&router, "198.18.1.1", "ignored.example", target)?,
            expected
        );
    }
    Ok(())
}

#[test]
fn bad_requests_get_no_redirect_and_every_request_is_counted() -> Result<()> {
    let router = start_fixture(PROXIED)?;
    for (request, status) in [
        (request("other.example", "/", ""), 404),
        (request("cdn.example", "/", ""), 404),
        (request("127.0.0.1", "/", ""), 404),
        (request("a/b.cdn.example", "/", ""), 400),
        (request("x@v.cdn.example", "/", ""), 400),
        (request(HOST, "http://x@v.cdn.example/", ""), 400),
        (request(HOST, "/", "Host: w.cdn.example\r\n"), 400),
        (request(HOST, "*", "").replace("GET", "OPTIONS"), 400),
        (
            request(HOST, "v.cdn.example:80", "").replace("GET", "CONNECT"),
            400,
        ),
        ("GET / HTTP/1.0\r\n\r\n".into(), 400),
    ] {
        let reply = exchange(connect(router.http)?, &request)?;
        assert_eq!(reply.outcome(), status.to_string(), "{request}");
    }
    for client in ["198.18.1.1", "198.18.200.1", "198.19.0.1"] {
        locate(&router, client, HOST, "/")?;
    }
    let expected = json!({
        "dcdn": 2, "default": 1, "unknown-host": 3, "bad-request": 7, "surrogate": 0, "fallback": 0,
        "preflight": 0,
    });
    wait_for("the counts", || {
        let status = &router.status()?["http"];
        ensure!(
            status["requests"] == expected && status["redirects"]["a"] == 2,
            "{status}"
        );
        Ok(())
    })
}

#[test]
fn status_and_cache_control_follow_a_reload_but_addresses_need_a_restart() -> Result<()> {
    let mut router = start_fixture(PROXIED)?;
    let keys = format!("{PROXIED}\nhttp.status = 307\nhttp.cache-control = 'private, max-age=30'");
    configure_fixture(&router, &keys)?;
    router.reload()?;
    let post = request(HOST, "/a", "Content-Length: 2\r\n").replace("GET", "POST") + "ab";
    let reply = exchange(connect(router.http)?, post)?;
    assert_eq!(
        (reply.status, reply.outcome().as_str()),
        (307, "http://d.example/a")
    );
    assert_eq!(reply.header("cache-control"), Some("private, max-age=30"));

    router.http.set_port(free_port()?);
    configure_fixture(&router, &keys)?;
    router.reload()?;
    router.wait_for_log("a restart is needed to apply http.listen")
}

#[test]
fn only_a_configured_proxy_names_the_client() -> Result<()> {
    let router = start_fixture(PROXIED)?;
    let headers = "X-Forwarded-For: 198.18.200.1, 198.18.1.1\r\nX-Forwarded-Proto: https\r\n\
                   Forwarded: for=198.18.1.1, for=\"198.18.200.1:7\"\r\n";
    let plain = request(HOST, "/", headers);
    let text = format!("PROXY TCP6 2001:db8:a::1 ::1 7 80\r\n{plain}");
    let fixed = b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x0c";
    let binary = [
        fixed,
        &[198, 18, 200, 1, 127, 0, 0, 1, 0, 7, 0, 80][..],
        plain.as_bytes(),
    ]
    .concat();
    for (proxy, protocol, bytes, expected) in [
        (
            "127.0.0.1",
            "x-forwarded-for",
            plain.as_bytes(),
            "https://a.example/",
        ),
        (
            "127.0.0.1",
            "forwarded",
            plain.as_bytes(),
            "http://b.example/",
        ),
        ("127.0.0.1", "proxy", text.as_bytes(), "http://a.example/"),
        ("127.0.0.1", "proxy", &binary, "http://b.example/"),
        ("127.0.0.1", "proxy", plain.as_bytes(), "closed"),
        (
            "127.0.0.2",
            "x-forwarded-for",
            plain.as_bytes(),
            "http://d.example/",
        ),
        (
            "127.0.0.2",
            "forwarded",
            plain.as_bytes(),
            "http://d.example/",
        ),
        ("127.0.0.2", "proxy", plain.as_bytes(), "http://d.example/"),
        ("127.0.0.2", "proxy", text.as_bytes(), "400"),
    ] {
        let proxies = format!("{{ addresses = ['{proxy}'], protocol = '{protocol}' }}");
        configure_fixture(
            &router,
            &format!("http = {{ listen = $HTTP, proxies = {proxies} }}"),
        )?;
        router.reload()?;
        let reply = exchange(connect(router.http)?, bytes);
        let outcome = reply.map_or("closed".into(), |reply| reply.outcome());
        assert_eq!(outcome, expected, "{proxy} {protocol}");
    }
    Ok(())
}

#[test]
fn ipv4_clients_of_a_dual_stack_socket_find_their_route() -> Result<()> {
    let link = Link::new()?;
    let mut router = Router::in_netns(&link.server)?;
    configure_fixture(&router, "http.listen = ['[::]:80']")?;
    router.start()?;
    for (source, server, expected) in [
        (
            "198.18.200.9",
            Link::SERVER_V4.to_string(),
            "http://b.example/",
        ),
        (
            "2001:db8:a::9",
            format!("[{}]", Link::SERVER_V6),
            "http://a.example/",
        ),
    ] {
        link.client_at(source)?;
        let mut curl = curl_command(Some(&link.client));
        curl.args([
            "--interface",
            source,
            "-H",
            "Host: v.cdn.example",
            &format!("http://{server}"),
        ]);
        assert_eq!(
            Reply::parse(&redirector_lab::output(&mut curl)?)?.outcome(),
            expected
        );
    }
    Ok(())
}

#[test]
fn locations_agree_with_the_model_on_a_nested_table() -> Result<()> {
    let table = Table::synthetic(6, 2000).with_nested(6, 500);
    let capabilities = table.by_label().into_iter();
    let capabilities =
        capabilities.map(|(label, nets)| http_target(&Table::target(label)).cidrs(nets));
    let mut router = Router::on_loopback()?;
    router.write("a.json", fci::advertisement(capabilities))?;
    router.configure(&format!(
        r#"{PROXIED}
        host = [{{ name = "{HOST}", http-default = "//{}" }}]
        dcdn = [{{ name = "a", fci.file = "a.json" }}]"#,
        Table::DEFAULT_TARGET
    ))?;
    router.start()?;
    let model = table.model();
    for client in table.edges(6, 500) {
        let expected = format!("http://{}/", model.target(client));
        assert_eq!(
            locate(&router, &client.to_string(), HOST, "/")?,
            expected,
            "{client}"
        );
    }
    Ok(())
}

#[test]
fn a_fallback_name_is_never_delegated_and_loops_are_caught() -> Result<()> {
    let both = |name: &str| fci::redirect(name).with("http-target", json!({ "host": name }));
    let capabilities = [
        both("a.example"),
        both("w.cdn.example").cidrs(["198.18.200.0/24"]),
    ];
    let mut router = Router::on_loopback()?;
    router.write("a.json", fci::advertisement(capabilities))?;
    let config = |name: &str, fallback: &str| {
        format!(
            r#"{PROXIED}
            dns.listen = $DNS
            zone = [{{ name = "cdn.example", nameservers = ["ns.example"] }}]
            dcdn = [{{ name = "a", fci.file = "a.json" }}]
            [[host]]
            name = "{name}"
            dns-default = "d.example"
            http-default = "//d.example"
            fallback = "{fallback}""#
        )
    };
    router.configure(&config("*.cdn.example", "back.cdn.example"))?;
    router.start()?;
    for (host, client, target) in [
        (HOST, "198.18.1.0", "a.example"),
        ("back.cdn.example", "198.18.1.0", "d.example"),
        (HOST, "198.18.200.0", "d.example"),
    ] {
        assert_eq!(
            locate(&router, client, host, "/a")?,
            format!("http://{target}/a")
        );
        let reply = router
            .client()
            .udp(&Query::new(host).subnet(&format!("{client}/24")))?;
        assert_eq!(reply.target(), Some(target));
    }
    assert!(router.log().contains("w.cdn.example"), "{}", router.log());

    router.configure(&config(HOST, HOST))?;
    let error = router.run(&["check"]).unwrap_err().to_string();
    assert!(error.contains("clients would loop"), "{error}");
    Ok(())
}
