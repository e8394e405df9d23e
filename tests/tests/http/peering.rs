//! Who may call the peering listener, and for what.

use std::io::Write;

use anyhow::{Result, ensure};
use redirector_lab::{Authority, Router, fci, wait_for};
use serde_json::json;

use crate::support::*;

const HOSTS: &str = r#"
    [[host]]
    name = "v.cdn.example"
    http-default = "//d.example"
    fallback = "back.cdn.example"
    [[host]]
    name = "w.cdn.example"
    http-default = "//d.example"
"#;

fn start() -> Result<Router> {
    let mut router = Router::on_loopback()?;
    for name in ["a", "b", "u"] {
        router.write(&format!("{name}.token"), format!("secret-{name}\n"))?;
    }
    router.configure(&format!(
        r#"{PROXIED}
        peering.listen = $PEERING
        ucdn = [{{ name = "u", token-file = "u.token" }}]
        dcdn = [
            {{ name = "a", fci.push = true, token-file = "a.token" }},
            {{ name = "b", fci.push = true, token-file = "b.token", allow.hosts = ["w.cdn.example"] }},
            {{ name = "c" }},
        ]
        {HOSTS}"#
    ))?;
    router.start()?;
    Ok(router)
}

#[test]
fn a_peer_reaches_only_its_own_paths() -> Result<()> {
    let router = start()?;
    let document = fci::advertisement([http_target("a.example")]);
    let body = Some(document.as_str());
    for (token, path, body, status) in [
        ("", "/fci/c", body, 401),
        ("secret-", "/fci/a", body, 401),
        ("secret-x", "/nothing", None, 401),
        ("secret-b", "/fci/a", body, 403),
        ("secret-b", "/fci/unknown", body, 403),
        ("secret-b", "/fci/b/../a", body, 404),
        ("secret-u", "/fci/a", body, 403),
        ("secret-u", "/fci/u", body, 403),
        ("secret-u", "/mi/host-index", None, 403),
        ("secret-a", "/alto/directory", None, 403),
        ("secret-a", "/fci", None, 403),
        ("secret-a", "/fci/a", None, 405),
        ("secret-a", "/fci/a", Some("{"), 400),
    ] {
        assert_eq!(
            call(&router, token, path, body)?.status,
            status,
            "{token} {path}"
        );
    }
    assert_eq!(
        locate(&router, "198.18.1.1", "v.cdn.example", "/")?,
        "http://d.example/"
    );
    assert_eq!(call(&router, "secret-a", "/fci/a", body)?.status, 200);
    assert_eq!(
        locate(&router, "198.18.1.1", "v.cdn.example", "/")?,
        "http://a.example/"
    );
    assert!(!router.log().contains("secret"));
    Ok(())
}

#[test]
fn a_refusal_does_not_wait_for_the_body() -> Result<()> {
    let router = start()?;
    for (token, length, status) in [("wrong", 1000, 401), ("secret-a", 300 << 20, 413)] {
        let head = format!(
            "PUT /fci/a HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer {token}\r\n\
             Content-Length: {length}\r\nExpect: 100-continue\r\n\r\n"
        );
        assert_eq!(exchange(connect(router.peering)?, head)?.status, status);
    }
    Ok(())
}

#[test]
fn a_refusal_reaches_a_client_that_is_still_sending() -> Result<()> {
    let router = start()?;
    let body = " ".repeat(16 << 20);
    router.write("body", &body)?;
    for (token, status) in [("wrong", 401), ("secret-b", 403)] {
        let url = format!("http://{}/fci/a", router.peering);
        for version in ["--http1.1", "--http2-prior-knowledge"] {
            let arguments = format!("{version} --oauth2-bearer {token} -H Expect: -T body {url}");
            assert_eq!(curl(&router, &arguments)?.status, status, "{arguments}");
        }
        // Many clients read nothing until they have written all.
        let mut stream = connect(router.peering)?;
        let length = body.len();
        let headers = format!("Authorization: Bearer {token}\r\nContent-Length: {length}\r\n");
        let head = request("a", "/fci/a", &headers).replacen("GET", "PUT", 1);
        stream.write_all((head + &body).as_bytes())?;
        assert_eq!(exchange(stream, "")?.status, status);
    }
    Ok(())
}

#[test]
fn a_token_follows_its_file_and_is_never_shared() -> Result<()> {
    let router = start()?;
    let status = |token| anyhow::Ok(call(&router, token, "/mi/host-index", None)?.status);
    assert_eq!(status("secret-a")?, 200);
    router.write("a.token", "secret-b")?;
    wait_for("both to be shut out", || {
        ensure!((status("secret-a")?, status("secret-b")?) == (401, 401));
        Ok(())
    })?;
    let error = router.run(&["check"]).unwrap_err().to_string();
    assert!(
        error.contains("the same token") && !error.contains("secret"),
        "{error}"
    );
    Ok(())
}

