//! Zones from BIND and Knot.

use anyhow::{Result, ensure};
use redirector_lab::{
    Link,
    dns::{Query, Reply, rcode, rtype},
    output, wait_for,
};

use crate::primary::{Kind, Site, expect_no_warning, expect_warning, has_serial, new_key};

const NOTIFY: u16 = 4 << 11;

fn ask(site: &Site, name: &str) -> Result<Reply> {
    site.link
        .client_v4()
        .udp(&Query::new(&format!("{name}.cdn.example")))
}

fn metric(site: &Site, name: &str) -> Result<u64> {
    let url = format!("http://{}/metrics", site.router.admin);
    let scrape = output(
        site.link
            .server
            .command("curl")
            .args(["-s", "--noproxy", "*", &url]),
    )?;
    let series = format!("redirector_zone_{name}{{zone=\"cdn.example\"}} ");
    let value = scrape.lines().find_map(|line| line.strip_prefix(&series));
    Ok(value.unwrap_or("missing").parse()?)
}

#[test]
fn a_zone_comes_from_bind_and_follows_its_notify() -> Result<()> {
    follows_notify(Kind::Bind, "notify response from 192.0.2.53#53: NOERROR")
}

#[test]
fn a_zone_comes_from_knot_and_follows_its_notify() -> Result<()> {
    follows_notify(
        Kind::Knot,
        "notify, outgoing, remote 192.0.2.53@53, serial 1",
    )
}

fn follows_notify(kind: Kind, acknowledged: &str) -> Result<()> {
    let mut site = Site::new(kind)?;
    // Several messages' worth.
    let mut records: String = (0..4000)
        .map(|n| format!("n{n} MX 1 mail{n}.example.\n"))
        .collect();
    records += "www A 192.0.2.1\nold DNAME new.example.\nrare AFSDB 1 www\nrare LOC 52 N 4 E 0\n";
    records +=
        "rare NAPTR 1 1 \"u\" \"s\" \"\" www\nrare SRV 1 2 3 www\nrare TYPE1000 \\# 2 c00c\n";
    site.publish(u32::MAX, &records)?;
    site.router.start()?;
    site.wait_for_serial(u32::MAX)?;
    expect_no_warning(&site.router)?;

    site.router.pause()?;
    let questions = "+short n3999.cdn.example MX x.old.cdn.example A".to_owned()
        + &["AFSDB", "LOC", "NAPTR", "SRV", "TYPE1000"]
            .map(|it| format!(" rare.cdn.example {it}"))
            .concat();
    let answers = site
        .link
        .client_v4()
        .dig(&questions.replace(" x.old.cdn.example A", ""))?;
    site.router.resume()?;
    assert_eq!(answers.lines().count(), 6, "{answers}");
    assert_eq!(
        site.link.client_v4().dig(&questions)?,
        site.primary_client().dig(&questions)?
    );

    // The serial wraps (RFC 1982).
    site.publish(1, "www A 192.0.2.2")?;
    site.wait_for_serial(1)?;
    assert_eq!(ask(&site, "www")?.target(), Some("192.0.2.2"));
    assert_eq!(ask(&site, "n1")?.rcode, rcode::NXDOMAIN);
    assert!(site.router.counter("userspace", "notify")? > 0);
    site.primary
        .as_ref()
        .map_or(Ok(()), |primary| primary.wait_for_log(acknowledged))
}

#[test]
fn bind_gives_nothing_for_a_wrong_key() -> Result<()> {
    wrong_keys(Kind::Bind)
}

#[test]
fn knot_gives_nothing_for_a_wrong_key() -> Result<()> {
    wrong_keys(Kind::Knot)
}

fn wrong_keys(kind: Kind) -> Result<()> {
    let mut site = Site::new(kind)?;
    site.notifies = false;
    site.publish(1, "www A 192.0.2.1")?;
    site.router.start()?;
    site.wait_for_serial(1)?;
    site.publish(2, "www A 192.0.2.2")?;
    for (key, expected) in [
        (
            Some(("transfer", "hmac-sha256")),
            "TSIG failed (server failed to verify MAC)",
        ),
        (
            Some(("other", "hmac-sha512")),
            "TSIG failed (unknown key on server)",
        ),
        (None, "allow transfers to this host or to the key"),
    ] {
        if let Some((name, algorithm)) = key {
            site.router.write("wrong.key", new_key(name, algorithm)?)?;
        }
        site.configure(key.map_or("", |_| ", tsig-file = 'wrong.key'"), "video")?;
        site.router.reload()?;
        expect_warning(&site.router, expected)?;
        assert_eq!(ask(&site, "www")?.target(), Some("192.0.2.1"));
    }
    assert!(metric(&site, "refresh_errors_total")? >= 3);
    site.configure(", tsig-file = 'primary/zone'", "video")?;
    let refusal = format!("{:#}", site.router.reload().unwrap_err());
    assert!(refusal.contains("tsig-keygen"), "{refusal}");

    site.configure(", tsig-file = 'transfer.key'", "video")?;
    site.router.reload()?;
    site.wait_for_serial(2)?;
    expect_no_warning(&site.router)
}

