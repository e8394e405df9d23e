//! Shedding by FCI.CapacityLimits.

use anyhow::Result;
use redirector_lab::peers::http::Reply;
use redirector_lab::{fci, wait_until};
use serde_json::{Value, json};

use crate::web_server;
use crate::{CLIENT, HOST, Site, assert_split, offer};

const KEEP: &str = "/capacity/keep-percent";

/// Limits egress in the lower half of the footprint, softly at 60 Gbit/s and hard at 100.
fn advertise(site: &Site, current_gigabits: Option<u64>) -> Result<()> {
    let limit = json!({
        "limit-type": "egress",
        "maximum-soft": 60_000_000_000u64,
        "maximum-hard": 100_000_000_000u64,
        "current": current_gigabits.map(|gigabits| gigabits * 1_000_000_000),
        "telemetry-source": { "id": "east", "metric": "egress-5m" },
    });
    let limits = fci::capability("FCI.CapacityLimits", json!({ "limits": [limit] }));
    site.advertise("a", [offer("a.example"), limits.cidrs(["198.18.0.0/17"])])?;
    site.advertise("b", [offer("b.example")])
}

#[test]
fn current_usage_sheds_between_the_soft_and_the_hard_limit() -> Result<()> {
    let mut site = Site::new()?;
    advertise(&site, Some(100))?;
    let dcdns = [("a", ""), ("b", "priority = 20")];
    site.configure("", &dcdns)?;
    assert!(
        site.reason("a", HOST, "198.18.1.0")?.contains("hard limit"),
        "before the start"
    );
    site.start(&dcdns)?;
    assert_eq!(site.ask(CLIENT)?, "b.example/17");
    assert_eq!(site.ask("198.18.200.0/24")?, "a.example/17");

    // Just under the limit is within the margin.
    advertise(&site, Some(99))?;
    site.wait_for_status("a", "/capacity/limits/0/usage", 99_000_000_000u64)?;
    assert_eq!(site.dcdn("a")?.pointer(KEEP), Some(&json!(0)));

    advertise(&site, Some(10))?;
    site.wait_for_status("a", KEEP, 100)?;
    assert_eq!(site.ask(CLIENT)?, "a.example/16");

    advertise(&site, Some(70))?;
    site.wait_for_status("a", KEEP, 75)?;
    assert_split(
        &site.split(CLIENT, 20_000)?,
        &[("a.example", 75.0), ("b.example", 25.0)],
    );
    assert!(site.reason("a", HOST, "198.18.1.0")?.contains("soft limit"));

    advertise(&site, None)?;
    site.wait_for_status("a", KEEP, 100)?;
    assert!(site.warnings()?.contains("its usage is unknown"));
    Ok(())
}

#[test]
fn telemetry_sheds_and_its_loss_does_not_lock_the_dcdn_out() -> Result<()> {
    let mut site = Site::new()?;
    advertise(&site, None)?;
    let server = web_server(&site.link.server, "127.0.0.1:9000")?;
    server.say(Reply::new(r#"{"egress-5m": 8e10}"#));
    site.router.write("load.token", "secret")?;
    let source = "id = 'east', url = 'http://127.0.0.1:9000/load?key=hidden', interval = 0.02, token-file = 'load.token'";
    let keys = |max_age| format!("telemetry = [{{ {source}, max-age = {max_age} }}]");
    site.start(&[("a", &keys("3600")), ("b", "priority = 20")])?;

    site.wait_for_status("a", KEEP, 50)?;
    assert_split(
        &site.split(CLIENT, 20_000)?,
        &[("a.example", 50.0), ("b.example", 50.0)],
    );
    assert!(server.requests()[0].header("authorization") == Some("Bearer secret"));

    server.say(Reply::new(r#"{"egress-5m": 100000000000}"#));
    site.wait_for_status("a", KEEP, 0)?;
    assert_eq!(site.ask(CLIENT)?, "b.example/17");

    // A reading outlasts failed polls.
    server.say(Reply::new("<html>"));
    server.next_requests("/load", 5)?;
    let status = site.dcdn("a")?;
    assert_eq!(status.pointer(KEEP), Some(&json!(0)));
    assert!(
        status["capacity"]["telemetry"][0]["error"]
            .to_string()
            .contains("not a JSON object")
    );
    assert!(!format!("{status}{}", site.router.log()).contains("hidden"));

    server.say(Reply::new(r#"{"egress-5m": 1}"#));
    site.wait_for_status("a", KEEP, 100)?;
    assert_eq!(site.ask(CLIENT)?, "a.example/16");

    server.say(Reply::new(r#"{"egress-5m": 2e11}"#));
    site.configure("", &[("a", &keys("0.2")), ("b", "priority = 20")])?;
    site.router.reload()?;
    server.next_requests("/load", 5)?;
    site.wait_for_status("a", KEEP, 0)?;
    server.say(Reply::new("").status(503));
    wait_until("a warning", || {
        site.warnings().is_ok_and(|all| all.contains("no fresh"))
    })?;
    site.wait_for_status("a", KEEP, 100)?;
    assert_eq!(
        site.dcdn("a")?["capacity"]["limits"][0]["usage"],
        Value::Null
    );
    Ok(())
}
