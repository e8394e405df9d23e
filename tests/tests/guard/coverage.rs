//! What each dCDN offers and wins, and the warning when that jumps.

use anyhow::Result;
use redirector_lab::fci;
use serde_json::json;

use crate::site::{DEFAULT, PUSHED, Site, dcdn, offer, wait_for_guard};

#[test]
fn status_and_metrics_count_what_is_offered_and_won() -> Result<()> {
    let others = "[[dcdn]]\nname = 'b'\npriority = 20\nfci.file = 'b.json'\n\
                  [[dcdn]]\nname = 'c'\nfci.file = 'c.json'\n[geo]\ndatabases = ['geo.csv']";
    let mut site = Site::new(&format!("{PUSHED}{others}"))?;
    site.write("geo.csv", "198.18.0.0/16,NL\n2001:db8::/32,NL\n")?;
    let dutch = fci::redirect("b.example").footprint("countrycode", ["nl"]);
    site.write("b.json", fci::advertisement([dutch]))?;
    site.write("c.json", fci::advertisement([fci::withdrawal()]))?;
    site.start()?;
    site.push(&offer("one.example", 4))?;

    let ipv6 = (1_u128 << 96).to_string();
    let coverage = |won| json!({ "offered": { "ipv4": 65536, "ipv6": ipv6 }, "won": { "ipv4": won, "ipv6": ipv6 } });
    assert_eq!(dcdn(&site, "b")?["coverage"], coverage(65536 - 1024));
    let series =
        |kind, family| format!(r#"dcdn_addresses{{dcdn="b",kind="{kind}",family="{family}"}}"#);
    assert_eq!(site.metric(&series("won", "ipv4"))?, 64512.0);
    assert_eq!(site.metric(&series("offered", "ipv6"))?, 2_f64.powi(96));
    let text = site.run(&["status"])?;
    assert!(
        text.contains("offers 65536 IPv4 and 7.92e28 IPv6 addresses; wins 64512 IPv4"),
        "{text}"
    );
    assert_eq!(dcdn(&site, "c")?["state"], "empty");

    site.run(&["drain", "a"])?;
    assert_eq!(dcdn(&site, "b")?["coverage"], coverage(65536));
    let drained = &dcdn(&site, "a")?["coverage"];
    assert_eq!(
        [&drained["offered"]["ipv4"], &drained["won"]["ipv4"]],
        [1024, 0]
    );
    Ok(())
}

#[test]
fn without_a_guard_a_jump_goes_live_with_a_warning_until_it_is_accepted() -> Result<()> {
    let mut site = Site::serve(PUSHED)?;
    let exceeded = r#"dcdn_guard{dcdn="a",state="exceeded"}"#;
    site.push(&offer("one.example", 256))?;
    site.push(&offer("one.example", 128))?;
    assert_eq!((&*site.warnings()?, site.metric(exceeded)?), ("[]", 0.0));
    assert!(
        site.refusal(&["accept", "a"])?
            .contains("nothing of a is held")
    );

    assert_eq!(site.push(&offer("two.example", 1))?.0, 200);
    assert_eq!(site.target()?, "two.example");
    site.crash()?;
    wait_for_guard(&site, "exceeded", "to 256")?;
    assert!(site.warnings()?.contains("max-loss of 50%"));
    assert_eq!(site.metric(exceeded)?, 1.0);

    site.run(&["accept", "a"])?;
    assert_eq!((&*site.warnings()?, site.metric(exceeded)?), ("[]", 0.0));
    Ok(())
}

#[test]
fn a_file_that_changed_while_the_router_was_down_is_warned_of() -> Result<()> {
    let mut site = Site::new("fci.file = 'a.json'")?;
    site.write("a.json", offer("one.example", 256))?;
    site.start()?;
    site.wait_until_stored("history/a.record", "65536")?;
    site.stop()?;
    site.write("a.json", r#"{"capabilities": []}"#)?;
    site.start()?;
    assert_eq!(site.target()?, DEFAULT);
    wait_for_guard(&site, "exceeded", "from 65536 to 0")?;
    site.run(&["rollback", "a"])?;
    assert_eq!(site.target()?, "one.example");
    Ok(())
}