#[test]
fn each_dcdn_gets_the_hosts_that_it_may_claim() -> Result<()> {
    let router = start()?;
    let fallback = json!({
        "generic-metadata-type": "MI.FallbackTarget",
        "generic-metadata-value": { "host": "back.cdn.example" },
    });
    let v = json!({ "host": "v.cdn.example", "host-metadata": { "metadata": [fallback] } });
    let w = json!({ "host": "w.cdn.example", "host-metadata": { "metadata": [] } });
    let reply = call(&router, "secret-a", "/mi/host-index", None)?;
    assert_eq!(reply.json()?, json!({ "hosts": [v, w] }));
    assert_eq!(
        reply.header("content-type"),
        Some("application/cdni; ptype=MI.HostIndex")
    );
    assert_eq!(
        call(&router, "secret-b", "/mi/host-index", None)?.json()?,
        json!({ "hosts": [w] })
    );

    let etag = reply.header("etag").unwrap_or_default();
    let headers = format!("Authorization: Bearer secret-a\r\nIf-None-Match: {etag}\r\n");
    let again = exchange(
        connect(router.peering)?,
        request("a", "/mi/host-index", &headers),
    )?;
    assert_eq!((again.status, again.body.as_str()), (304, ""));
    Ok(())
}

#[test]
fn a_client_certificate_stands_for_the_peer_that_it_names() -> Result<()> {
    let (authority, mut router) = (Authority::new()?, Router::on_loopback()?);
    router.write("ca.pem", authority.pem())?;
    authority
        .server(&["127.0.0.1"])?
        .write(router.dir(), "server")?;
    for name in ["a", "b", "u", "nobody"] {
        authority
            .client(&format!("{name}.example"))?
            .write(router.dir(), name)?;
    }
    Authority::new()?
        .client("a.example")?
        .write(router.dir(), "foreign")?;
    router.write("b.token", "secret-b")?;
    router.write("a.json", fci::advertisement([http_target("a.example")]))?;
    router.write("offer.json", fci::advertisement([delivery(&["http/1.1"])]))?;
    router.configure(&format!(
        r#"{PROXIED}
        peering.listen = $PEERING
        peering.tls = {{ certificate = "server.pem", key = "server.key", client-ca = "ca.pem" }}
        ucdn = [{{ name = "u", tls.client-name = "u.example", advertisement = "offer.json" }}]
        dcdn = [
            {{ name = "a", fci.push = true, tls.client-name = "a.example" }},
            {{ name = "b", fci.push = true, tls.client-name = "b.example", token-file = "b.token" }},
        ]
        {HOSTS}"#
    ))?;
    router.start()?;

    let push = |credentials: &str, dcdn: &str| {
        let url = format!("https://{}/fci/{dcdn}", router.peering);
        let reply = curl(
            &router,
            &format!("--cacert ca.pem {credentials} -T a.json {url}"),
        );
        reply.ok().map(|reply| reply.status)
    };
    let certificate = |stem: &str| format!("--cert {stem}.pem --key {stem}.key");
    let token = "--oauth2-bearer secret-b";
    assert_eq!(push("", "a"), Some(401));
    assert_eq!(push(&certificate("nobody"), "a"), Some(401));
    assert_eq!(push(&certificate("foreign"), "a"), None);
    assert_eq!(push(&certificate("a"), "b"), Some(403));
    assert_eq!(push(&certificate("a"), "a"), Some(200));
    assert_eq!(push(&certificate("b"), "b"), Some(401));
    assert_eq!(push(token, "b"), Some(401));
    assert_eq!(
        push(&format!("{} {token}", certificate("b")), "b"),
        Some(200)
    );

    let mut query = std::process::Command::new(redirector_lab::binary()?);
    query.current_dir(router.dir()).args(["peer", "query"]);
    query.args([
        &format!("https://{}/alto/directory", router.peering),
        "192.0.2.1",
    ]);
    query.args(["--ca", "ca.pem", "--certificate", "u.pem", "--key", "u.key"]);
    assert_eq!(
        wait_for("an answer", || redirector_lab::output(&mut query))?,
        "ipv4:192.0.2.1/32\n  FCI.DeliveryProtocol {\"delivery-protocols\":[\"http/1.1\"]}\n"
    );
    Ok(())
}
