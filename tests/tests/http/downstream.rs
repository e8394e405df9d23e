//! The downstream role: surrogates, fallbacks, and a uCDN's metadata.

use std::net::SocketAddr;

use anyhow::{Result, ensure};
use redirector_lab::dns::Query;
use redirector_lab::{Router, free_port, replace_file, wait_for, wait_until};
use serde_json::{Value, json};

use crate::support::*;

const ENTRANCE: &str = "us-east1.dcdn.example.com";
const HOST: &str = "a.service123.ucdn.example.com";
const REDIRECTED: &str = "/cache/1/a.service123.ucdn.example.com/vod/1/movie.mp4?a=%2F";
const AT_SURROGATE: &str = "http://near.example/vod/1/movie.mp4?a=%2F";

fn fallback(value: Value) -> Value {
    let object =
        json!({ "generic-metadata-type": "MI.FallbackTarget", "generic-metadata-value": value });
    json!({ "metadata": [object] })
}

/// Hosts with their fallbacks.
fn host_index(hosts: &[(&str, &str)]) -> String {
    let host = |(host, to): &(&str, &str)| json!({ "host": host, "host-metadata": fallback(json!({ "host": to })) });
    json!({ "hosts": Value::from_iter(hosts.iter().map(host)) }).to_string()
}

fn dcdn(metadata: &str) -> Result<Router> {
    let router = Router::on_loopback()?;
    router.write("u.token", "u")?;
    router.configure(&format!(
        r#"{PROXIED}
        dns.listen = $DNS
        peering.listen = $PEERING
        zone = [{{ name = "dcdn.example.com", nameservers = ["ns.example"] }}]
        host = [{{ name = "own.example", http-default = "//d.example" }}]
        [[ucdn]]
        name = "u"
        token-file = "u.token"
        hosts = ["*.ucdn.example.com"]
        {metadata}
        dns-target = "u.dcdn.example.com"
        http-target = {{ host = "{ENTRANCE}", path-prefix = "/cache/1/", include-redirecting-host = true }}
        [[surrogate]]
        name = "near"
        priority = 1
        footprints = ["198.18.1.0/24"]
        dns-target = "near.example"
        http-target.host = "near.example"
        [[surrogate]]
        name = "far"
        footprints = ["198.18.0.0/16", "2001:db8::/32"]
        dns-target = "far.example"
        http-target = {{ host = "far.example:8443", scheme = "https", include-redirecting-host = true }}"#
    ))?;
    Ok(router)
}

fn cname(router: &Router, name: &str, subnet: &str) -> Result<String> {
    let reply = router.client().udp(&Query::new(name).subnet(subnet))?;
    Ok(reply.target().unwrap_or("none").to_owned())
}

/// The `dns-target` that each host is advertised with.
fn advertised(router: &Router) -> Result<Value> {
    let document = call(router, "u", "/fci", None)?.json()?;
    let mut targets = json!({});
    for capability in document["capabilities"].as_array().into_iter().flatten() {
        let value = &capability["capability-value"];
        for host in value["redirecting-hosts"].as_array().into_iter().flatten() {
            targets[host.as_str().unwrap_or_default()] = value["dns-target"]["host"].clone();
        }
    }
    Ok(targets)
}

fn wait_for_advertised(router: &Router, expected: Value) -> Result<()> {
    wait_for("the advertisement", || {
        let found = advertised(router)?;
        ensure!(found == expected, "it has {found}");
        Ok(())
    })
}

/// With the target of RFC 8804 §2.5.1 and the fallback of §3.1.
#[test]
fn clients_go_to_a_surrogate_or_else_back_with_their_path() -> Result<()> {
    let mut router = dcdn("metadata.file = 'hosts.json'")?;
    let way_back = json!({ "host": "fallback-a.service123.ucdn.example", "scheme": "https" });
    let index = json!({ "hosts": [{ "host": HOST, "host-metadata": fallback(way_back) }] });
    router.write("hosts.json", index.to_string())?;
    router.start()?;

    let near = (AT_SURROGATE, "near.example");
    let far = (
        "https://far.example:8443/a.service123.ucdn.example.com/vod/1/movie.mp4?a=%2F",
        "far.example",
    );
    let back = (
        "https://fallback-a.service123.ucdn.example/vod/1/movie.mp4?a=%2F",
        "fallback-a.service123.ucdn.example",
    );
    let expect = |client: &str, (location, name): (&str, &str)| {
        assert_eq!(locate(&router, client, ENTRANCE, REDIRECTED)?, location);
        assert_eq!(
            locate(&router, client, HOST, "/vod/1/movie.mp4?a=%2F")?,
            location
        );
        assert_eq!(
            cname(&router, "u.dcdn.example.com", &format!("{client}/24"))?,
            name
        );
        anyhow::Ok(())
    };
    expect("198.18.1.0", near)?;
    expect("198.18.2.0", far)?;
    expect("198.19.0.0", back)?;
    router.run(&["drain", "near"])?;
    expect("198.18.1.0", far)?;
    router.run(&["drain", "far"])?;
    expect("198.18.1.0", back)?;
    router.run(&["undrain", "near"])?;
    router.reload()?;
    expect("198.18.1.0", near)?;
    expect("198.18.2.0", back)?;

    for path in [
        "/",
        "/cache/1/",
        "/cache/1/own.example/a",
        "/cache/1/b.ucdn.example.com/a",
    ] {
        assert_eq!(
            locate(&router, "198.18.1.0", ENTRANCE, path)?,
            "404",
            "{path}"
        );
    }
    assert_eq!(
        locate(&router, "198.18.1.0", "own.example", "/")?,
        "http://d.example/"
    );
    Ok(())
}

