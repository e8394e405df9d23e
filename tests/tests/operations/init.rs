//! `redirector init`.

use std::fs;

use anyhow::Result;
use redirector_lab::dns::{Query, rtype};
use redirector_lab::{Link, Router};

const INIT: [&str; 5] = ["init", "--interface", "eth0", "--zone", "CDN.example."];

#[test]
fn what_it_writes_answers_from_xdp() -> Result<()> {
    let link = Link::new()?;
    let mut router = Router::in_netns(&link.server)?;
    let printed = router.run(&INIT)?;
    assert!(
        printed.contains("dig @192.0.2.53 -p 53 video.cdn.example"),
        "{printed}"
    );
    assert_eq!(router.json(&["check"])?["warnings"], serde_json::json!([]));
    router.start()?;
    let soa = link
        .client_v4()
        .udp(&Query::new("cdn.example").qtype(rtype::SOA))?;
    assert!(soa.is_authoritative());
    router.pause()?;
    for client in [link.client_v4(), link.client_v6()] {
        let reply = client.udp(&Query::new("video.cdn.example"))?;
        assert_eq!(reply.target(), Some("edge.example.net"));
    }
    Ok(())
}

#[test]
fn a_name_server_inside_the_zone_gets_its_addresses() -> Result<()> {
    let link = Link::new()?;
    let mut router = Router::in_netns(&link.server)?;
    let servers = [
        "--nameserver=ns1.cdn.example",
        "--nameserver=ns2.example.net",
    ];
    router.run(&[&INIT[..], &servers].concat())?;
    assert_eq!(router.json(&["check"])?["warnings"], serde_json::json!([]));
    router.start()?;
    for (qtype, address) in [
        (rtype::A, Link::SERVER_V4.to_string()),
        (rtype::AAAA, Link::SERVER_V6.to_string()),
    ] {
        let query = Query::new("ns1.cdn.example").qtype(qtype);
        assert_eq!(link.client_v4().udp(&query)?.target(), Some(&*address));
    }

    router.write("redirector.zone", "mine TXT a")?;
    let printed = router.run(&[&INIT[..], &servers, &["--force"]].concat())?;
    assert!(printed.contains("Kept"), "{printed}");
    let warning = router.json(&["check"])?["warnings"][0].to_string();
    assert!(
        warning.contains("ns1.cdn.example has no address"),
        "{warning}"
    );
    Ok(())
}

#[test]
fn it_loses_nothing_and_writes_nothing_that_would_fail() -> Result<()> {
    let link = Link::new()?;
    let router = Router::in_netns(&link.server)?;
    let refused = |arguments: &[&str], cause: &str| {
        let ended = router.try_run(arguments)?;
        let error = String::from_utf8(ended.stderr)?;
        assert!(
            ended.status.code() == Some(1) && error.contains(cause),
            "{error}"
        );
        anyhow::Ok(())
    };
    refused(
        &["init", "--interface", "eth9", "--zone", "a.example"],
        "this host has eth0, lo",
    )?;
    refused(
        &[&INIT[..], &["--host", "v.other.example"]].concat(),
        "nothing was written",
    )?;
    assert!(!router.config_path().exists());

    fs::write(router.config_path(), "# mine")?;
    refused(&INIT, "--force")?;
    assert_eq!(fs::read_to_string(router.config_path())?, "# mine");
    router.run(
        &[
            &INIT[..],
            &[
                "--force",
                "--host",
                "*.cdn.example",
                "--dns-default",
                "192.0.2.80",
            ],
        ]
        .concat(),
    )?;
    assert!(
        router
            .run(&["explain", "x.cdn.example", "::1"])?
            .contains("192.0.2.80")
    );
    Ok(())
}
