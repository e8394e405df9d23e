//! What rules a dCDN out, and how `explain` words it.

use anyhow::Result;
use redirector_lab::fci;
use serde_json::json;

use crate::{CLIENT, HOST, Site, offer};

fn modes(modes: &[&str]) -> fci::Capability {
    fci::capability("FCI.RedirectionMode", json!({ "redirection-modes": modes }))
}

fn protocols(names: &[&str]) -> fci::Capability {
    fci::capability(
        "FCI.DeliveryProtocol",
        json!({ "delivery-protocols": names }),
    )
}

#[test]
fn a_mode_counts_within_its_footprint() -> Result<()> {
    let mut site = Site::new()?;
    let dns = modes(&["DNS-I"]).cidrs(["198.18.0.0/18"]);
    site.advertise("a", [offer("a.example"), modes(&["HTTP-I", "DNS-R"]), dns])?;
    site.advertise("b", [offer("b.example")])?;
    site.start(&[("a", ""), ("b", "priority = 20")])?;
    assert_eq!(site.ask(CLIENT)?, "a.example/18");
    assert_eq!(site.ask("198.18.200.0/24")?, "b.example/17");
    assert!(
        site.reason("a", HOST, "198.18.200.0")?
            .contains("redirection mode")
    );
    Ok(())
}

#[test]
fn a_host_goes_only_where_its_delivery_protocols_are_offered() -> Result<()> {
    let mut site = Site::new()?;
    let secure = protocols(&["https/1.1"]).cidrs(["198.18.0.0/18"]);
    let both = offer("a.example").with("http-target", json!({ "host": "a.example" }));
    site.advertise("a", [both, protocols(&["http/1.1"]), secure])?;
    let host = "[http]\nlisten = $HTTP\n[[host]]\nname = 's.cdn.example'\ndns-default = 'd.example'\n\
                http-default = 'https://d.example'\ndelivery-protocols = ['https/1.1']";
    site.configure(host, &[("a", "")])?;
    site.router.start()?;
    assert_eq!(site.ask_for("s.cdn.example", CLIENT)?, "a.example/18");
    assert!(
        site.ask_for("s.cdn.example", "198.18.200.0/24")?
            .starts_with("d.example/")
    );
    assert!(site.ask("198.18.200.0/24")?.starts_with("a.example/"));

    let explained = site
        .router
        .json(&["explain", "s.cdn.example", "198.18.200.0"])?;
    let chosen =
        ["dns", "http", "https"].map(|service| explained[service]["dcdns"][0]["chosen"] == true);
    assert_eq!(chosen, [false, true, false], "{explained}");
    Ok(())
}

#[test]
fn a_dcdn_gets_only_the_hosts_and_prefixes_that_it_is_allowed() -> Result<()> {
    let mut site = Site::new()?;
    let by_name = fci::redirect("named.example").hosts(["other.cdn.example"]);
    site.advertise("a", [fci::redirect("a.example"), by_name])?;
    site.start(&[(
        "a",
        "allow = { hosts = ['v.cdn.example'], prefixes = ['198.18.0.0/16'] }",
    )])?;
    assert_eq!(site.ask(CLIENT)?, "a.example/16");
    assert_eq!(site.ask("198.19.0.0/24")?, "d.example/16");
    assert!(site.ask("2001:db8:1::/56")?.starts_with("d.example/"));
    assert_eq!(site.ask_for("other.cdn.example", CLIENT)?, "d.example/0");
    Ok(())
}

#[test]
fn explain_says_why_each_dcdn_lost() -> Result<()> {
    let mut site = Site::new()?;
    let usual = || offer("x.example");
    let full = json!({ "limits": [{ "limit-type": "sessions", "maximum-hard": 5, "current": 5 }] });
    let withdrawn = fci::withdrawal().cidrs([CLIENT]);
    let cases = [
        ("winner", "priority = 15", vec![usual()], "won: priority 15"),
        (
            "dearer",
            "priority = 20",
            vec![usual()],
            "lost: its priority",
        ),
        (
            "elsewhere",
            "",
            vec![fci::redirect("x.example").cidrs(["203.0.113.0/24"])],
            "lost: no footprint",
        ),
        (
            "withdrawn",
            "",
            vec![usual(), withdrawn],
            "lost: its capability here has no dns-target",
        ),
        (
            "mode",
            "",
            vec![usual(), modes(&["HTTP-I"])],
            "lost: it does not advertise this redirection mode",
        ),
        (
            "hosts",
            "allow.hosts = ['other.cdn.example']",
            vec![usual()],
            "lost: its allow.hosts",
        ),
        (
            "prefixes",
            "allow.prefixes = ['203.0.113.0/24']",
            vec![usual()],
            "lost: its allow.prefixes",
        ),
        ("drained", "", vec![usual()], "lost: it is drained"),
        (
            "full",
            "",
            vec![usual(), fci::capability("FCI.CapacityLimits", full)],
            "lost: sessions has reached its hard limit",
        ),
        (
            "dead",
            "health = { fall = 1 }",
            vec![offer("192.0.2.2")],
            "lost: its target is unhealthy",
        ),
    ];
    for (name, _, capabilities, _) in &cases {
        site.advertise(name, capabilities.clone())?;
    }
    site.start(&cases.each_ref().map(|&(name, keys, ..)| (name, keys)))?;
    site.router.run(&["drain", "drained"])?;
    site.wait_for_status("dead", "/health/down", 1)?;

    let explained = site.router.run(&["explain", HOST, "198.18.1.0"])?;
    for (name, .., verdict) in cases {
        assert!(
            explained.contains(&format!("{name} {verdict}")),
            "{name}: {explained}"
        );
    }
    Ok(())
}
