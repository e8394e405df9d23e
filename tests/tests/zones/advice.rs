//! What `check` says of names that lead nowhere, and what is served of a zone file.

use anyhow::Result;
use redirector_lab::{
    Router,
    dns::{Query, rcode, rtype},
    fci,
};

use crate::files::EVERY_TYPE;

fn router(records: &str, default: &str) -> Result<Router> {
    let router = Router::on_loopback()?;
    router.write("z", records)?;
    let offer = fci::redirect("back.cdn.example").cidrs(["198.18.0.0/16"]);
    router.write("a.json", fci::advertisement([offer]))?;
    router.configure(&format!(
        "dns.listen = $DNS
         zone = [{{ name = 'cdn.example', nameservers = ['ns1.cdn.example'], file = 'z' }}]
         host = [{{ name = 'video.cdn.example', dns-default = '{default}' }},
                 {{ name = 'back.live.cdn.example', dns-default = '192.0.2.1' }}]
         dcdn = [{{ name = 'a', fci.file = 'a.json' }}]"
    ))?;
    Ok(router)
}

/// An empty text expects no warning.
fn expect_warning(router: &Router, expected: &str) -> Result<()> {
    let warnings = &router.json(&["check"])?["warnings"];
    let count = warnings.as_array().map(Vec::len);
    assert_eq!(
        count,
        Some(usize::from(!expected.is_empty())),
        "{expected}: {warnings}"
    );
    assert!(
        warnings[0].as_str().unwrap_or("").contains(expected),
        "{warnings}"
    );
    Ok(())
}

#[test]
fn a_name_server_needs_an_address() -> Result<()> {
    let lame = "ns1.cdn.example has no address, so resolvers may fail for all of cdn.example; add \"ns1.cdn.example. A";
    for (records, expected) in [
        ("", lame),
        ("ns1 TXT a", lame),
        ("ns1 CNAME ns.example.", lame),
        ("ns1 AAAA 2001:db8::1", ""),
        ("* A 192.0.2.1", ""),
        (
            "@ NS ns.example.\nsub NS ns.sub",
            "ns.sub.cdn.example has no address",
        ),
        (
            "@ NS ns.example.\nsub NS ns.x",
            "ns.x.cdn.example has no address",
        ),
        ("@ NS ns.example.\nsub NS ns.sub\nns.sub A 192.0.2.1", ""),
    ] {
        expect_warning(&router(records, "edge.example")?, expected)?;
    }
    Ok(())
}

#[test]
fn a_default_in_our_zone_must_end_in_an_address() -> Result<()> {
    for (records, expected) in [
        ("", "its dns-default edge.cdn.example leads nowhere"),
        ("edge TXT a", "no address for edge.cdn.example"),
        (
            "edge CNAME x.old\nold DNAME new",
            "no address for x.new.cdn.example",
        ),
        ("edge CNAME video", "leads into a loop"),
        ("edge CNAME back.live", ""),
        ("edge CNAME edge.example.", ""),
        ("edge NS ns.example.", ""),
        ("edge A 192.0.2.1", ""),
    ] {
        let records = format!("ns1 A 192.0.2.53\n{records}");
        expect_warning(&router(&records, "edge.cdn.example")?, expected)?;
    }
    Ok(())
}

#[test]
fn a_target_that_leads_back_to_a_steered_name_takes_no_part() -> Result<()> {
    for (records, loops) in [
        ("back CNAME video", true),
        ("* CNAME b\nb CNAME Video", true),
        ("back CNAME video.old\nold DNAME @", true),
        ("back CNAME edge.example.", false),
    ] {
        let mut router = router(&format!("ns1 A 192.0.2.53\n{records}"), "d.example")?;
        expect_warning(&router, if loops { "clients would loop" } else { "" })?;
        router.start()?;
        let query = Query::new("video.cdn.example").subnet("198.18.1.0/24");
        let expected = if loops {
            "d.example"
        } else {
            "back.cdn.example"
        };
        assert_eq!(router.client().udp(&query)?.target(), Some(expected));
    }
    Ok(())
}

#[test]
fn rare_and_generated_records_are_served_and_signatures_are_not() -> Result<()> {
    let mut router = router(EVERY_TYPE, "d.example")?;
    expect_warning(&router, "zone cdn.example is signed")?;
    router.start()?;
    for (question, expected) in [
        ("edge3.cdn.example A", "192.0.2.3"),
        ("x.old.cdn.example A", "x.new.example.net."),
        ("cert.cdn.example CERT", "PGP 0 0 AAAA"),
        ("host.cdn.example AFSDB", "1 db.cdn.example."),
        ("loc.cdn.example LOC", "52 22 23.001 S 4 53 32.500 W -2.05m"),
    ] {
        let answer = router.client().dig(&format!("+short {question}"))?;
        assert!(answer.contains(expected), "{question}: {answer}");
    }
    let hashed = Query::new("2t7b4g4vsa5smi47k61mv5bv1a22bojr.cdn.example").qtype(rtype::ANY);
    assert_eq!(router.client().udp(&hashed)?.rcode, rcode::NXDOMAIN);
    Ok(())
}
