//! `redirector dnssec`, and what `check` says of keys.

use std::{
    fs,
    os::unix::fs::{MetadataExt, PermissionsExt, chown},
    process::Command,
};

use anyhow::Result;
use redirector_lab::{Router, output};

const NOBODY: u32 = 65_534;

fn router() -> Result<Router> {
    let router = Router::on_loopback()?;
    router.configure(
        "dns.listen = $DNS
         zone = [{ name = 'cdn.example', nameservers = ['ns.example'], dnssec.keys = 'keys' },
                 { name = 'plain.example', nameservers = ['ns.example'] }]
         host = [{ name = 'v.cdn.example', dns-default = 'd.example' }]",
    )?;
    Ok(router)
}

#[track_caller]
fn expect_refusal(router: &Router, arguments: &[&str], reason: &str) -> Result<()> {
    let outcome = router.try_run(arguments)?;
    let said = String::from_utf8(outcome.stderr)?;
    assert!(
        outcome.status.code() == Some(1) && said.contains(reason),
        "{said}"
    );
    Ok(())
}

#[test]
fn keygen_adds_keys_for_the_agents_user_and_ds_agrees_with_bind() -> Result<()> {
    let router = router()?;
    let (state, keys) = (router.dir().join("state"), router.dir().join("keys"));
    for command in ["check", "serve"] {
        expect_refusal(
            &router,
            &[command],
            "`redirector dnssec keygen cdn.example`",
        )?;
    }
    expect_refusal(
        &router,
        &["dnssec", "keygen", "plain.example"],
        "add `dnssec =",
    )?;
    expect_refusal(
        &router,
        &["dnssec", "ds", "other.example"],
        "no [[zone]] named",
    )?;
    chown(&state, Some(NOBODY), Some(NOBODY))?;
    fs::set_permissions(router.dir(), PermissionsExt::from_mode(0o700))?;
    let first = router.try_run(&["dnssec", "keygen", "cdn.example"])?;
    assert!(String::from_utf8(first.stderr)?.contains("user cannot enter"));
    router.run(&["dnssec", "keygen", "CDN.example."])?;
    router.run(&["check"])?;

    let owner_and_mode = |it: fs::Metadata| (it.uid(), it.mode() & 0o777);
    assert_eq!(owner_and_mode(keys.metadata()?), (NOBODY, 0o700));
    let mut expected = Vec::new();
    for file in fs::read_dir(&keys)? {
        let path = file?.path();
        if path.extension().is_some_and(|it| it == "private") {
            assert_eq!(owner_and_mode(path.metadata()?), (NOBODY, 0o600));
        } else {
            expected.push(output(
                Command::new("dnssec-dsfromkey").arg("-2").arg(path),
            )?);
        }
    }
    let printed = router.run(&["dnssec", "ds", "cdn.example"])?;
    assert_eq!((expected.len(), printed.lines().count()), (2, 2));
    assert!(
        expected.iter().all(|line| printed.contains(line)),
        "{printed}"
    );
    let json = router.json(&["dnssec", "ds", "cdn.example"])?;
    assert!(printed.contains(json["ds"][0]["digest"].as_str().unwrap_or("none")));
    Ok(())
}
