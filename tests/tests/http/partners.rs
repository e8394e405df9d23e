//! Advertisements as real partners write them.

use anyhow::Result;
use redirector_lab::{Router, fci};
use serde_json::json;

use crate::support::*;

#[test]
fn a_limit_for_one_host_leaves_the_others_alone() -> Result<()> {
    let full = json!({ "limit-type": "egress", "maximum-hard": 10, "current": 10 });
    let idle = json!({ "limit-type": "egress", "maximum-hard": 10, "current": 0 });
    let mut scoped = full.clone();
    scoped["scope"] = json!({ "type": "published-host", "value": ["other.cdn.example"] });
    let by_host = json!([{ "host": "third.cdn.example", "limits": [full] }]);
    let hosts = ["v.cdn.example", "other.cdn.example", "third.cdn.example"];
    let router = start_fixture(PROXIED)?;
    for (limits, spared, limited) in [
        (json!([{ "limits": [idle, scoped] }]), hosts[2], hosts[1]),
        (
            json!([{ "total-limits": [idle], "host-limits": by_host }]),
            hosts[1],
            hosts[2],
        ),
    ] {
        let limits = fci::capability("FCI.CapacityLimits", limits);
        router.write(
            "a.json",
            fci::advertisement([http_target("a.example"), limits]),
        )?;
        wait_for_location(&router, limited, "/", "http://d.example/")?;
        for host in [hosts[0], spared] {
            assert_eq!(
                locate(&router, "198.18.1.1", host, "/")?,
                "http://a.example/"
            );
        }
        assert!(
            router
                .run(&["explain", limited, "198.18.1.1"])?
                .contains("hard limit")
        );
    }
    Ok(())
}

#[test]
fn a_code_that_iso_3166_lacks_is_a_warning_wherever_it_is_written() -> Result<()> {
    let mut router = Router::on_loopback()?;
    router.write("feed.csv", "192.0.2.0/24,GB\n198.51.100.0/24,EL\n")?;
    let britain = http_target("a.example").footprint("countrycode", ["uk"]);
    router.write("a.json", fci::advertisement([britain]))?;
    let keys = "geo.databases = ['feed.csv']\nucdn = [{ name = 'u', footprints = ['ja-13'] }]";
    router.configure(&format!(
        r#"{PROXIED}{keys}
        host = [{{ name = "v.example", http-default = "//d.example" }}]
        dcdn = [{{ name = "a", fci.file = "a.json" }}]"#
    ))?;
    router.start()?;
    router.wait_for_log(r#"capabilities[0]: ISO 3166 has no country "uk"; is "gb" meant?"#)?;
    router.wait_for_log(r#"line 2: ISO 3166 has no country "el"; is "gr" meant?"#)?;
    router.wait_for_log(r#"uCDN u: ISO 3166 has no country "ja"; is "jp" meant?"#)
}
