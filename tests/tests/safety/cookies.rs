//! DNS cookies (RFC 7873, RFC 9018).

use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result};
use redirector_lab::dns::{Client, Query, Reply, rcode};

use crate::{knot, site::*};

/// With this limit, only a valid cookie gets several whole replies in a row.
const STRICT: &str = "dns.rate-limit = { per-second = 1, slip = 1 }";
const FROM_FILE: &str = "dns.cookies = { secret-file = 'secret' }";
const OTHER_SECRET: &str = "445536bcd2513298075a5d379663c962";

fn learn(client: &Client, name: &str) -> Result<Vec<u8>> {
    Ok(client
        .udp(&Query::new(name).cookie(*b"resolver"))?
        .cookie()
        .context("no cookie")?
        .to_vec())
}

fn accepts(client: &Client, cookie: &[u8]) -> bool {
    (0..10).all(|_| {
        !client
            .udp(&steered().cookie(cookie))
            .unwrap()
            .is_truncated()
    })
}

#[test]
fn knot_accepts_ours_and_we_accept_knots() -> Result<()> {
    for mode in [NATIVE, USERSPACE] {
        let mut site = Site::new(&[mode, STRICT, FROM_FILE])?;
        site.router.write("secret", knot::SECRET)?;
        site.router.start()?;
        let _knot = knot::start(&site, "")?;
        if mode == NATIVE {
            site.router.pause()?;
        }
        for (ours, theirs) in site.clients().iter().zip(knot::clients(&site)) {
            let knot_says = |cookie: &[u8]| {
                theirs
                    .udp(&Query::new("knot.cdn.example").cookie(cookie))
                    .unwrap()
                    .rcode
            };
            for mut cookie in [learn(ours, HOST)?, learn(&theirs, "knot.cdn.example")?] {
                assert_eq!(
                    (accepts(ours, &cookie), knot_says(&cookie)),
                    (true, rcode::NOERROR)
                );
                cookie[20] ^= 1;
                assert_eq!(
                    (accepts(ours, &cookie), knot_says(&cookie)),
                    (false, rcode::BADCOOKIE)
                );
            }
        }
        site.router.resume()?;
    }
    Ok(())
}

#[test]
fn a_secret_is_rotated_by_reloads() -> Result<()> {
    for mode in [NATIVE, USERSPACE] {
        let mut site = Site::new(&[mode, STRICT, FROM_FILE])?;
        site.router.write("secret", knot::SECRET)?;
        site.router.start()?;
        let client = site.link.client_v4();
        let rotate = |secrets: &[&str]| {
            site.router
                .write("secret", secrets.join("\r\n"))
                .and_then(|()| site.router.reload())
        };
        let old = learn(&client, HOST)?;
        rotate(&[OTHER_SECRET, knot::SECRET])?;
        let new = learn(&client, HOST)?;
        assert!(accepts(&client, &old) && accepts(&client, &new));
        rotate(&[OTHER_SECRET])?;
        assert!(!accepts(&client, &old) && accepts(&client, &new));

        let error = format!("{:#}", rotate(&[&knot::SECRET[1..]]).unwrap_err());
        assert!(
            error.contains("secret, line 1") && !error.contains(&knot::SECRET[1..]),
            "{error}"
        );
        assert!(accepts(&client, &new));
        assert!(!site.router.try_run(&["check"])?.status.success());
    }
    Ok(())
}

#[test]
fn a_random_secret_outlives_the_agent_and_is_not_made_by_check() -> Result<()> {
    let mut site = Site::new(&[NATIVE, STRICT, "dns.cookies = {}"])?;
    site.router.run(&["check"])?;
    assert!(!site.router.dir().join("state").exists());
    site.router.start()?;
    let client = site.link.client_v6();
    let cookie = learn(&client, HOST)?;
    let made = u32::from_be_bytes(cookie[12..16].try_into()?);
    assert!(
        SystemTime::now()
            .duration_since(UNIX_EPOCH)?
            .as_secs()
            .abs_diff(made.into())
            < 60
    );
    site.router.stop()?;
    site.router.start()?;
    assert!(accepts(&client, &cookie));
    Ok(())
}

#[test]
fn a_cookie_of_a_wrong_length_is_an_error_and_one_alone_is_fetched() -> Result<()> {
    each_way(Behind::XdpAndAgent, "dns.cookies = {}", "", |way| {
        for length in 0..=41 {
            let reply = way.ask(&steered().cookie(vec![1; length]))?;
            let expected = if matches!(length, 8 | 16..=40) {
                (rcode::NOERROR, Some(24))
            } else {
                (rcode::FORMERR, None)
            };
            assert_eq!(
                (reply.rcode, reply.cookie().map(<[u8]>::len)),
                expected,
                "{length}"
            );
        }
        let mut wire = Query::new(".").cookie([1; 8]).to_wire();
        wire.drain(12..17);
        wire[5] = 0;
        let reply = Reply::parse(&way.client.udp_raw(&wire)?.context("no reply")?)?;
        assert_eq!(
            (reply.rcode, reply.cookie().map(<[u8]>::len)),
            (rcode::NOERROR, Some(24))
        );
        Ok(())
    })
}