#[test]
fn a_notify_counts_only_from_a_primary_and_not_with_a_wrong_key() -> Result<()> {
    let mut site = Site::new(Kind::Knot)?;
    site.notifies = false;
    site.publish(1, "")?;
    site.router.start()?;
    site.wait_for_serial(1)?;
    site.publish(2, "")?;
    let notify = |zone| Query::new(zone).qtype(rtype::SOA).flags(NOTIFY);
    let (primary, stranger) = (site.link.client_v4(), site.link.client_v6());
    assert_eq!(stranger.udp(&notify("cdn.example"))?.rcode, rcode::REFUSED);
    assert_eq!(primary.udp(&notify("other.example"))?.rcode, rcode::NOTIMP);
    let reply = primary.dig("+opcode=notify -y hmac-sha256:transfer:AAAA cdn.example SOA")?;
    assert!(reply.contains("status: NOTAUTH"), "{reply}");
    assert_eq!(site.router.counter("userspace", "notify")?, 0);
    has_serial(&primary, 1)?;

    let key = site.router.dir().join("transfer.key");
    let reply = primary.dig(&format!(
        "+opcode=notify -k {} cdn.example SOA",
        key.display()
    ))?;
    assert!(
        reply.contains("status: NOERROR") && reply.contains("TSIG"),
        "{reply}"
    );
    assert!(
        !reply.contains("verify") && !reply.contains("validated"),
        "{reply}"
    );
    site.wait_for_serial(2)?;
    site.publish(3, "")?;
    assert_eq!(primary.tcp(&notify("CDN.example"))?.rcode, rcode::NOERROR);
    site.wait_for_serial(3)
}

#[test]
fn records_at_a_steered_name_are_hidden_for_as_long_as_it_is_steered() -> Result<()> {
    let mut site = Site::new(Kind::Knot)?;
    site.publish(1, "video A 192.0.2.1\nwww A 192.0.2.2\nsub NS ns.example.")?;
    site.router.start()?;
    expect_warning(&site.router, "A record of video.cdn.example is hidden")?;
    assert_eq!(ask(&site, "video")?.target(), Some("d.example"));

    site.primary = None;
    site.configure("", "x.sub")?;
    site.router.reload()?;
    assert_eq!(ask(&site, "video")?.target(), Some("192.0.2.1"));
    expect_warning(&site.router, "its zone delegates sub.cdn.example")
}

#[test]
fn the_last_good_zone_serves_after_a_restart_and_an_older_serial_does_not_replace_it() -> Result<()>
{
    let mut site = Site::new(Kind::Bind)?;
    site.publish(5, "www A 192.0.2.1")?;
    site.router.start()?;
    let stored = site
        .router
        .dir()
        .join("state/zone-checks/cdn.example.record");
    wait_for("the zone to be stored", || Ok(stored.metadata()?))?;
    site.router.kill()?;
    site.primary = None;

    site.router.start()?;
    assert_eq!(ask(&site, "www")?.target(), Some("192.0.2.1"));
    expect_warning(
        &site.router,
        &format!("cannot get the serial from {}:53", Link::CLIENT_V4),
    )?;
    site.publish(4, "www A 192.0.2.2")?;
    site.router.reload()?;
    expect_warning(&site.router, "has serial 4, which is behind our 5")?;
    assert_eq!(ask(&site, "www")?.target(), Some("192.0.2.1"));
    assert_eq!(metric(&site, "serial")?, 5);
    assert!(metric(&site, "time_left_seconds")? > metric(&site, "age_seconds")?);
    Ok(())
}

#[test]
fn timers_refresh_a_zone_and_let_it_expire() -> Result<()> {
    let mut site = Site::new(Kind::Knot)?;
    (site.timers, site.notifies) = ("1 1 4", false);
    site.router.start()?;
    assert_eq!(ask(&site, "www")?.rcode, rcode::SERVFAIL);
    expect_warning(&site.router, "has not been transferred yet")?;
    for serial in [1, 2] {
        site.publish(serial, "www A 192.0.2.1")?;
        site.wait_for_serial(serial)?;
    }

    site.primary = None;
    expect_warning(&site.router, "has expired")?;
    assert_eq!(metric(&site, "time_left_seconds")?, 0);
    for _ in 0..2 {
        assert_eq!(ask(&site, "www")?.rcode, rcode::SERVFAIL);
        assert_eq!(ask(&site, "video")?.target(), Some("d.example"));
        site.router.kill()?;
        site.router.start()?;
    }
    site.publish(2, "www A 192.0.2.1")?;
    wait_for("the zone to come back", || {
        ensure!(ask(&site, "www")?.target() == Some("192.0.2.1"));
        Ok(())
    })
}
