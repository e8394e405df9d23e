//! `diff`, `history` and `rollback`.

use std::{fs, path::Path, process::Command};

use anyhow::Result;
use redirector_lab::{fci, gzip, output};
use serde_json::json;

use crate::site::{GUARDED, PUSHED, Site, dcdn, history, offer, wait_for_guard};

#[test]
fn diff_says_who_would_move_from_where_to_where_and_changes_nothing() -> Result<()> {
    let mut site = Site::new(&format!(
        "{PUSHED}[[dcdn]]\nname = 'b'\npriority = 20\nfci.file = 'b.json'"
    ))?;
    site.write(
        "b.json",
        fci::advertisement([fci::redirect("b.example").cidrs(["198.18.3.0/24"])]),
    )?;
    site.start()?;
    site.push(&offer("one.example", 4))?;
    let generation = site.status()?["table"]["generation"].clone();
    let next = [
        fci::redirect("one.example").cidrs(["198.18.0.0/23"]),
        fci::redirect("six.example")
            .cidrs(["2001:db8::/32"])
            .hosts(["w.cdn.example"]),
    ];
    site.write("next.json", gzip(fci::advertisement(next)))?;
    let path = site.dir().join("next.json").display().to_string();

    let diff = site.json(&["diff", "a", &path])?;
    assert_eq!(
        diff["addresses"],
        json!({ "ipv4": 512, "ipv6": (1_u128 << 96).to_string() })
    );
    assert_eq!([&diff["prefix-count"], &diff["host-count"]], [2, 2]);
    let moves = diff["moves"].as_array().unwrap().iter();
    let moves = moves.map(|it| {
        json!([
            it["hosts"][0],
            it["prefixes"],
            it["from"][0]["dcdn"],
            it["to"][0]["target"]
        ])
    });
    let mut moves: Vec<_> = moves.map(|it| it.to_string()).collect();
    moves.sort();
    let expected = [
        r#"["v.cdn.example",["198.18.2.0/24"],"a",null]"#,
        r#"["v.cdn.example",["198.18.3.0/24"],"a","b.example"]"#,
        r#"["w.cdn.example",["198.18.2.0/24"],"a",null]"#,
        r#"["w.cdn.example",["198.18.3.0/24"],"a","b.example"]"#,
        r#"["w.cdn.example",["2001:db8::/32"],null,"six.example"]"#,
    ];
    assert_eq!(moves, expected);
    let text = site.run(&["diff", "a", &path])?;
    let (totals, first) = (
        text.find("512 IPv4"),
        text.find("DNS: one.example (a) -> b.example (b)"),
    );
    assert!(totals.is_some() && totals < first, "{text}");

    site.write("next.json", offer("one.example", 4) + &" ".repeat(100_000))?;
    assert!(
        site.run(&["diff", "a", &path])?
            .contains("No client would move")
    );
    site.write("next.json", offer("not a name", 1))?;
    assert!(
        site.refusal(&["diff", "a", &path])?
            .contains("dns-target.host")
    );
    assert!(
        site.refusal(&["diff", "a"])?
            .contains("nothing of a is held")
    );
    assert!(site.refusal(&["diff", "nobody", &path])?.contains("nobody"));
    assert_eq!(site.status()?["table"]["generation"], generation);
    assert_eq!(history(&site, 1, "origin")?, ["push"]);
    Ok(())
}

#[test]
fn history_has_ten_versions_and_rollback_walks_back_through_them() -> Result<()> {
    let mut site = Site::serve(PUSHED)?;
    let version = |number: u32| offer(&format!("v{number}.example"), 100 + number);
    site.push(&version(0))?;
    assert!(
        site.refusal(&["rollback", "a"])?
            .contains("no earlier version")
    );
    for number in 1..=14 {
        site.push(&version(number))?;
    }
    let offered = history(&site, 10, "offered")?;
    assert_eq!(
        [&offered[0]["ipv4"], &offered[9]["ipv4"]],
        [114 * 256, 105 * 256]
    );
    let names = history(&site, 10, "version")?;
    let name = |at: usize| names[at].as_str().unwrap();

    for target in ["v13.example", "v12.example"] {
        site.run(&["rollback", "a"])?;
        assert_eq!(site.target()?, target);
        site.crash()?;
        assert_eq!(site.target()?, target);
    }
    assert_eq!(
        site.json(&["rollback", "a", &name(9)[..8]])?["version"],
        name(9)
    );
    assert_eq!(site.target()?, "v5.example");
    assert_eq!(fs::read_dir(site.dir().join("state/versions"))?.count(), 10);
    assert!(
        site.refusal(&["rollback", "a", "xyz"])?
            .contains("history a")
    );

    // The same again, also in other bytes, is not something different.
    for again in [version(14), version(14) + "\n"] {
        let (status, text) = site.push(&again)?;
        assert!(
            status == 202 && text.contains("rolled this version back"),
            "{text}"
        );
    }
    assert_eq!(dcdn(&site, "a")?["guard"]["rolled-back"], name(0));
    site.run(&["rollback", "a", name(0)])?;
    assert_eq!(
        (&*site.target()?, &*site.warnings()?),
        ("v14.example", "[]")
    );
    Ok(())
}

