//! A `state-dir` that is full or read-only.

use std::{os::unix::process::CommandExt, process::Command};

use anyhow::Result;
use redirector_lab::{Tmpfs, peers::http::Server, wait_for};

use crate::{
    site::{CLIENT, DEFAULT, Site, dcdn, offer},
    wait_for_warning,
};

const BACKLOG: &str = "a restart would lose are tried";

fn start() -> Result<(Site, Server, Tmpfs)> {
    let mut site = Site::new()?;
    let (disk, peer) = (Tmpfs::at(&site.dir().join("state"), 1 << 20)?, site.peer()?);
    peer.serve("/fci", offer("one.example"));
    let source = format!("url = '{}', interval = 0.1", peer.url("/fci"));
    site.serve(&dcdn("a", &source))?;
    site.wait_until_stored("a", "one.example")?;
    Ok((site, peer, disk))
}

#[test]
fn a_full_disk_takes_a_drain_and_is_tried_again_for_the_rest() -> Result<()> {
    let (mut site, peer, disk) = start()?;
    disk.fill()?;
    site.run(&["drain", "a"])?;
    site.kill()?;
    site.start()?;
    assert_eq!(site.target(CLIENT)?, DEFAULT);
    site.run(&["undrain", "a"])?;

    peer.serve("/fci", offer("two.example"));
    site.wait_for_target(CLIENT, "two.example")?;
    drop(peer);
    wait_for_warning(&site, BACKLOG, true)?;
    disk.free()?;
    wait_for_warning(&site, BACKLOG, false)?;
    site.kill()?;
    site.start()?;
    assert_eq!(site.target(CLIENT)?, "two.example");
    Ok(())
}

#[test]
fn a_read_only_state_dir_serves_what_is_stored() -> Result<()> {
    let (mut site, peer, disk) = start()?;
    drop(peer);
    site.kill()?;
    disk.set_read_only(true)?;
    site.start()?;
    assert_eq!(site.target(CLIENT)?, "one.example");
    wait_for_warning(&site, "cannot write to the state-dir", true)?;
    assert!(site.refusal(&["serve"])?.contains("another agent"));
    assert!(site.refusal(&["drain", "a"])?.contains("it is in effect"));
    assert_eq!(site.target(CLIENT)?, DEFAULT);
    wait_for_warning(&site, BACKLOG, true)?;

    // A copy, as another user may not reach the build's folder.
    let copy = site.dir().join("redirector");
    std::fs::copy(redirector_lab::binary()?, &copy)?;
    let mut stranger = Command::new(copy);
    stranger
        .args(["undrain", "a", "-c"])
        .arg(site.config_path());
    let refusal = wait_for("the copy to be closed", || {
        Ok(stranger.uid(65534).output()?)
    })?;
    let refusal = String::from_utf8(refusal.stderr)?;
    assert!(refusal.contains("is private"), "{refusal}");

    disk.set_read_only(false)?;
    wait_for_warning(&site, "state-dir", false)?;
    site.kill()?;
    site.start()?;
    assert_eq!(site.target(CLIENT)?, DEFAULT);
    Ok(())
}
