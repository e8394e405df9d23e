//! Key files that go wrong under a running agent, and what it keeps on disk.

use std::fs;

use anyhow::Result;
use redirector_lab::{Router, dns::rtype, fci, wait_until, workspace};

use crate::{
    primary::{expect_no_warning, expect_warning},
    site::*,
};

#[test]
fn a_bad_folder_fails_check_and_a_reload_and_the_last_good_keys_sign_on() -> Result<()> {
    let site = Site::start(&Content::default(), &[])?;
    let tag = site.signing()?["key-signers"][0].as_u64().unwrap_or(0);
    let stem = format!("K{ZONE}.+013+{tag:05}");
    let private = site.keys().join(format!("{stem}.private"));
    let good = fs::read_to_string(&private)?;
    let is_refused = |reason: &str, target: &str| {
        expect_warning(&site.router, reason)?;
        for command in ["check", "reload"] {
            let outcome = site.router.try_run(&[command])?;
            let said = String::from_utf8(outcome.stderr)?;
            assert!(!outcome.status.success() && said.contains(reason), "{said}");
        }
        // A new target still gets its signature.
        site.router
            .write("a.json", fci::advertisement([fci::redirect(target)]))?;
        wait_until(target, || {
            let reply = site.link.client_v4().udp(&query(HOST, rtype::A, None));
            reply.is_ok_and(|it| it.target() == Some(target))
        })?;
        site.delv(HOST, rtype::A)
    };
    site.bind(&format!("dnssec-settime -I +30d {stem}"))?;
    is_refused("no key with the SEP flag", "a.dcdn.example")?;
    fs::remove_file(&private)?;
    is_refused("its .private file is missing", "b.dcdn.example")?;
    fs::write(&private, &good)?;
    site.router.reload()?;
    expect_no_warning(&site.router)?;

    let secret = good.lines().find_map(|it| it.strip_prefix("PrivateKey: "));
    let stored = fs::read(
        site.router
            .dir()
            .join("state/signatures/cdn.example.record"),
    )?;
    let shown =
        site.router.log() + &site.router.run(&["status"])? + &String::from_utf8_lossy(&stored);
    assert!(shown.contains("signatures, good until") && !shown.contains(secret.unwrap_or("")));
    Ok(())
}

#[test]
fn stored_signatures_of_format_1_are_used_and_go_with_the_zones_signing() -> Result<()> {
    let mut router = Router::on_loopback()?;
    let config = "dns.listen = $DNS
        zone = [{ name = 'cdn.example', nameservers = ['ns.example'], dnssec.keys = 'keys' }]
        host = [{ name = 'v.cdn.example', dns-default = 'd.example' }]";
    router.configure(config)?;
    let samples = workspace().join("tests/tests/dnssec/format-1");
    for file in [
        "keys/Kcdn.example.+013+00519.key",
        "keys/Kcdn.example.+013+00519.private",
        "state/signatures/cdn.example.record",
    ] {
        router.write(file, fs::read(samples.join(file))?)?;
    }
    // A day after they were made.
    router.write("clock", "@2026-01-02 00:00:00")?;
    let clock = router.dir().join("clock");
    start_by_clock(&mut router, &clock)?;
    let signing = &router.status()?["dnssec"][0];
    assert!(
        signing["signatures"].as_u64() > Some(0) && signing["signatures-made"] == 0,
        "{signing}"
    );

    router.configure(&config.replace(", dnssec.keys = 'keys'", ""))?;
    router.reload()?;
    let record = router.dir().join("state/signatures/cdn.example.record");
    wait_until("the record to go", || !record.exists())
}
