//! A sticky host gives a client one dCDN, however it is asked.

use std::collections::BTreeSet;

use anyhow::Result;
use redirector_lab::{Router, fci};
use serde_json::json;

use crate::support::*;

const CONFIG: &str = r#"
    provider-id = "AS64500:0"
    dns.listen = $DNS
    peering.listen = $PEERING
    http = { listen = $HTTP, proxies = { addresses = ["127.0.0.1"], protocol = "x-forwarded-for" } }
    zone = [{ name = "example.com", nameservers = ["ns.example.net"] }]
    ucdn = [{ name = "up", token-file = "peer.token" }]
    dcdn = [{ name = "next", fci.file = "next.json" }, { name = "b", priority = 20, fci.file = "b.json" }]
    [[host]]
    name = "www.example.com"
    dns-default = "default.example.net"
    http-default = "http://default.example.net"
    sticky = true
    dcdns = { b = { weight = 2, priority = 10 } }
"#;

fn node() -> Result<Router> {
    let router = Router::on_loopback()?;
    let b = fci::redirect("b.example.net").with("http-target", json!({ "host": "b.example.net" }));
    router.write("b.json", fci::advertisement([b]))?;
    start(router, CONFIG)
}

#[test]
fn dns_http_the_interface_explain_and_another_node_agree() -> Result<()> {
    let (router, other, mut targets) = (node()?, node()?, BTreeSet::new());
    for number in 0..12 {
        let (subnet, client) = (
            format!("198.18.{number}.0/24"),
            format!("198.18.{number}.77"),
        );
        let answer = steer(&router.client(), &subnet)?;
        assert_eq!(steer(&other.client(), &subnet)?, answer);
        let target = answer.strip_suffix("/24").expect(&answer);
        assert_eq!(
            get(&router, &client, "/", &[])?.location(),
            format!("http://{target}/")
        );

        let request = with(dns_request(), "dns/c-subnet", subnet.as_str());
        let response = call(router.peering, "POST /ri", request)?;
        assert_eq!(response.body["dns"]["cname"], json!([target]));
        assert_eq!(response.body["scope"]["iprange"], json!([subnet]));
        assert_ne!(response.header("cache-control"), Some("public, max-age=1"));

        let explanation = router.run(&["explain", HOST, &client])?;
        assert!(
            explanation.contains(&format!("DNS: {target} (")),
            "{explanation}"
        );
        targets.insert(target.to_owned());
    }
    assert_eq!(targets.len(), 2);
    Ok(())
}
