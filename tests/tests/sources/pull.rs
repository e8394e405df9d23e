//! Pulling a plain document.

use std::{fs, net::TcpStream, process::Command, time::Duration};

use anyhow::{Result, ensure};
use redirector_lab::{Authority, Process, free_port, gzip, wait_for};

use crate::site::{CLIENT, DEFAULT, Site, TOKEN, dcdn, offer};

#[test]
fn nginx_with_mutual_tls_is_pulled_and_a_new_certificate_needs_no_restart() -> Result<()> {
    let mut site = Site::new()?;
    let (dir, port) = (site.dir().to_owned(), free_port()?);
    site.authority
        .server(&["localhost"])?
        .write(&dir, "server")?;
    Authority::new()?
        .client("ucdn.example")?
        .write(&dir, "client")?;
    site.write("www/fci.json", offer("one.example"))?;
    site.write(
        "nginx.conf",
        format!(
            "daemon off; master_process off; pid nginx.pid; error_log stderr; events {{}}
             http {{
                 log_format brief '$status $ssl_client_s_dn $gzip_ratio';
                 access_log access.log brief;
                 client_body_temp_path tmp; proxy_temp_path tmp; fastcgi_temp_path tmp;
                 uwsgi_temp_path tmp; scgi_temp_path tmp;
                 server {{
                     listen 127.0.0.1:{port} ssl; root www; gzip on; gzip_types *;
                     ssl_certificate server.pem; ssl_certificate_key server.key;
                     ssl_client_certificate ca.pem; ssl_verify_client on;
                 }}
             }}"
        ),
    )?;
    let mut command = Command::new("/usr/sbin/nginx");
    command
        .args(["-e", "stderr", "-c", "nginx.conf", "-p"])
        .arg(&dir);
    let mut nginx = Process::spawn("nginx", &mut command)?;
    nginx.wait_ready(|| Ok(TcpStream::connect(("127.0.0.1", port))?))?;

    site.serve(&format!(
        "[[dcdn]]
         name = 'a'
         fci = {{ url = 'https://localhost:{port}/fci.json', interval = 0.2 }}
         tls = {{ ca = 'ca.pem', certificate = 'client.pem', key = 'client.key' }}"
    ))?;
    site.wait_for_error("a", "400")?;
    assert_eq!(site.target(CLIENT)?, DEFAULT);

    site.authority
        .client("ucdn.example")?
        .write(&dir, "client")?;
    site.wait_for_target(CLIENT, "one.example")?;
    wait_for("a gzipped 200, and a 304", || {
        let log = fs::read_to_string(dir.join("access.log"))?;
        let has = |line| log.contains(line);
        ensure!(
            has("200 CN=ucdn.example 1.") && has("304 CN=ucdn.example"),
            "{log}"
        );
        Ok(())
    })?;
    site.write("www/fci.json", offer("second.example"))?;
    site.wait_for_target(CLIENT, "second.example")
}

#[test]
fn cache_control_and_retry_after_set_the_pace() -> Result<()> {
    let mut site = Site::new()?;
    let peer = site.peer()?;
    let calls = peer.calls("/fci");
    // By itself, it would come back in an hour.
    let source = format!("url = '{}', interval = '1h'", peer.url("/fci"));
    site.serve(&dcdn("a", &source))?;

    let headers = [
        ("cache-control", "max-age=1"),
        ("etag", "\"1\""),
        ("content-encoding", "gzip"),
    ];
    let first = calls.next()?;
    let asked = first.request.clone();
    first.reply(200, &headers, gzip(offer("one.example")))?;
    assert_eq!(
        asked.header("authorization"),
        Some(&*format!("Bearer {TOKEN}"))
    );

    let second = calls.next()?;
    let again = second.request.clone();
    assert!(again.time - asked.time >= Duration::from_secs(1));
    assert_eq!(again.header("if-none-match"), Some("\"1\""));
    assert_eq!(site.target(CLIENT)?, "one.example");
    second.reply(503, &[("retry-after", "2")], "")?;

    assert!(calls.next()?.request.time - again.time >= Duration::from_secs(2));
    Ok(())
}

