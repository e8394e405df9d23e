//! Priorities, weights and drains.

use anyhow::Result;
use serde_json::json;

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

#[test]
fn a_weight_holds_from_when_the_command_returns_until_it_is_reset() -> Result<()> {
    let mut site = three_dcdns()?;
    let weight = |site: &Site, words: &str| {
        let said = site.router.run(&Vec::from_iter(
            ["weight"].into_iter().chain(words.split(' ')),
        ));
        said.map(|said| said.trim().to_owned())
    };
    let said = weight(&site, "a 10 --host V.cdn.example.")?;
    assert_eq!(said, "a has weight 10 for v.cdn.example.");
    let said = weight(&site, "a 0")?;
    assert_eq!(said, "a has weight 0, but for 1 host that has its own.");
    site.router
        .wait_for_log("weight a 10 --host v.cdn.example: asked by")?;
    site.router
        .wait_for_log("dCDN a has weight 10 for v.cdn.example")?;

    let holds = |site: &Site| {
        let expected = [("a.example", 25.0), ("b.example", 75.0)];
        assert_split(&site.split(CLIENT, 20_000)?, &expected);
        assert!(
            site.reason("a", "other.cdn.example", "198.18.1.0")?
                .contains("is 0")
        );
        assert_eq!(site.ask_for("other.cdn.example", CLIENT)?, "b.example/16");
        let status = site.dcdn("a")?;
        assert_eq!(status["weight"], 0);
        assert_eq!(
            status["set-weights"],
            json!({ "all": 0, "hosts": { HOST: 10 } })
        );
        anyhow::Ok(())
    };
    holds(&site)?;
    site.router.kill()?;
    site.router.start()?;
    site.router.reload()?;
    holds(&site)?;
    let text = site.router.run(&["status"])?;
    assert!(
        text.contains("weight set to 0 for all hosts, 10 for v.cdn.example"),
        "{text}"
    );

    weight(&site, "a --reset --host v.cdn.example")?;
    assert_split(&site.split(CLIENT, 200)?, &[("b.example", 100.0)]);
    assert_eq!(site.router.json(&["weight", "a", "--reset"])?["weight"], 70);
    assert_eq!(site.dcdn("a")?["set-weights"], json!(null));

    for (words, expected) in [
        ("nobody 1", "no dCDN \"nobody\""),
        ("a 1 --host w.cdn.example", "is named w.cdn.example"),
        ("a -1", "invalid value"),
        ("a", "required"),
        ("a 1 --reset", "cannot be used with"),
    ] {
        let refusal = weight(&site, words).unwrap_err().to_string();
        assert!(refusal.contains(expected), "{refusal}");
    }
    Ok(())
}

#[test]
fn a_hosts_weight_goes_by_its_configured_name_and_can_be_reset_after_it_has_gone() -> Result<()> {
    let mut site = Site::new()?;
    site.advertise("a", [offer("a.example")])?;
    let live = "[[host]]\nname = '*.live.cdn.example'\ndns-default = 'd.example'";
    site.configure(live, &[("a", "")])?;
    site.router.start()?;
    let weight = |weight, host| site.router.run(&["weight", "a", weight, "--host", host]);
    let refusal = weight("0", "x.live.cdn.example").unwrap_err().to_string();
    assert!(
        refusal.contains("is steered as *.live.cdn.example"),
        "{refusal}"
    );
    weight("0", "*.live.cdn.example")?;
    assert_eq!(site.ask_for("x.live.cdn.example", CLIENT)?, "d.example/0");
    assert_eq!(site.ask(CLIENT)?, "a.example/16");

    site.configure("", &[("a", "")])?;
    site.router.reload()?;
    weight("--reset", "*.live.cdn.example")?;
    assert_eq!(site.dcdn("a")?["set-weights"], json!(null));
    Ok(())
}
