//! Geo databases, health and capacity across a restart.

use std::{fs, path::Path, process::Command};

use anyhow::Result;
use redirector_lab::{fci, free_port, gzip, output, peers::http::Server, wait_until};
use serde_json::json;

use crate::{
    is_stored,
    site::{BLOCK, CLIENT, DEFAULT, Site, dcdn},
    wait_for_warning,
};

const OTHER_CLIENT: &str = "203.0.113.0/24";

fn by_country() -> String {
    fci::advertisement([fci::redirect("us.example").footprint("countrycode", ["us"])])
}

#[test]
fn a_geo_database_that_is_missing_or_cut_off_gives_way_to_its_copy() -> Result<()> {
    let mut site = Site::new()?;
    let (feed, table) = (format!("{BLOCK},US\n"), dcdn("a", "file = 'a.json'"));
    site.write("a.json", by_country())?;
    site.write("one.csv", &feed)?;
    site.write("two.csv", format!("{OTHER_CLIENT},FR\n"))?;
    site.serve(&format!("geo.databases = ['one.csv', 'two.csv']\n{table}"))?;
    wait_until("the copy", || is_stored(&site, "geo", &feed))?;

    // The other database goes on changing, as it would for a new agent.
    fs::remove_file(site.dir().join("one.csv"))?;
    site.write("two.csv", format!("{OTHER_CLIENT},US\n"))?;
    site.wait_for_target(OTHER_CLIENT, "us.example")?;
    for cut_off in [false, true] {
        site.kill()?;
        if cut_off {
            site.write("one.csv", &gzip(&feed)[..20])?;
        }
        site.start()?;
        assert_eq!(site.target(CLIENT)?, "us.example");
        assert_eq!(site.target(OTHER_CLIENT)?, "us.example");
        wait_for_warning(&site, "its last good copy serves", true)?;
        assert!(site.refusal(&["check"])?.contains("one.csv"));
    }

    site.set_up(&format!("geo.databases = ['two.csv']\n{table}"))?;
    site.reload()?;
    assert_eq!(site.target(CLIENT)?, DEFAULT);
    wait_for_warning(&site, "one.csv", false)?;
    wait_until("the copy to go", || !is_stored(&site, "geo", &feed))
}

/// The fixtures are frozen: every release must read them.
#[test]
fn format_1_of_geo_copies_health_and_capacity_is_still_read() -> Result<()> {
    let mut site = Site::new()?;
    let fixtures = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/accidents/fixtures/format-1");
    let mut copy = Command::new("cp");
    output(copy.arg("-r").arg(fixtures).arg(site.dir().join("state")))?;
    let silent = Server::start(None, ("127.0.0.1", free_port()?))?;
    let _calls = silent.calls("/");
    let limit = json!({"limits": [{"limit-type": "egress", "maximum-hard": 1000}]});
    let limit = fci::capability("FCI.CapacityLimits", limit);
    site.write(
        "dead.json",
        fci::advertisement([fci::redirect("127.0.0.1")]),
    )?;
    site.write(
        "full.json",
        fci::advertisement([fci::redirect("full.example"), limit]),
    )?;
    site.write("a.json", by_country())?;
    let (port, url) = (silent.address.port(), silent.url("/"));
    site.serve(&format!(
        "geo.databases = ['/nonexistent/feed.csv']
         {}priority = 1
         health = {{ port = {port}, timeout = 120, allow = ['127.0.0.1'] }}
         {}priority = 2
         telemetry = [{{ url = '{url}', timeout = 120 }}]
         {}",
        dcdn("dead", "file = 'dead.json'"),
        dcdn("full", "file = 'full.json'"),
        dcdn("a", "file = 'a.json'"),
    ))?;
    assert_eq!(site.target(CLIENT)?, "us.example");
    assert_eq!(site.target(OTHER_CLIENT)?, DEFAULT);
    assert!(!site.status()?.to_string().contains("state file"));
    Ok(())
}
