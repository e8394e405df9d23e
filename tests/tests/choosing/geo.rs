//! Geo databases while the router runs.

use anyhow::Result;
use redirector_lab::{fci, gzip, wait_until};

use crate::{CLIENT, Site};

#[test]
fn a_geofeed_is_reloaded_and_a_broken_one_leaves_the_last_good() -> Result<()> {
    let mut site = Site::new()?;
    let country = fci::redirect("us.example").footprint("countrycode", ["us"]);
    let state = fci::redirect("ny.example").footprint("subdivisioncode", ["us-ny"]);
    site.advertise("a", [state, country])?;
    site.router
        .write("feed.csv", "198.18.0.0/16,US,US-CA,,\n")?;
    site.configure("geo.databases = ['feed.csv']", &[("a", "")])?;
    site.router.start()?;
    assert_eq!(site.ask(CLIENT)?, "us.example/16");

    site.router.write(
        "feed.csv",
        gzip("198.18.0.0/16,US\n198.18.0.0/20,US,US-NY\nnonsense,US\n"),
    )?;
    site.wait_for_answer(CLIENT, "ny.example/20")?;
    let warned = |text| wait_until(text, || site.warnings().is_ok_and(|all| all.contains(text)));
    warned("feed.csv: line 3 is dropped")?;

    site.router.write("feed.csv", "")?;
    warned("has no geofeed line")?;
    assert_eq!(site.ask(CLIENT)?, "ny.example/20");

    site.router.write("feed.csv", "198.18.0.0/17,US\n")?;
    site.wait_for_answer(CLIENT, "us.example/17")?;
    wait_until("the warnings to go", || {
        site.warnings().is_ok_and(|all| !all.contains("feed.csv"))
    })
}

#[test]
fn a_footprint_that_no_database_resolves_is_named() -> Result<()> {
    let mut site = Site::new()?;
    site.advertise(
        "a",
        [fci::redirect("a.example").footprint("asn", ["as64496"])],
    )?;
    site.router.write("feed.csv", "198.18.0.0/16,US\n")?;
    site.configure("geo.databases = ['feed.csv']", &[("a", "")])?;
    let warning = "dCDN a: capabilities[0]: no geo database can resolve asn footprints";

    let check = site.router.try_run(&["check"])?;
    let printed = String::from_utf8([check.stdout, check.stderr].concat())?;
    assert!(
        check.status.success() && printed.contains(warning),
        "{printed}"
    );

    site.router.start()?;
    assert!(site.router.run(&["status"])?.contains(warning));
    assert_eq!(site.ask(CLIENT)?, "d.example/0");
    Ok(())
}