#[test]
fn each_fallback_has_its_own_dns_target_and_foreign_names_are_skipped() -> Result<()> {
    let mut router = dcdn("metadata.file = 'hosts.json'")?;
    router.write("hosts.json", host_index(&[(HOST, "f.example")]))?;
    router.start()?;
    wait_for_advertised(&router, json!({ HOST: "u.dcdn.example.com" }))?;

    let other = "b.ucdn.example.com";
    let hosts = [
        (HOST, "f.example"),
        (other, "g.example"),
        ("bank.example", "f.example"),
        ("own.example", "f.example"),
        ("loop.ucdn.example.com", "loop.ucdn.example.com"),
    ];
    router.write("hosts.json", host_index(&hosts))?;
    let aliases = [
        "f.example.u.dcdn.example.com",
        "g.example.u.dcdn.example.com",
    ];
    wait_for_advertised(&router, json!({ HOST: aliases[0], other: aliases[1] }))?;
    assert_eq!(cname(&router, aliases[0], "198.19.0.0/24")?, "f.example");
    assert_eq!(cname(&router, aliases[1], "198.19.0.0/24")?, "g.example");
    assert_eq!(cname(&router, aliases[1], "198.18.1.0/24")?, "near.example");
    assert_eq!(cname(&router, other, "198.18.1.0/24")?, "none");
    for (host, expected) in [
        ("bank.example", "404"),
        ("loop.ucdn.example.com", "404"),
        ("own.example", "http://d.example/"),
    ] {
        assert_eq!(locate(&router, "198.18.1.1", host, "/")?, expected);
    }
    router.wait_for_log("bank.example is skipped")
}

#[test]
fn a_ucdn_without_metadata_uses_its_configured_fallback() -> Result<()> {
    let mut router = dcdn("fallback = '//f.example'")?;
    router.start()?;
    let location = locate(&router, "198.19.0.1", ENTRANCE, REDIRECTED)?;
    assert_eq!(location, "http://f.example/vod/1/movie.mp4?a=%2F");
    wait_for_advertised(
        &router,
        json!({ "*.ucdn.example.com": "u.dcdn.example.com" }),
    )
}

#[test]
fn metadata_is_fetched_with_its_links_and_outlasts_faults_and_restarts() -> Result<()> {
    let address = SocketAddr::from(([127, 0, 0, 1], free_port()?));
    let server = nginx(
        None,
        address,
        "etag off; if ($http_authorization != 'Bearer u') { return 401; }",
    )?;
    let publish = |name: &str, text: String| replace_file(&server.dir.path().join(name), text);
    let linking_to = |href: &str| {
        let link = json!({ "type": "MI.HostMetadata", "href": href });
        json!({ "hosts": [{ "host": HOST, "host-metadata": link }] }).to_string()
    };
    publish("mi/index", linking_to("a"))?;
    publish("mi/a", fallback(json!({ "host": "f.example" })).to_string())?;
    let mut router = dcdn(&format!(
        "metadata = {{ url = 'http://{address}/mi/index', interval = 0.1 }}"
    ))?;
    router.start()?;
    wait_for_location(&router, ENTRANCE, REDIRECTED, AT_SURROGATE)?;

    let way_back = |router: &Router| cname(router, "u.dcdn.example.com", "198.19.0.0/24");
    publish("mi/a", fallback(json!({ "host": "g.example" })).to_string())?;
    wait_until("the new fallback", || {
        way_back(&router).is_ok_and(|name| name == "g.example")
    })?;

    let elsewhere = format!("http://127.0.0.1:{}/a", free_port()?);
    for (index, complaint) in [
        ("{\"hosts\": [".to_owned(), "not JSON"),
        ("{}".to_owned(), "expected a HostIndex"),
        (linking_to("missing"), "404"),
        (linking_to(&elsewhere), "not its origin"),
    ] {
        publish("mi/index", index)?;
        wait_for(complaint, || {
            let status = &router.status()?["ucdns"][0];
            let error = status["last-error"].as_str().unwrap_or_default();
            ensure!(
                error.contains(complaint) && status["hosts"] == 1,
                "{status}"
            );
            Ok(())
        })?;
        assert_eq!(way_back(&router)?, "g.example");
    }

    drop(server);
    router.reload()?;
    assert_eq!(way_back(&router)?, "g.example");
    router.kill()?;
    router.start()?;
    assert_eq!(way_back(&router)?, "g.example");
    assert_eq!(
        locate(&router, "198.18.1.1", ENTRANCE, REDIRECTED)?,
        AT_SURROGATE
    );
    Ok(())
}
