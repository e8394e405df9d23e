//! The proxy protocol's cases 1, 2 and 4, with the names of its figures.

use anyhow::Result;
use redirector_lab::dns::{Query, rcode, rtype};
use redirector_lab::peers::http::header;
use redirector_lab::{Router, free_port};

use crate::peer;
use crate::support::*;

const VIDEO: &str = "video.cp.example";

fn cdn_b(keys: &str) -> Result<Router> {
    let config = format!(
        r#"
        dns.listen = $DNS
        http.listen = $HTTP
        peering.listen = $PEERING
        zone = [{{ name = "op-b.example", nameservers = ["ns.example.net"] }}]
        [[ucdn]]
        name = "a"
        token-file = "peer.token"
        hosts = ["{VIDEO}", "*.live.cp.example"]
        fallback = "//back.example.net"
        {keys}
        [[surrogate]]
        name = "node1"
        footprints = ["198.51.100.0/24", "127.0.0.0/8"]
        dns-target = "203.0.113.1"
        http-target = {{ host = "node1.cdni.op-b.example", include-redirecting-host = true }}
        "#
    );
    start(Router::on_loopback()?, &config)
}

fn cdn_a(proxy: &str) -> Result<Router> {
    let ri = format!("ri.proxy = {{ domain = 'cdni.op-b.example', {proxy} }}");
    let config = ucdn_config(&format!(
        "[[dcdn]]\nname = 'b'\ntoken-file = 'peer.token'\n{ri}"
    ));
    start(
        Router::on_loopback()?,
        &config.replace("example.com", "cp.example"),
    )
}

fn location(server: std::net::SocketAddr, path: &str, client: &str) -> Result<String> {
    let head = [
        format!("GET {path}"),
        format!("Host: {VIDEO}"),
        format!("X-Forwarded-For: {client}"),
    ];
    let response = send(server, &head.each_ref().map(String::as_str), "")?;
    assert_eq!(response.status, 302);
    Ok(response.location().to_owned())
}

#[test]
fn case_1_gives_the_address_of_the_dcdns_request_router() -> Result<()> {
    let b = cdn_b("proxy = { domain = 'cdni.op-b.example', router = '192.0.2.80' }")?;
    let a = cdn_a(&format!("dns = '{}'", b.dns[0]))?;
    let reply = a.client().udp(&Query::new(VIDEO))?;
    assert_eq!(
        (reply.answers[0].name.as_str(), reply.target()),
        (VIDEO, Some("192.0.2.80"))
    );
    let reply = a.client().udp(&Query::new(VIDEO).qtype(rtype::AAAA))?;
    assert_eq!((reply.rcode, reply.target()), (rcode::NOERROR, None));
    assert_eq!(
        a.client().udp(&Query::new("x.live.cp.example"))?.target(),
        Some("192.0.2.80")
    );
    assert_eq!(
        a.client().udp(&Query::new("other.cp.example"))?.target(),
        Some(DEFAULT)
    );
    // Its step 4.
    let node = location(b.http, "/a.mp4", "unknown")?;
    assert_eq!(
        node,
        "http://node1.cdni.op-b.example/video.cp.example/a.mp4"
    );
    // It has no `http`.
    assert_eq!(
        location(a.http, "/a", "198.51.100.1")?,
        format!("http://{DEFAULT}/a")
    );
    Ok(())
}

#[test]
fn case_2_gives_a_cname_that_the_dcdn_then_steers() -> Result<()> {
    let b = cdn_b("proxy.domain = 'cdni.op-b.example'\ndns-target = 'rr.cdni.op-b.example'")?;
    let a = cdn_a(&format!("dns = '{}'", b.dns[0]))?;
    let alias = "video.cp.example.rr.cdni.op-b.example";
    for subnet in ["198.51.100.0/24", "203.0.113.0/24"] {
        assert_eq!(
            a.client().udp(&Query::new(VIDEO).subnet(subnet))?.target(),
            Some(alias)
        );
    }
    wait_for_status(&a, "/0/ri/lookups", |it| {
        it["asked"] == 1 && it["cached"] == 1
    })?;
    for (subnet, target) in [
        ("198.51.100.0/24", "203.0.113.1"),
        ("203.0.113.0/24", "back.example.net"),
    ] {
        assert_eq!(
            b.client().udp(&Query::new(alias).subnet(subnet))?.target(),
            Some(target)
        );
    }
    Ok(())
}

#[test]
fn a_dead_name_server_gives_the_default() -> Result<()> {
    let a = cdn_a(&format!("dns = '127.0.0.1:{}'", free_port()?))?;
    assert_eq!(a.client().udp(&Query::new(VIDEO))?.target(), Some(DEFAULT));
    wait_for_status(&a, "/0/ri/requests/unreachable", |it| it == 1)
}

#[test]
fn case_4_gives_the_dcdns_redirect() -> Result<()> {
    let b = cdn_b("proxy = {}")?;
    let a = cdn_a(&format!("http = 'http://{}'", b.peering))?;
    let node = location(a.http, "/a/b.mp4?c=d", "198.51.100.1")?;
    assert_eq!(
        node,
        "http://node1.cdni.op-b.example/video.cp.example/a/b.mp4?c=d"
    );
    assert_eq!(
        location(a.http, "/a", "203.0.113.1")?,
        format!("http://{DEFAULT}/a")
    );
    let stranger = send(
        b.peering,
        &["GET /video.cp.example/a", "Host: cdni.op-b.example"],
        "",
    )?;
    assert_eq!(stranger.status, 401);
    Ok(())
}

#[test]
fn a_forwarded_request_has_the_form_shown_and_stays_under_its_host() -> Result<()> {
    let said = peer::reply("")
        .status(302)
        .header("Location: http://node1.example/a");
    let peer = peer::saying(said)?;
    let a = cdn_a(&format!("http = 'http://{}'", peer.address))?;
    assert_eq!(
        location(a.http, "/a?b", "198.51.100.1")?,
        "http://node1.example/a"
    );
    let head = &peer.requests()[0].head;
    assert!(
        head.starts_with("GET /video.cp.example/a?b HTTP/1.1"),
        "{head}"
    );
    assert_eq!(header(head, "host"), Some("cdni.op-b.example"));
    assert_eq!(header(head, "x-forwarded-for"), Some("198.51.100.1"));
    for path in ["/../ri", "/%2e%2E/ri"] {
        assert_eq!(
            location(a.http, path, "198.51.100.1")?,
            format!("http://{DEFAULT}{path}")
        );
    }
    assert_eq!(peer.requests().len(), 1);
    Ok(())
}
