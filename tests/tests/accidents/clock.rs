//! The agent's clock is set, by libfaketime.

use anyhow::{Context, Result};
use redirector_lab::{peers::http::Server, set_clock_by};

use crate::site::{CLIENT, DEFAULT, Site, dcdn, offer};

/// The file `clock` holds the offset.
fn start(site: &mut Site) -> Result<()> {
    let mut serve = site.command(&["serve"])?;
    set_clock_by(&mut serve, &site.dir().join("clock"))?;
    site.spawn_command(&mut serve)?;
    site.wait_ready()
}

fn follow_a_peer(max_age: &str) -> Result<(Site, Server)> {
    let mut site = Site::new()?;
    let peer = Server::start(None, ("127.0.0.1", redirector_lab::free_port()?))?;
    peer.serve("/fci", offer("one.example"));
    let url = peer.url("/fci");
    site.set_up(&dcdn(
        "a",
        &format!("url = '{url}', interval = 0.1, max-age = '{max_age}'"),
    ))?;
    site.write("clock", "+0")?;
    start(&mut site)?;
    site.wait_until_stored("a", "one.example")?;
    Ok((site, peer))
}

#[test]
fn max_age_still_works_when_the_clock_is_set_back() -> Result<()> {
    let (mut site, peer) = follow_a_peer("1s")?;
    let checked = |site: &Site| site.source("a")?["checked"].as_u64().context("no time");
    let before = checked(&site)?;
    site.write("clock", "-1d")?;
    redirector_lab::wait_until("a check by the new clock", || {
        checked(&site).is_ok_and(|now| now < before - 3600)
    })?;
    drop(peer);
    site.write("clock", "-2d")?;
    site.wait_for_target(CLIENT, DEFAULT)?;

    // The stored times are now in the future.
    site.kill()?;
    start(&mut site)?;
    site.wait_for_target(CLIENT, DEFAULT)
}

#[test]
fn a_clock_that_is_set_forward_retires_nobody() -> Result<()> {
    let (site, peer) = follow_a_peer("1h")?;
    peer.on("/fci", |call| call.reply(503, &[], ""));
    site.wait_for_error("a", "503")?;
    site.write("clock", "+1d")?;
    // A new source task looks at the age at once.
    let config = std::fs::read_to_string(site.config_path())?;
    site.configure(&config.replace("'1h'", "'2h'"))?;
    site.reload()?;
    peer.next_requests("/fci", 5)?;
    assert_eq!(site.target(CLIENT)?, "one.example");
    Ok(())
}
