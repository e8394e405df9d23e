//! Health checks, against servers on the client's side of the link.

use anyhow::Result;
use redirector_lab::peers::http::{Call, Reply};
use redirector_lab::{Authority, fci};
use serde_json::{Value, json};

use crate::web_server;
use crate::{CLIENT, HOST, Site, offer};

/// The timeout is long, so that a loaded machine fails no check.
const QUICK: &str = "interval = 0.05, timeout = 20";
const TARGET: &str = "192.0.2.2";

fn health(keys: &str) -> String {
    format!("health = {{ {QUICK}, {keys} }}")
}

fn fault(site: &Site) -> Result<String> {
    Ok(site.dcdn("a")?["health"]["faults"][0]["error"].to_string())
}

#[test]
fn a_failed_target_loses_its_traffic_and_gets_it_back() -> Result<()> {
    let mut site = Site::new()?;
    let wide = web_server(&site.link.client, "192.0.2.2:80")?;
    site.link.client.ip("address add 192.0.2.3/24 dev eth0")?;
    let nested = web_server(&site.link.client, "192.0.2.3:80")?;
    site.advertise(
        "a",
        [
            offer(TARGET),
            fci::redirect("192.0.2.3").cidrs(["198.18.200.0/24"]),
        ],
    )?;
    site.advertise("b", [fci::redirect("b.example").cidrs(["198.18.0.0/15"])])?;
    site.router.write("a.token", "secret")?;
    let keys = format!(
        "token-file = 'a.token'\n{}",
        health("path = '/healthz?deep'")
    );
    site.start(&[("a", &keys), ("b", "priority = 20")])?;
    let answers =
        || [CLIENT, "198.18.200.0/24", "198.19.0.0/24"].map(|subnet| site.ask(subnet).unwrap());
    let healthy = ["192.0.2.2/17", "192.0.2.3/24", "b.example/16"];

    site.wait_for_status("a", "/health/up", 2)?;
    assert_eq!(answers(), healthy);
    let request = wide.requests()[0].head.to_lowercase();
    assert!(
        request.starts_with("get /healthz?deep http/1.1\r\nhost: 192.0.2.2\r\n"),
        "{request}"
    );
    assert!(!request.contains("secret"));

    wide.say(Reply::new("").status(503));
    site.wait_for_status("a", "/health/down", 1)?;
    assert_eq!(answers(), ["b.example/17", "192.0.2.3/24", "b.example/16"]);
    assert!(site.reason("a", HOST, "198.18.1.0")?.contains("unhealthy"));
    assert!(fault(&site)?.contains("503"));

    drop(nested);
    site.wait_for_status("a", "/health/down", 2)?;
    assert_eq!(answers(), ["b.example/15"; 3]);

    wide.say(Reply::new("").status(302));
    site.wait_for_status("a", "/health/down", 1)?;
    assert_eq!(answers(), ["192.0.2.2/17", "b.example/24", "b.example/16"]);

    let _nested = web_server(&site.link.client, "192.0.2.3:80")?;
    site.wait_for_status("a", "/health/up", 2)?;
    assert_eq!(answers(), healthy);
    Ok(())
}

#[test]
fn https_checks_verify_the_certificate() -> Result<()> {
    let (mut site, authority) = (Site::new()?, Authority::new()?);
    let identity = authority.server(&["edge.example"])?;
    let server = web_server(&site.link.client, "192.0.2.2:8443")?;
    server.present(&identity)?;
    site.advertise("a", [offer(TARGET)])?;
    site.router.write("ca.pem", Authority::new()?.pem())?;
    let keys = health(
        "protocol = 'https', port = 8443, host = 'edge.example', ca = 'ca.pem', status = [200]",
    );
    site.start(&[("a", &keys)])?;
    site.wait_for_status("a", "/health/down", 1)?;
    assert!(fault(&site)?.contains("certificate"), "{}", fault(&site)?);

    site.router.write("ca.pem", authority.pem())?;
    site.wait_for_answer(CLIENT, "192.0.2.2/16")?;
    assert!(
        server
            .requests()
            .iter()
            .any(|request| request.header("host") == Some("edge.example:8443"))
    );
    server.say(Reply::new("").status(204));
    site.wait_for_status("a", "/health/down", 1)?;

    site.router.write("ca.pem", "not a certificate")?;
    let check = site.router.try_run(&["check"])?;
    assert!(!check.status.success() && String::from_utf8(check.stderr)?.contains("ca.pem"));
    Ok(())
}

#[test]
fn checks_follow_reloads_and_advertisements() -> Result<()> {
    let mut site = Site::new()?;
    let server = web_server(&site.link.client, "192.0.2.2:80")?;
    server.on("/", Call::wait_for_hangup);
    site.advertise("a", [offer(TARGET)])?;
    site.start(&[("a", "health = { interval = 0.05, timeout = 0.1 }")])?;
    site.wait_for_status("a", "/health/down", 1)?;
    assert!(fault(&site)?.contains("timed out"));

    // The silent server does accept connections. Until it has risen, the target stays down.
    let reload = |keys: &str| {
        site.configure("", &[("a", keys)])
            .and_then(|()| site.router.reload())
    };
    reload(&health("protocol = 'tcp', rise = 1000000"))?;
    server.wait_for_more_connections(5)?;
    assert_eq!(site.dcdn("a")?["health"]["down"], 1);
    assert!(site.ask(CLIENT)?.starts_with(crate::DEFAULT));
    reload(&health("protocol = 'tcp'"))?;
    site.wait_for_answer(CLIENT, "192.0.2.2/16")?;

    // Nothing listens at the new target.
    site.advertise("a", [offer("192.0.2.53")])?;
    site.wait_for_status("a", "/health/faults/0/target", "192.0.2.53")?;
    site.wait_for_status("a", "/health/down", 1)?;
    assert_eq!(site.dcdn("a")?["health"]["up"], 0);

    reload("")?;
    site.wait_for_answer(CLIENT, "192.0.2.53/16")?;
    site.wait_for_status("a", "/health", Value::Null)
}

#[test]
fn a_peer_cannot_make_us_probe_loopback() -> Result<()> {
    let mut site = Site::new()?;
    let own = web_server(&site.link.server, "127.0.0.1:8080")?;
    let http = |host: &str| {
        fci::withdrawal()
            .with("http-target", json!({ "host": host }))
            .cidrs(["203.0.113.0/24"])
    };
    site.advertise(
        "a",
        [
            offer("localhost"),
            http("127.0.0.1:8080"),
            http("[::ffff:127.0.0.1]"),
        ],
    )?;
    site.start(&[("a", &health("port = 8080"))])?;
    site.wait_for_status("a", "/health/faults/2/state", "unchecked")?;
    assert!(site.warnings()?.contains("`health.allow`"));
    assert_eq!(site.ask(CLIENT)?, "localhost/16");
    assert_eq!(own.connections(), 0);

    site.configure("", &[("a", &health("port = 8080, allow = ['127.0.0.1']"))])?;
    site.router.reload()?;
    site.wait_for_status("a", "/health/up", 3)?;
    assert!(!site.warnings()?.contains("health"));
    Ok(())
}