#[test]
fn a_file_stays_rolled_back_until_it_changes() -> Result<()> {
    let mut site = Site::new("fci.file = 'a.json'")?;
    site.write("a.json", offer("one.example", 100))?;
    site.start()?;
    history(&site, 1, "version")?;
    site.write("a.json", offer("bad.example", 1))?;
    site.wait_for_target("bad.example")?;
    site.run(&["rollback", "a"])?;
    assert_eq!(site.target()?, "one.example");
    site.reload()?;
    assert_eq!(site.target()?, "one.example");
    site.crash()?;
    assert_eq!(site.target()?, "one.example");
    site.reload()?;
    assert_eq!(site.target()?, "one.example");

    site.write("a.json", offer("two.example", 100))?;
    site.reload()?;
    assert_eq!(
        (&*site.target()?, &*site.warnings()?),
        ("two.example", "[]")
    );
    Ok(())
}

#[test]
fn a_rollback_works_while_nothing_can_be_stored_and_is_stored_later() -> Result<()> {
    let mut site = Site::new("fci.file = 'a.json'")?;
    site.write("a.json", offer("one.example", 100))?;
    let obstacles =
        ["history/a.partial", "versions/a.0.partial"].map(|it| site.dir().join("state").join(it));
    obstacles.iter().try_for_each(fs::create_dir_all)?;
    site.start()?;
    history(&site, 1, "version")?;
    site.write("a.json", offer("bad.example", 1))?;
    site.wait_for_target("bad.example")?;
    assert!(
        site.refusal(&["rollback", "a"])?
            .contains("it is in effect")
    );
    assert_eq!(site.target()?, "one.example");

    obstacles.iter().try_for_each(fs::remove_dir)?;
    site.wait_until_stored("history/a.record", "rollback")?;
    site.wait_until_stored("versions/a.0.record", "one.example")?;
    site.crash()?;
    site.reload()?;
    assert_eq!(site.target()?, "one.example");
    Ok(())
}

#[test]
fn a_version_that_was_stored_without_a_history_can_be_gone_back_to() -> Result<()> {
    let mut site = Site::serve(PUSHED)?;
    site.push(&offer("one.example", 100))?;
    site.wait_until_stored("history/a.record", "25600")?;
    site.stop()?;
    for kind in ["history", "versions"] {
        fs::remove_dir_all(site.dir().join("state").join(kind))?;
    }
    site.start()?;
    site.push(&offer("bad.example", 1))?;
    wait_for_guard(&site, "exceeded", "from 25600")?;
    site.run(&["rollback", "a"])?;
    assert_eq!(site.target()?, "one.example");
    Ok(())
}

#[test]
fn a_held_version_whose_record_is_lost_is_kept_anew_when_it_comes_again() -> Result<()> {
    let site = Site::serve(GUARDED)?;
    site.push(&offer("one.example", 100))?;
    assert_eq!(site.push(&offer("two.example", 1))?.0, 202);
    fs::remove_file(site.dir().join("state/versions/a.1.record"))?;
    assert!(
        site.refusal(&["accept", "a"])?
            .contains("have it sent again")
    );
    assert_eq!(site.push(&offer("two.example", 1))?.0, 202);
    site.run(&["accept", "a"])?;
    assert_eq!(site.target()?, "two.example");
    Ok(())
}

/// The fixtures are frozen: every release must read them.
#[test]
fn format_1_is_still_read() -> Result<()> {
    let mut site = Site::new(GUARDED)?;
    let fixtures = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/guard/fixtures/format-1");
    output(
        Command::new("cp")
            .arg("-r")
            .arg(fixtures)
            .arg(site.dir().join("state")),
    )?;
    site.start()?;
    assert_eq!(site.target()?, "two.example");
    assert_eq!(history(&site, 3, "origin")?, ["rollback", "push", "push"]);
    assert_eq!(site.json(&["diff", "a"])?["offered-after"]["ipv4"], 256);
    assert_eq!(site.push(&offer("three.example", 4))?.0, 202);
    site.run(&["rollback", "a"])?;
    assert_eq!(site.target()?, "one.example");
    assert!(!site.warnings()?.contains("state file"));
    Ok(())
}
