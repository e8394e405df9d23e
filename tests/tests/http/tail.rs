//! HTTP and RI requests in `tail`.

use anyhow::Result;
use redirector_lab::{Process, wait_until};
use serde_json::{Value, json};

use crate::support::*;

#[test]
fn tail_shows_redirects_and_ri_requests_and_can_mask_them() -> Result<()> {
    let router = start_fixture(&format!("{PROXIED}peering.listen = $PEERING"))?;
    router.write("token", "secret")?;
    let by_http = json!({
        "http": {
            "c-ip": "2001:db8:a:1::7", "cs-uri": "https://v.cdn.example/b?id=7",
            "cs-method": "GET\n\u{1b}", "cs-version": "HTTP/1.1",
        },
        "cdn-path": ["AS64496:0"],
    });
    let by_dns = json!({
        "dns": {
            "resolver-ip": "192.0.2.7", "c-subnet": "198.18.1.128/25",
            "qtype": "AAAA", "qclass": "IN", "qname": "other.example",
        },
        "cdn-path": ["AS64496:0"],
    });
    let whole = [
        "http 198.18.1.7:0 v.cdn.example GET dcdn http://a.example/a?id=7 dcdn=a",
        "ri [2001:db8:a:1::7]:0 v.cdn.example GET?? answered https://a.example/b?id=7 ucdn=u dcdn=a",
        "ri 192.0.2.7:0 other.example AAAA error-501 ucdn=u subnet=198.18.1.128/25",
    ];
    let masked = [
        "http 198.18.1.0:0 v.cdn.example GET dcdn http://a.example/a dcdn=a",
        "ri [2001:db8:a::]:0 v.cdn.example GET?? answered https://a.example/b ucdn=u dcdn=a",
        "ri 192.0.2.0:0 other.example AAAA error-501 ucdn=u subnet=198.18.1.0/25",
    ];
    for (mask, lines, client) in [
        (false, whole, "198.18.1.7:0"),
        (true, masked, "198.18.1.0:0"),
    ] {
        let keys = format!(
            "{PROXIED}peering.listen = $PEERING
            dns.query-log.mask-clients = {mask}
            ucdn = [{{ name = 'u', token-file = 'token' }}]"
        );
        configure_fixture(&router, &keys)?;
        router.reload()?;
        let text = Process::spawn("tail", &mut router.command(&["tail"])?)?;
        let json = Process::spawn("tail", &mut router.command(&["tail", "--json"])?)?;
        let redirect = || {
            let log = json.log();
            let mut entries = log.lines().flat_map(serde_json::from_str::<Value>);
            entries.find(|it| it["protocol"] == "http" && it["client"] == client)
        };
        wait_until("the three lines", || {
            locate(&router, "198.18.1.7", "v.cdn.example", "/a?id=7").unwrap();
            for body in [&by_http, &by_dns] {
                call(&router, "secret", "/ri", Some(&body.to_string())).unwrap();
            }
            let shown = text.log();
            let is_shown = |end: &&str| shown.lines().any(|line| line.ends_with(end));
            lines.iter().all(is_shown) && redirect().is_some()
        })?;
        let entry = redirect().unwrap();
        assert_eq!([&entry["name"], &entry["dcdn"]], ["v.cdn.example", "a"]);
        assert!(
            entry["location"]
                .as_str()
                .is_some_and(|it| it.ends_with("=7") != mask)
        );
    }
    Ok(())
}
