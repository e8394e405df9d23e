//! Local files: advertisements and geo databases.

use std::{
    fs,
    io::Write,
    os::unix::fs::{OpenOptionsExt, symlink},
};

use anyhow::Result;
use redirector_lab::{Signal, fci, wait_for};

use crate::site::{BLOCK, CLIENT, DEFAULT, Site, dcdn, offer};

fn site() -> Result<Site> {
    let mut site = Site::new()?;
    site.write("a.json", offer("one.example"))?;
    site.serve(&dcdn("a", "file = 'a.json'"))?;
    Ok(site)
}

#[test]
fn a_change_applies_however_the_file_is_replaced() -> Result<()> {
    let site = site()?;
    let at = |name: &str| site.dir().join(name);
    let link = |target: &str, name: &str| {
        symlink(target, at("link"))?;
        fs::rename(at("link"), at(name))
    };

    fs::write(at("a.json"), offer("in-place.example"))?;
    site.wait_for_target(CLIENT, "in-place.example")?;

    site.write("a.json", offer("renamed.example"))?;
    site.wait_for_target(CLIENT, "renamed.example")?;

    site.write("v1/a.json", offer("linked.example"))?;
    link("v1", "current")?;
    link("current/a.json", "a.json")?;
    site.wait_for_target(CLIENT, "linked.example")?;

    site.write("v2/a.json", offer("swapped.example"))?;
    link("v2", "current")?;
    site.wait_for_target(CLIENT, "swapped.example")?;

    // Neither of these gives an event on the way to the file.
    fs::hard_link(at("v2/a.json"), at("other-name"))?;
    let mut kept_open = fs::File::create(at("other-name"))?;
    kept_open.write_all(offer("polled.example").as_bytes())?;
    site.wait_for_target(CLIENT, "polled.example")
}

#[test]
fn a_bad_file_changes_nothing_and_a_mended_one_applies() -> Result<()> {
    let site = site()?;
    let path = site.dir().join("a.json");
    let good = offer("two.example");
    for (content, error) in [
        ("", "empty"),
        (&good[..good.len() / 2], "cut off"),
        (&good.replace(BLOCK, "198.18/33"), "footprint-value[0]"),
    ] {
        fs::write(&path, content)?;
        site.wait_for_error("a", error)?;
        for command in ["reload", "check"] {
            let refusal = site.refusal(&[command])?;
            let parts = ["dCDN a", "a.json", error];
            assert!(parts.iter().all(|part| refusal.contains(part)), "{refusal}");
        }
        assert_eq!(site.target(CLIENT)?, "one.example");
    }
    fs::remove_file(&path)?;
    site.wait_for_error("a", "No such file")?;
    assert_eq!(site.target(CLIENT)?, "one.example");

    fs::write(&path, good)?;
    site.wait_for_target(CLIENT, "two.example")?;
    site.wait_for_no_error("a")
}

#[test]
fn the_same_content_makes_no_new_table() -> Result<()> {
    let site = site()?;
    let generation = site.generation()?;
    for content in [offer("one.example"), offer("one.example") + "\n"] {
        site.write("a.json", "")?;
        site.wait_for_error("a", "empty")?;
        site.write("a.json", content)?;
        site.wait_for_no_error("a")?;
    }
    assert_eq!(site.generation()?, generation);
    Ok(())
}

#[test]
fn a_start_on_a_bad_file_serves_its_last_good_copy() -> Result<()> {
    let mut site = site()?;
    site.wait_until_stored("a", "one.example")?;
    site.stop()?;
    site.write("a.json", "{")?;
    let explained = site.run(&["explain", "v.cdn.example", "198.18.1.1"])?;
    assert!(explained.contains("one.example"), "{explained}");
    site.start()?;
    assert_eq!(site.target(CLIENT)?, "one.example");
    site.wait_for_error("a", "cut off")
}

