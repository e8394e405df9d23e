//! Pushes, and the subscription that asks for them.

use std::{fs, process::Command};

use anyhow::{Context, Result};
use redirector_lab::{fci, gzip, output};
use serde_json::json;

use crate::site::{CLIENT, DEFAULT, Site, TOKEN, dcdn, offer};

const PEERING: &str =
    "peering = { listen = $PEERING, tls = { certificate = 'server.pem', key = 'server.key' } }\n";

fn serve(site: &mut Site, dcdns: &str) -> Result<()> {
    let identity = site.authority.server(&["127.0.0.1"])?;
    identity.write(site.dir(), "server")?;
    site.serve(&(PEERING.to_owned() + dcdns))
}

/// The status and the body of the response.
fn push(site: &Site, method: &str, dcdn: &str, body: impl AsRef<[u8]>) -> Result<(u16, String)> {
    site.write("body", body)?;
    let mut curl = Command::new("curl");
    curl.current_dir(site.dir())
        .args(["-qsS", "--noproxy", "*", "--cacert", "ca.pem", "-X", method])
        .args([
            "--oauth2-bearer",
            TOKEN,
            "-H",
            "content-type: application/cdni",
        ])
        .args(["--data-binary", "@body", "-w", "\n%{http_code}"])
        .arg(format!("https://{}/fci/{dcdn}", site.peering));
    let printed = output(&mut curl)?;
    let (body, status) = printed.rsplit_once('\n').context("no status")?;
    Ok((status.parse()?, body.to_owned()))
}

#[test]
fn an_acknowledged_push_is_live_and_survives_a_crash() -> Result<()> {
    let mut site = Site::new()?;
    serve(&mut site, &dcdn("a", "push = true"))?;
    assert_eq!(push(&site, "POST", "a", gzip(offer("one.example")))?.0, 200);
    assert_eq!(site.target(CLIENT)?, "one.example");

    let second = fci::advertisement([fci::redirect("far.example").cidrs(["203.0.113.0/24"])]);
    let both = format!("[{}, {second}]", offer("two.example"));
    assert_eq!(push(&site, "PUT", "a", both)?.0, 200);
    site.kill()?;
    site.start()?;
    assert_eq!(site.target(CLIENT)?, "two.example");
    assert_eq!(site.target("203.0.113.0/24")?, "far.example");

    assert_eq!(push(&site, "PUT", "a", second)?.0, 200);
    assert_eq!(site.target(CLIENT)?, DEFAULT);
    Ok(())
}

#[test]
fn a_push_that_is_bad_or_cannot_be_stored_changes_nothing() -> Result<()> {
    let mut site = Site::new()?;
    site.write("b.token", "another-token")?;
    let other = dcdn("b", "push = true").replace("'token'", "'b.token'");
    serve(&mut site, &(dcdn("a", "push = true") + &other))?;
    assert_eq!(push(&site, "PUT", "a", offer("one.example"))?.0, 200);

    let (status, text) = push(&site, "PUT", "a", offer("not a name"))?;
    assert!(status == 400 && text.contains("dns-target.host"), "{text}");
    site.wait_for_error("a", "dns-target.host")?;
    assert_eq!(push(&site, "PUT", "a", "")?.0, 400);
    let bomb = gzip(vec![b' '; 1 << 20]).repeat(257);
    assert_eq!(push(&site, "PUT", "a", bomb)?.0, 413);
    assert_eq!(push(&site, "PUT", "b", offer("two.example"))?.0, 403);

    fs::create_dir(site.dir().join("state/advertisements/a.partial"))?;
    let (status, text) = push(&site, "PUT", "a", offer("two.example"))?;
    assert!(status == 503 && !text.contains("a.record"), "{text}");
    site.wait_for_error("a", "cannot store")?;
    assert_eq!(site.target(CLIENT)?, "one.example");
    Ok(())
}

#[test]
fn a_subscription_is_made_once_and_again_when_the_peer_forgets_it() -> Result<()> {
    let mut site = Site::new()?;
    let peer = site.peer()?;
    let (calls, standing) = ("/OC/FCI/subscription", "/OC/FCI/subscription/7");
    peer.on(calls, |call| {
        call.reply(201, &[("location", "subscription/7")], "")
    });
    peer.serve(standing, "{}");
    let table = |target: &str| {
        let subscribe = format!("{{ url = '{}', target = '{target}' }}", peer.url(calls));
        dcdn(
            "a",
            &format!("push = true, interval = 0.2, subscribe = {subscribe}"),
        )
    };
    let target = "https://ucdn.example/fci/a";
    serve(&mut site, &table(target))?;
    peer.next_requests(standing, 1)?;
    let expected = json!({ "notificationTarget": target, "notificationType": "fci" });
    assert_eq!(peer.requests_to(calls)[0].body, expected);

    site.stop()?;
    site.start()?;
    peer.next_requests(standing, 2)?;
    assert_eq!(peer.requests_to(calls).len(), 1);

    let checks = peer.calls(standing);
    checks.next()?.reply(404, &[], "")?;
    let _check = checks.next()?;
    assert_eq!(peer.requests_to(calls).len(), 2);

    site.set_up(&(PEERING.to_owned() + &table("https://ucdn.example:8443/fci/a")))?;
    site.reload()?;
    assert_eq!(checks.next()?.request.method, "DELETE");
    Ok(())
}

#[test]
fn a_subscriber_fetches_until_it_has_the_advertisement_and_deletes_what_it_drops() -> Result<()> {
    let mut site = Site::new()?;
    let peer = site.peer()?;
    peer.on("/OC/FCI/subscription", |call| {
        call.reply(201, &[("location", "subscription/7")], "")
    });
    let fetches = peer.calls("/OC/FCI/advertisement");
    peer.serve("/OC/FCI/subscription/7", "{}");
    let url = peer.url("/OC/FCI/subscription");
    let keys =
        format!("push = true, subscribe = {{ url = '{url}', target = 'https://u.example/' }}");
    serve(&mut site, &dcdn("a", &keys))?;
    fetches.next()?.reply(500, &[], "")?;
    site.wait_for_error("a", "cannot fetch the advertisement")?;
    fetches.next()?.reply(200, &[], offer("one.example"))?;
    site.wait_until_stored("a", "one.example")?;

    // A push overtakes the fetch that follows a restart.
    site.stop()?;
    site.start()?;
    let late = fetches.next()?;
    assert_eq!(push(&site, "PUT", "a", offer("two.example"))?.0, 200);
    late.reply(200, &[], offer("stale.example"))?;

    let deletions = peer.calls("/OC/FCI/subscription/7");
    site.set_up(&(PEERING.to_owned() + &dcdn("a", "push = true")))?;
    site.reload()?;
    assert_eq!(deletions.next()?.request.method, "DELETE");
    assert_eq!(site.target(CLIENT)?, "two.example");
    Ok(())
}
