//! Records that come from elsewhere: a primary's zone, and a dCDN's answers.

use std::fs;

use anyhow::Result;
use redirector_lab::{
    Link,
    dns::{rcode, rtype},
    peers::http::{Reply, Server},
    wait_until, xdp,
};
use serde_json::json;

use crate::{primary, site::*};

#[test]
fn a_transferred_zone_is_signed_like_a_file() -> Result<()> {
    let mut site = primary::Site::new(primary::Kind::Knot)?;
    xdp::pad_frames(&site.link.client, Link::INTERFACE)?;
    let config = fs::read_to_string(site.router.config_path())?;
    site.router
        .configure(&config.replace("primary = {", "dnssec.keys = 'keys', primary = {"))?;
    site.router.run(&["dnssec", "keygen", ZONE])?;
    site.router.start()?;
    for (serial, present, absent) in [(1, "one", "two"), (2, "two", "one")] {
        site.publish(serial, &format!("{present} A 192.0.2.1"))?;
        site.wait_for_serial(serial)?;
        let stub = (ZONE, &[Link::SERVER_V4.into()][..]);
        let unbound = validator((&site.router, &site.link), stub, AGGRESSIVE, None)?;
        site.router.pause()?;
        let ask =
            |label, qtype| validated(&unbound.client, &format!("{label}.{ZONE}"), qtype, None);
        assert_eq!(ask(absent, rtype::A)?.rcode, rcode::NXDOMAIN);
        assert_eq!(ask(present, rtype::A)?.target(), Some("192.0.2.1"));
        assert_eq!(ask("video", rtype::CNAME)?.target(), Some("d.example"));
        site.router.resume()?;
    }

    let record = site
        .router
        .dir()
        .join("state/zone-checks/cdn.example.record");
    wait_until("the zone to be stored", || record.exists())?;
    site.router.stop()?;
    site.router.start()?;
    site.wait_for_serial(2)?;
    assert_eq!(site.router.status()?["dnssec"][0]["signatures-made"], 0);
    Ok(())
}

#[test]
fn a_recursive_answer_is_signed_and_then_comes_from_xdp() -> Result<()> {
    let mut content = Content::default();
    let mut site = Site::new(&content, &[])?;
    let peer = Server::start(Some(&site.link.server), "127.0.0.1:0")?;
    peer.script(|request| {
        let asked = &request.body;
        let name = &asked["dns"]["qname"];
        let mut dns = json!({ "rcode": 0, "name": name, "ttl": 20 });
        match name.as_str().is_some_and(|it| it.starts_with("address")) {
            true => dns["a"] = json!(["203.0.113.8", "203.0.113.7"]),
            false => dns["cname"] = json!(["asked.dcdn.example"]),
        }
        let said = Reply::new(json!({ "dns": dns, "scope": { "iprange": ["198.18.0.0/16"] } }));
        (said.header("Content-Type: application/cdni; ptype=redirection-response")).max_age(3600)
    });
    content.settings = format!(
        "[[dcdn]]\nname = 'asked'\npriority = 1\nri.url = '{}'",
        peer.url("/ri")
    );
    content.write(&site.router, XDP)?;
    site.router.start()?;

    for is_cached in [false, true] {
        let unbound = site.unbound(SUBNET, None)?;
        let ask = |name, qtype| validated(&unbound.client, name, qtype, Some(SUBNETS[0]));
        for name in [HOST, "x.w.cdn.example"] {
            assert_eq!(ask(name, rtype::A)?.target(), Some("asked.dcdn.example"));
        }
        assert_eq!(ask("address.w.cdn.example", rtype::A)?.answers.len(), 2);
        if !is_cached {
            assert_eq!(
                ask("address.w.cdn.example", rtype::AAAA)?.target(),
                Some(DEFAULT)
            );
            site.router.pause()?;
        }
    }
    Ok(())
}
