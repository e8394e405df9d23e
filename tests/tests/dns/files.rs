//! A bad file never takes the last good one's place.

use std::{fs, os::unix::fs::symlink, path::Path};

use anyhow::Result;
use redirector_lab::{dns::Query, replace_file, wait_until};

use crate::site::*;

#[test]
fn an_advertisement_written_in_place() -> Result<()> {
    bad_then_good(|path, content| Ok(fs::write(path, content)?))
}

#[test]
fn an_advertisement_replaced_by_rename() -> Result<()> {
    bad_then_good(|path, content| replace_file(path, content))
}

#[test]
fn an_advertisement_replaced_by_a_symlink_swap() -> Result<()> {
    bad_then_good(|path, content| {
        let version = path.with_file_name(format!("version-{}/a.json", fastrand::u64(..)));
        replace_file(&version, content)?;
        symlink(&version, path.with_extension("new"))?;
        Ok(fs::rename(path.with_extension("new"), path)?)
    })
}

fn bad_then_good(write: impl Fn(&Path, &str) -> Result<()>) -> Result<()> {
    let site = Site::start(&[NATIVE])?;
    let (path, client) = (site.router.dir().join("a.json"), site.link.client_v4());
    let mut serving = A;
    for (target, kept) in [("first.example", 0), ("second.example", 60)] {
        let good = advertisement(target, B);
        let complaints = || site.router.log().matches("a.json").count();
        let before = complaints();
        write(&path, &good[..kept])?;
        wait_until("a complaint about the file", || complaints() > before)?;
        assert_eq!(
            site.paused(|| client.udp(&steered()))?.target(),
            Some(serving)
        );
        assert_eq!(client.tcp(&steered())?.target(), Some(serving));

        write(&path, &good)?;
        wait_until("the good file to apply", || {
            client.tcp(&steered()).unwrap().target() == Some(target)
        })?;
        assert_eq!(
            site.paused(|| client.udp(&steered()))?.target(),
            Some(target)
        );
        serving = target;
    }
    Ok(())
}

#[test]
fn a_reload_refuses_a_bad_zone_file_and_applies_a_good_one() -> Result<()> {
    let site = Site::start(&[
        NATIVE,
        "[[host]]\nname = '*.w.cdn.example'\ndns-default = 'w.example'",
    ])?;
    let ask = || site.link.client_v4().udp(&Query::new("new.w.cdn.example"));
    site.write_zone("new.w A 192.0.2.256\n")?;
    let error = format!("{:#}", site.router.reload().unwrap_err());
    assert!(error.contains("cdn.zone, line 5"), "{error}");
    assert_eq!(ask()?.target(), Some("w.example"));

    site.write_zone("new.w A 192.0.2.1\n")?;
    site.router.reload()?;
    assert_eq!(ask()?.target(), Some("192.0.2.1"));
    Ok(())
}
