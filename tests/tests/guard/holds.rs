//! With `guard`, the last good advertisement serves.

use anyhow::Result;
use redirector_lab::{fci, peers::http::Server, wait_until};
use serde_json::json;

use crate::site::{GUARDED, Site, dcdn, history, offer, wait_for_guard};

#[test]
fn a_push_beyond_the_limits_is_held_through_a_crash_until_it_is_accepted() -> Result<()> {
    let mut site = Site::serve(GUARDED)?;
    assert_eq!(site.push(&offer("one.example", 256))?.0, 200);
    let (status, text) = site.push(&offer("two.example", 1))?;
    let reason = "IPv4 addresses offered for v.cdn.example by DNS fall from 65536 to 256";
    assert!(status == 202 && text.contains(reason), "{text}");

    site.crash()?;
    assert_eq!(site.target()?, "one.example");
    for command in [
        &["status"][..],
        &["explain", "v.cdn.example", "198.18.0.1"],
        &["diff", "a"],
        &["history", "a"],
    ] {
        let text = site.run(command)?;
        assert!(text.contains("is held") && text.contains(reason), "{text}");
    }
    assert_eq!(site.metric(r#"dcdn_guard{dcdn="a",state="held"}"#)?, 1.0);
    assert_eq!(site.json(&["diff", "a"])?["addresses"]["ipv4"], 65536);

    let held = dcdn(&site, "a")?["guard"]["held"]["version"].clone();
    assert_eq!(site.json(&["accept", "a"])?["version"], held);
    assert_eq!(site.target()?, "two.example");
    site.crash()?;
    assert_eq!(
        (&*site.target()?, &*site.warnings()?),
        ("two.example", "[]")
    );
    assert_eq!(history(&site, 2, "origin")?, ["accept", "push"]);
    // What came before the `accept` counts no more.
    assert_eq!(site.push(&offer("three.example", 2))?.0, 200);
    Ok(())
}

#[test]
fn each_host_family_and_protocol_counts_and_a_good_version_ends_the_hold() -> Result<()> {
    let site = Site::serve(GUARDED)?;
    let block = || fci::redirect("bad.example").cidrs(["198.18.0.0/16"]);
    let only_http = block()
        .with("dns-target", json!({}))
        .with("http-target", json!({ "host": "bad.example" }));
    let modes = fci::capability(
        "FCI.RedirectionMode",
        json!({ "redirection-modes": ["HTTP-I"] }),
    );
    site.push(&offer("one.example", 256))?;
    for (capabilities, reason) in [
        (
            vec![fci::redirect("bad.example").cidrs(["0.0.0.0/0"])],
            "to 4294967296",
        ),
        (
            vec![block(), fci::redirect("bad.example").cidrs(["::/0"])],
            "IPv6 addresses",
        ),
        (
            vec![block().hosts(["v.cdn.example"])],
            "w.cdn.example by DNS fall from 65536 to 0",
        ),
        (vec![block().footprint("countrycode", ["nl"])], "to 0"),
        (
            vec![
                block(),
                fci::withdrawal().cidrs(["198.18.0.0/17", "198.18.128.0/24"]),
            ],
            "to 32512",
        ),
        (
            vec![fci::redirect("v.cdn.example").cidrs(["198.18.0.0/16"])],
            "to 0",
        ),
        (vec![only_http], "to 0"),
        (vec![block(), modes], "to 0"),
    ] {
        let (status, text) = site.push(&fci::advertisement(capabilities))?;
        assert!(status == 202 && text.contains(reason), "{reason}: {text}");
        assert_eq!(site.target()?, "one.example");
    }
    assert_eq!(site.push(&offer("two.example", 512))?.0, 200);
    assert_eq!(
        (&*site.target()?, &*site.warnings()?),
        ("two.example", "[]")
    );
    Ok(())
}

#[test]
fn small_steps_add_up_also_across_a_restart() -> Result<()> {
    let mut site = Site::serve(GUARDED)?;
    for blocks in [100, 80, 64, 50] {
        assert_eq!(site.push(&offer("one.example", blocks))?.0, 200);
    }
    site.wait_until_stored("history/a.record", "12800")?;
    site.crash()?;
    let (status, text) = site.push(&offer("two.example", 49))?;
    assert!(
        status == 202 && text.contains("from 25600 to 12544 within an hour"),
        "{text}"
    );

    // Our own change of what it may have is not the peer's.
    site.set_up(&format!("{GUARDED}allow.prefixes = ['198.18.0.0/22']"))?;
    site.reload()?;
    assert_eq!(site.push(&offer("three.example", 60))?.0, 200);
    Ok(())
}

#[test]
fn neither_a_reload_nor_a_restart_lets_a_file_past_the_guard() -> Result<()> {
    let mut site = Site::new("fci.file = 'a.json'\nguard = {}")?;
    site.write("a.json", offer("one.example", 100))?;
    site.start()?;
    site.write("a.json", offer("two.example", 90))?;
    site.reload()?;
    assert_eq!(site.target()?, "two.example");
    site.wait_until_stored("advertisements/a.record", "two.example")?;

    site.write("a.json", offer("bad.example", 1))?;
    assert!(site.run(&["reload"])?.contains("is held"));
    assert_eq!(site.target()?, "two.example");
    site.kill()?;
    site.write("a.json", offer("worse.example", 2))?;
    assert!(
        site.run(&["explain", "v.cdn.example", "198.18.0.1"])?
            .contains("two.example")
    );
    site.start()?;
    assert_eq!(site.target()?, "two.example");
    wait_for_guard(&site, "held", "to 512")?;

    site.set_up("fci.file = 'a.json'\nguard.max-loss = 99")?;
    site.reload()?;
    assert_eq!(
        (&*site.target()?, &*site.warnings()?),
        ("worse.example", "[]")
    );
    Ok(())
}

#[test]
fn a_peer_that_keeps_serving_what_is_held_does_not_age_the_live_version() -> Result<()> {
    let peer = Server::start(None, "127.0.0.1:0")?;
    peer.serve("/fci", offer("one.example", 100));
    let fci = format!(
        "fci = {{ url = '{}', interval = 0.1, max-age = 600 }}",
        peer.url("/fci")
    );
    let site = Site::serve(&format!("{fci}\nguard = {{}}"))?;
    site.wait_for_target("one.example")?;
    peer.serve("/fci", offer("two.example", 1));
    wait_for_guard(&site, "held", "to 256")?;

    let checked = || dcdn(&site, "a").map(|it| it["source"]["checked"].as_u64());
    let (since, generation) = (checked()?, site.status()?["table"]["generation"].clone());
    wait_until("a later check", || checked().is_ok_and(|now| now > since))?;
    assert_eq!(site.status()?["table"]["generation"], generation);
    assert_eq!(site.target()?, "one.example");

    peer.serve("/fci", offer("one.example", 100));
    wait_for_guard(&site, "held", "null")
}
