//! Priorities, weights and drains.

use anyhow::Result;

use crate::{CLIENT, HOST, Site, assert_split, offer};

fn three_dcdns() -> Result<Site> {
    let mut site = Site::new()?;
    for name in ["a", "b", "c"] {
        site.advertise(name, [offer(&format!("{name}.example"))])?;
    }
    site.start(&[
        ("a", "weight = 70"),
        ("b", "weight = 30"),
        ("c", "priority = 20\nweight = 1000"),
    ])?;
    Ok(site)
}

#[test]
fn xdp_draws_among_equals_by_weight() -> Result<()> {
    let site = three_dcdns()?;
    assert_split(
        &site.split(CLIENT, 100_000)?,
        &[("a.example", 70.0), ("b.example", 30.0)],
    );
    assert!(site.reason("c", HOST, "198.18.1.0")?.contains("priority"));
    Ok(())
}

#[test]
fn a_drain_holds_from_when_the_command_returns_and_across_a_restart() -> Result<()> {
    let mut site = three_dcdns()?;
    site.router.run(&["drain", "a"])?;
    assert_split(&site.split(CLIENT, 200)?, &[("b.example", 100.0)]);
    site.router.run(&["drain", "b"])?;
    assert_eq!(site.ask(CLIENT)?, "c.example/16");

    site.router.stop()?;
    site.router.start()?;
    assert_eq!(site.ask(CLIENT)?, "c.example/16");
    assert!(site.reason("a", HOST, "198.18.1.0")?.contains("drained"));
    assert_eq!(site.dcdn("a")?["drained"], true);

    site.router.run(&["undrain", "a"])?;
    assert_split(&site.split(CLIENT, 200)?, &[("a.example", 100.0)]);
    assert_eq!(
        site.router.try_run(&["drain", "nobody"])?.status.code(),
        Some(1)
    );
    Ok(())
}