#[test]
fn a_refused_document_is_not_vouched_for_by_its_etag() -> Result<()> {
    let mut site = Site::new()?;
    let peer = site.peer()?;
    peer.serve("/fci", offer("one.example"));
    site.serve(&dcdn(
        "a",
        &format!("url = '{}', interval = 0.1", peer.url("/fci")),
    ))?;
    site.wait_for_target(CLIENT, "one.example")?;
    peer.serve("/fci", "{}");
    site.wait_for_error("a", "capabilities")?;
    peer.next_requests("/fci", 3)?;
    assert!(site.source("a")?["error"].is_string());
    Ok(())
}

#[test]
fn another_origin_needs_leave_and_gets_no_token() -> Result<()> {
    let mut site = Site::new()?;
    let (peer, mirror) = (site.peer()?, site.peer()?);
    let elsewhere = mirror.url("/fci");
    peer.on("/fci", |call| call.reply(307, &[("location", "moved")], ""));
    peer.on("/moved", move |call| {
        call.reply(302, &[("location", &elsewhere)], "")
    });
    mirror.serve("/fci", offer("one.example"));
    let table = dcdn("a", &format!("url = '{}'", peer.url("/fci?key=hush-hush")));

    site.serve(&table)?;
    site.wait_for_error("a", "allow.origins")?;
    assert!(mirror.requests_to("/fci").is_empty());
    assert!(
        peer.requests_to("/moved")[0]
            .header("authorization")
            .is_some()
    );

    site.set_up(&format!("{table}allow.origins = ['{}']", mirror.url("")))?;
    site.reload()?;
    site.wait_for_target(CLIENT, "one.example")?;
    assert_eq!(mirror.requests_to("/fci")[0].header("authorization"), None);
    let shown = site.log() + &site.status()?.to_string();
    assert!(
        !shown.contains(TOKEN) && !shown.contains("hush-hush"),
        "{shown}"
    );
    Ok(())
}

#[test]
fn a_reload_keeps_an_advertisement_only_if_its_source_stays() -> Result<()> {
    let mut site = Site::new()?;
    let peer = site.peer()?;
    peer.serve("/fci", offer("one.example"));
    let table = |path, more| dcdn("a", &format!("url = '{}'{more}", peer.url(path)));
    site.serve(&table("/fci", ""))?;
    site.wait_until_stored("a", "one.example")?;
    peer.on("/fci", |call| call.reply(500, &[], ""));

    for (path, more, target) in [
        ("/fci", ", interval = 5", "one.example"),
        ("/other", "", DEFAULT),
        ("/fci", "", "one.example"),
    ] {
        site.set_up(&table(path, more))?;
        site.reload()?;
        assert_eq!(site.target(CLIENT)?, target);
    }
    Ok(())
}

#[test]
fn max_age_retires_a_peer_until_it_answers_again() -> Result<()> {
    let mut site = Site::new()?;
    let peer = site.peer()?;
    peer.serve("/fci", offer("one.example"));
    site.serve(&dcdn(
        "a",
        &format!("url = '{}', max-age = 1", peer.url("/fci")),
    ))?;
    site.wait_until_stored("a", "one.example")?;

    peer.on("/fci", |call| call.reply(500, &[], ""));
    site.wait_for_target(CLIENT, DEFAULT)?;
    let explained = site.run(&["explain", "v.cdn.example", "198.18.1.1"])?;
    assert!(explained.contains("max-age"), "{explained}");
    site.kill()?;
    site.start()?;
    assert_eq!(site.target(CLIENT)?, DEFAULT);

    peer.serve("/fci", offer("one.example"));
    site.wait_for_target(CLIENT, "one.example")
}
