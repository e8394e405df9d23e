//! The guard on the geo databases.

use std::{path::Path, process::Command};

use anyhow::{Result, ensure};
use redirector_lab::{fci, output, wait_for};

use crate::site::{DEFAULT, Site};

/// Puts these /24s of 198.18.0.0/16 in the Netherlands, which `a` covers.
fn feed(blocks: std::ops::Range<u32>) -> String {
    blocks
        .map(|block| format!("198.18.{block}.0/24,NL\n"))
        .collect()
}

fn site(guard: &str) -> Result<Site> {
    let site = Site::new(&format!(
        "fci.file = 'a.json'\n[geo]\ndatabases = ['feed.csv']\n{guard}"
    ))?;
    let dutch = fci::redirect("a.example").footprint("countrycode", ["nl"]);
    site.write("a.json", fci::advertisement([dutch]))?;
    site.write("feed.csv", feed(0..100))?;
    Ok(site)
}

fn wait_for_guard(site: &Site, member: &str, part: &str) -> Result<()> {
    wait_for(&format!("{member} with {part:?}"), || {
        let guard = &site.status()?["geo-guard"];
        ensure!(guard[member].to_string().contains(part), "{guard}");
        Ok(())
    })
}

#[test]
fn a_database_beyond_the_limits_is_held_through_a_restart_until_it_is_accepted() -> Result<()> {
    let mut site = site("guard = {}")?;
    site.start()?;
    site.reload()?;
    assert!(
        site.refusal(&["accept", "--geo"])?
            .contains("no geo database is held")
    );
    site.write("feed.csv", feed(0..60))?;
    assert!(!site.run(&["reload"])?.contains("warning"));
    site.write("feed.csv", feed(1..41))?;
    assert!(
        site.run(&["reload"])?
            .contains("from 25600 to 10240 within an hour")
    );
    assert_eq!(site.target()?, "a.example");

    site.crash()?;
    assert_eq!(site.target()?, "a.example");
    site.reload()?;
    assert_eq!(site.target()?, "a.example");
    assert_eq!(site.metric(r#"geo_guard{state="held"}"#)?, 1.0);
    let explanation = site.run(&["explain", "v.cdn.example", "198.18.0.1"])?;
    assert!(explanation.contains("is held: for dCDN a"), "{explanation}");

    let held = site.status()?["geo-guard"]["held"]["version"].clone();
    assert_eq!(site.json(&["accept", "--geo"])?["version"], held);
    assert_eq!(site.target()?, DEFAULT);
    site.wait_for_log("accept --geo: asked by")?;
    site.crash()?;
    assert_eq!((&*site.target()?, &*site.warnings()?), (DEFAULT, "[]"));

    site.write("feed.csv", feed(0..200))?;
    wait_for_guard(&site, "held", "to 51200")?;
    site.write("feed.csv", feed(0..30))?;
    site.wait_for_target("a.example")?;
    wait_for_guard(&site, "held", "null")
}

#[test]
fn without_a_guard_it_goes_live_with_a_warning_even_if_it_came_during_a_stop() -> Result<()> {
    let mut site = site("")?;
    site.start()?;
    site.reload()?;
    site.stop()?;
    site.write("feed.csv", feed(1..2))?;
    site.start()?;
    assert_eq!(site.target()?, DEFAULT);
    wait_for_guard(&site, "exceeded", "from 25600 to 256")?;
    site.run(&["accept", "--geo"])?;
    assert_eq!(site.warnings()?, "[]");

    site.write("feed.csv", feed(0..100))?;
    wait_for_guard(&site, "exceeded", "from 256 to 25600")?;
    assert_eq!(site.target()?, "a.example");
    Ok(())
}

/// The fixture is frozen: every release must read it.
#[test]
fn format_1_is_still_read() -> Result<()> {
    let mut site = site("guard = {}")?;
    site.write("feed.csv", feed(0..60))?;
    site.start()?;
    site.reload()?;
    site.stop()?;
    let fixture =
        Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/guard/fixtures/format-1/geo-history");
    output(
        Command::new("cp")
            .arg("-r")
            .arg(fixture)
            .arg(site.dir().join("state")),
    )?;
    site.write("feed.csv", feed(1..41))?;
    site.start()?;
    site.reload()?;
    // Only the record knows of the version before, which is long past.
    wait_for_guard(&site, "held", "from 25600 to 10240 within an hour")?;
    assert_eq!(site.target()?, "a.example");
    Ok(())
}