#[test]
fn an_advertisement_that_cannot_be_compiled_never_stops_a_start() -> Result<()> {
    let mut site = Site::new()?;
    let elsewhere = fci::redirect("far.example").cidrs(["203.0.113.0/24"]);
    site.write("a.json", offer("one.example"))?;
    site.write("b.json", fci::advertisement([elsewhere]))?;
    site.set_up(&(dcdn("a", "file = 'a.json'") + &dcdn("b", "file = 'b.json'")))?;
    let config = fs::read_to_string(site.config_path())?;
    site.configure(&config.replace("'v.cdn.example'", "'*.cdn.example'"))?;
    site.start()?;
    site.wait_until_stored("a", "one.example")?;
    site.stop()?;

    let names = (0..=100_000).map(|number| format!("n{number}.cdn.example"));
    site.write(
        "a.json",
        fci::advertisement([fci::redirect("two.example").hosts(names)]),
    )?;
    let refusal = site.run(&["check"]).unwrap_err().to_string();
    assert!(refusal.contains("singled out"), "{refusal}");
    for expected in ["one.example", DEFAULT] {
        site.start()?;
        assert_eq!(site.target(CLIENT)?, expected);
        assert_eq!(site.target("203.0.113.0/24")?, "far.example");
        site.wait_for_error("a", "singled out")?;
        site.stop()?;
        fs::remove_dir_all(site.dir().join("state"))?;
    }
    site.start()?;
    site.write("a.json", offer("three.example"))?;
    site.wait_for_target(CLIENT, "three.example")
}

#[test]
fn a_reload_moves_the_watch_to_the_new_file() -> Result<()> {
    let site = site()?;
    site.write("b.json", offer("two.example"))?;
    site.set_up(&dcdn("a", "file = 'b.json'"))?;
    site.reload()?;
    assert_eq!(site.target(CLIENT)?, "two.example");
    site.write("b.json", offer("three.example"))?;
    site.wait_for_target(CLIENT, "three.example")
}

#[test]
fn a_reload_that_waits_for_a_file_holds_up_no_change_and_undoes_none() -> Result<()> {
    const OTHER: &str = "203.0.113.0/24";
    let other = |target| fci::advertisement([fci::redirect(target).cidrs([OTHER])]);
    let mut site = Site::new()?;
    site.write("a.json", offer("one.example"))?;
    site.write("b.json", other("old.example"))?;
    let running = dcdn("a", "file = 'a.json'") + &dcdn("b", "file = 'b.json'");
    site.serve(&running)?;

    let pipe = site.dir().join("c.json");
    nix::unistd::mkfifo(&pipe, nix::sys::stat::Mode::S_IRWXU)?;
    site.set_up(&(running + &dcdn("c", "file = 'c.json'")))?;
    site.signal(Signal::SIGHUP)?;
    // This opens only once the reload has the other end, and so has read the files before it.
    let mut writer = wait_for("the reload to open the pipe", || {
        let mut options = fs::File::options();
        Ok(options
            .write(true)
            .custom_flags(nix::libc::O_NONBLOCK)
            .open(&pipe)?)
    })?;

    site.run(&["drain", "a"])?;
    assert_eq!(site.target(CLIENT)?, DEFAULT);
    site.write("b.json", other("new.example"))?;
    site.wait_for_target(OTHER, "new.example")?;
    assert!(site.source("c").is_err(), "the reload is over");

    let generation = site.generation()?;
    site.write("c.json", offer("three.example"))?;
    writer.write_all(offer("three.example").as_bytes())?;
    drop(writer);
    site.wait_for_target(CLIENT, "three.example")?;
    site.wait_for_no_error("c")?;
    assert_eq!(site.target(OTHER)?, "new.example");
    assert_eq!(site.status()?["dcdns"][0]["drained"], true);
    // A second table would be b's file mending what the reload had undone.
    assert_eq!(site.generation()?, generation + 1);
    Ok(())
}

#[test]
fn a_geo_database_is_followed_and_never_stops_a_start() -> Result<()> {
    let mut site = Site::new()?;
    let offer = fci::redirect("one.example").footprint("countrycode", ["fr"]);
    site.write("a.json", fci::advertisement([offer]))?;
    let geo = "geo.databases = ['feed.csv']\n";
    site.serve(&(geo.to_owned() + &dcdn("a", "file = 'a.json'")))?;
    assert!(site.refusal(&["check"])?.contains("feed.csv"));
    assert_eq!(site.target(CLIENT)?, DEFAULT);

    site.write("feed.csv", format!("{BLOCK},FR\n"))?;
    site.wait_for_target(CLIENT, "one.example")?;
    site.write("feed.csv", format!("{BLOCK},DE\n"))?;
    site.wait_for_target(CLIENT, DEFAULT)
}
