//! What `state-dir` brings through a restart.

use std::{fs, os::unix::fs::PermissionsExt, path::Path, process::Command};

use anyhow::Result;
use redirector_lab::{dns::Query, free_port, output};

use crate::site::{CLIENT, DEFAULT, Site, dcdn, offer};

/// A stopped router that has stored the advertisement of a peer that is now down.
fn stopped_site() -> Result<Site> {
    let mut site = Site::new()?;
    let peer = site.peer()?;
    peer.serve("/fci", offer("one.example"));
    site.serve(&dcdn("a", &format!("url = '{}'", peer.url("/fci"))))?;
    site.wait_until_stored("a", "one.example")?;
    site.kill()?;
    Ok(site)
}

#[test]
fn a_peer_that_is_down_is_served_from_its_record() -> Result<()> {
    let mut site = stopped_site()?;
    site.start()?;
    assert_eq!(site.target(CLIENT)?, "one.example");
    site.wait_for_error("a", "the connection failed")?;
    assert!(site.source("a")?["version"].is_string());
    let record = site.dir().join("state/advertisements/a.record");
    assert_eq!(record.metadata()?.permissions().mode() & 0o077, 0);
    Ok(())
}

#[test]
fn a_drain_survives_a_crash_and_a_reload() -> Result<()> {
    let mut site = stopped_site()?;
    site.start()?;
    assert!(site.refusal(&["drain", "nobody"])?.contains("nobody"));
    for (command, target) in [("drain", DEFAULT), ("undrain", "one.example")] {
        site.run(&[command, "a"])?;
        assert_eq!(site.target(CLIENT)?, target);
        site.kill()?;
        site.start()?;
        assert_eq!(site.target(CLIENT)?, target);
        site.reload()?;
        assert_eq!(site.target(CLIENT)?, target);
    }
    Ok(())
}

#[test]
fn a_damaged_record_is_set_aside_and_the_router_starts() -> Result<()> {
    let mut site = stopped_site()?;
    let record = site.dir().join("state/advertisements/a.record");
    let damaged = fs::read_to_string(&record)?.replace("one.example", "onf.example");
    fs::write(&record, &damaged)?;
    site.write("state/drains/all.record", [0; 100])?;
    site.run(&["check"])?;

    site.start()?;
    assert_eq!(site.target(CLIENT)?, DEFAULT);
    assert_eq!(
        fs::read_to_string(record.with_extension("damaged"))?,
        damaged
    );
    let status = site.status()?.to_string();
    assert!(
        status.contains("a.damaged") && status.contains("all.damaged"),
        "{status}"
    );
    Ok(())
}

#[test]
fn a_record_from_a_later_release_is_neither_used_nor_lost() -> Result<()> {
    let mut site = stopped_site()?;
    let newer = "redirector drains 2 in a form unknown to us";
    site.write("state/drains/all.record", newer)?;
    site.start()?;
    assert!(site.status()?.to_string().contains("later release"));
    site.run(&["drain", "a"])?;
    let spared = site.dir().join("state/drains/all.format-2");
    assert_eq!(fs::read_to_string(spared)?, newer);
    Ok(())
}

/// The fixtures are frozen: every release must read them.
#[test]
fn format_1_is_still_read() -> Result<()> {
    let mut site = Site::new()?;
    copy_fixtures(&site)?;
    let tables = [
        dcdn("drained", "push = true") + "priority = 1\n",
        dcdn("mapped", "push = true"),
        dcdn("weighted", "push = true"),
    ];
    site.serve(&format!(
        "dns.cookies = {{}}\nfleet.nats = ['nats://127.0.0.1:{}']\n{}",
        free_port()?,
        tables.concat()
    ))?;
    assert_eq!(site.target(CLIENT)?, "mapped.example");
    assert_eq!(site.target("198.18.7.0/24")?, DEFAULT);
    assert_eq!(site.source("drained")?["version"], "0123456789abcdef");
    assert_eq!(
        site.status()?["dcdns"][2]["set-weights"],
        serde_json::json!({ "all": 0, "hosts": { "*.live.cdn.example": 7 } })
    );
    let source = site.source("mapped")?;
    assert_eq!(
        [&source["updated"], &source["checked"]],
        [1_700_000_000, 1_700_000_600]
    );
    assert!(!site.status()?.to_string().contains("state file"));

    // With the stored secret, a second start accepts the first one's cookie as it is.
    let ask = |site: &Site, cookie: &[u8]| {
        let reply = site
            .client()
            .udp(&Query::new("v.cdn.example").cookie(cookie))?;
        anyhow::Ok(reply.cookie().unwrap().to_vec())
    };
    let cookie = ask(&site, b"12345678")?;
    site.kill()?;
    site.start()?;
    assert_eq!(ask(&site, &cookie)?, cookie);
    Ok(())
}

#[test]
fn a_subscription_in_format_1_is_still_read() -> Result<()> {
    let mut site = Site::new()?;
    copy_fixtures(&site)?;
    let peer = site.peer()?;
    let calls = peer.calls("/");
    let subscribe = format!(
        "{{ url = '{}', target = 'https://a.example/' }}",
        peer.url("/")
    );
    let table = dcdn("a", &format!("push = true, subscribe = {subscribe}"));
    site.serve(&format!("peering.listen = $PEERING\n{table}"))?;
    calls.next()?;
    // Its token is missing, so no call is made.
    site.wait_for_log("cannot delete the subscription http://127.0.0.1/subscription/7")?;
    assert!(!site.status()?.to_string().contains("state file"));
    Ok(())
}

fn copy_fixtures(site: &Site) -> Result<()> {
    let fixtures = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/sources/fixtures/format-1");
    let state = site.dir().join("state");
    output(Command::new("cp").arg("-r").arg(fixtures).arg(state)).map(drop)
}
