//! HTTP/2, TLS, and the bounds on clients.

use std::io::{Read, Write};

use anyhow::{Result, ensure};
use redirector_lab::{Authority, Router, free_port, wait_for, wait_until};

use crate::support::*;

#[test]
fn certificates_go_by_sni_and_follow_their_files() -> Result<()> {
    let (first, second) = (Authority::new()?, Authority::new()?);
    let (mut router, port) = (Router::on_loopback()?, free_port()?);
    router.write("first.pem", first.pem())?;
    router.write("second.pem", second.pem())?;
    first
        .server(&["*.cdn.example", "127.0.0.1"])?
        .write(router.dir(), "any")?;
    second
        .server(&["w.cdn.example"])?
        .write(router.dir(), "w")?;
    let keys = format!(
        r#"http.listen = $HTTP
        http.listen-tls = ["127.0.0.1:{port}"]
        http.certificates = [
            {{ certificate = "any.pem", key = "any.key" }},
            {{ certificate = "w.pem", key = "w.key" }},
        ]"#
    );
    configure_fixture(&router, &keys)?;
    router.start()?;

    let get = |name: &str, authority: &str, version: &str| {
        let route = format!("--resolve {name}:{port}:127.0.0.1 https://{name}:{port}/a?b");
        curl(
            &router,
            &format!("--cacert {authority}.pem --http{version} {route}"),
        )
    };
    for version in ["1.1", "2"] {
        for (name, authority) in [("v.cdn.example", "first"), ("w.cdn.example", "second")] {
            let reply = get(name, authority, version)?;
            assert!(
                reply.head.starts_with(&format!("HTTP/{version} 302")),
                "{reply:?}"
            );
            assert_eq!(reply.outcome(), "https://d.example/a?b");
        }
    }
    assert_eq!(get("127.0.0.1", "first", "2")?.status, 404);
    let plain = format!(
        "--http2-prior-knowledge -H Host:v.cdn.example http://{}/a",
        router.http
    );
    let reply = curl(&router, &plain)?;
    assert!(reply.head.starts_with("HTTP/2 302"), "{reply:?}");
    assert_eq!(reply.outcome(), "http://d.example/a");

    first.server(&["w.cdn.example"])?.write(router.dir(), "w")?;
    wait_for("the new certificate", || get("w.cdn.example", "first", "2"))?;
    router.write("w.key", "half a fi")?;
    let error = router.run(&["check"]).unwrap_err().to_string();
    assert!(error.contains("w.key"), "{error}");
    wait_for("the warning", || {
        assert_eq!(get("w.cdn.example", "first", "2")?.status, 302);
        ensure!(router.log().contains("w.key"));
        Ok(())
    })?;

    configure_fixture(&router, "http.listen = $HTTP")?;
    router.reload()?;
    assert_eq!(
        get("w.cdn.example", "first", "2")?.status,
        302,
        "until the restart"
    );
    Ok(())
}

#[test]
fn a_large_head_is_refused() -> Result<()> {
    let router = start_fixture(PROXIED)?;
    let with_cookie = |length| {
        let cookie = format!("Cookie: {}\r\n", "a".repeat(length));
        exchange(
            connect(router.http)?,
            request("v.cdn.example", "/", &cookie),
        )
    };
    assert_eq!(with_cookie(30_000)?.status, 302);
    assert_eq!(with_cookie(40_000)?.status, 431);
    let long_path = format!("/{}", "a".repeat(40_000));
    assert_eq!(
        locate(&router, "198.18.1.1", "v.cdn.example", &long_path)?,
        "431"
    );
    Ok(())
}

#[test]
fn idle_clients_cannot_lock_others_out() -> Result<()> {
    let router = start_fixture(&format!("{PROXIED}\nhttp.max-connections = 20"))?;
    let descriptors = || {
        let id = router.process().map_or(0, |process| process.id());
        std::fs::read_dir(format!("/proc/{id}/fd")).map_or(usize::MAX, Iterator::count)
    };
    let before = descriptors();
    let idle: Vec<_> = (0..200)
        .map(|_| connect(router.http))
        .collect::<Result<_>>()?;
    assert_eq!(
        locate(&router, "198.18.1.1", "v.cdn.example", "/")?,
        "http://a.example/"
    );
    assert!(descriptors() < before + 100);
    assert_eq!((&idle[0]).read(&mut [0])?, 0);
    Ok(())
}

#[test]
fn slow_and_idle_clients_are_closed() -> Result<()> {
    let router = start_fixture(&format!("{PROXIED}\nhttp.timeout = 1"))?;
    let mut silent = [
        connect(router.http)?,
        connect(router.http)?,
        connect(router.http)?,
    ];
    silent[1].write_all(b"GET / HTTP/1.1\r\nHost: v.cdn.example\r\n\r\n")?;
    silent[2].write_all(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0")?;
    let mut trickling = connect(router.http)?;
    trickling.write_all(b"GET / HTTP/1.1\r\nCookie: ")?;
    wait_until("the trickling client to be closed", || {
        trickling.write_all(b"a").is_err()
    })?;
    for mut stream in silent {
        stream.read_to_end(&mut Vec::new())?;
    }
    Ok(())
}
