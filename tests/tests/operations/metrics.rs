//! The metrics and the alert rules, as Prometheus and its tool read them.

use std::fs::{self, File};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use redirector_lab::dns::Query;
use redirector_lab::{Process, fci, output, scratch_dir, wait_for, workspace};
use serde_json::{Value, json};

use crate::{HOST, Site, curl};

/// Turns on the parts that have metrics of their own. Nothing listens at the peers' addresses.
const EVERYTHING: &str = r#"
    health = { protocol = "tcp" }
    telemetry = [{ url = "http://127.0.0.1:9/load" }]
    [[dcdn]]
    name = "asked"
    ri = { url = "http://127.0.0.1:9/ri" }
    [http]
    listen = $HTTP
    [peering]
    listen = $PEERING
    insecure = true
    [fleet]
    nats = ["nats://127.0.0.1:9"]
"#;

#[test]
fn prometheus_counts_each_query_once() -> Result<()> {
    let site = Site::start("[http]\nlisten = $HTTP")?;
    let dir = scratch_dir()?;
    let config = json!({
        "global": {"scrape_interval": "1s"},
        "rule_files": [workspace().join("scripts/service/alerts.yml")],
        "scrape_configs": [{"job_name": "redirector", "static_configs": [{"targets": [site.router.admin]}]}],
    });
    fs::write(dir.path().join("prometheus.yml"), config.to_string())?;
    let mut command = site.link.server.command("prometheus");
    command.current_dir(&dir).args([
        "--config.file=prometheus.yml",
        "--storage.tsdb.path=data",
        "--web.listen-address=127.0.0.1:9090",
    ]);
    let _prometheus = Process::spawn("prometheus", &mut command)?;

    site.ask(700, &Query::new(HOST).subnet("198.18.1.0/24"))?;
    site.ask(200, &Query::new(HOST).subnet("203.0.113.0/24"))?;
    // The counts go on through a new table.
    site.router.reload()?;
    site.ask(40, &Query::new("nothing.cdn.example"))?;
    // A transfer, which only userspace can refuse.
    site.ask(30, &Query::new(HOST).qtype(252))?;
    for _ in 0..30 {
        site.link
            .client_v4()
            .tcp(&Query::new(HOST).subnet("198.18.1.0/24"))?;
    }
    let (header, url) = (
        format!("Host: {HOST}"),
        format!("http://{}/", site.router.http),
    );
    assert_eq!(curl(&site.link.client, &["-H", &header, &url])?.0, 302);

    for (query, expected) in [
        ("redirector_dns_queries_total", 1000),
        (
            "redirector_dns_queries_total{path='xdp',outcome='answered'}",
            900,
        ),
        (
            "redirector_dns_queries_total{path='userspace',outcome='answered'}",
            30,
        ),
        (
            "redirector_dns_queries_total{path='xdp',outcome='nxdomain'}",
            40,
        ),
        (
            "redirector_dns_queries_total{path='userspace',outcome='refused'}",
            30,
        ),
        ("redirector_xdp_passed_up_total", 30),
        ("redirector_xdp_passed_up_total{reason='unsupported'}", 30),
        ("redirector_dns_answers_total{dcdn='a'}", 730),
        ("redirector_dns_default_answers_total", 200),
        ("redirector_http_request_duration_seconds_count", 1),
        ("redirector_xdp_mode{interface='eth0',mode='native'}", 1),
        ("redirector_dcdn_state{dcdn='a',state='active'}", 1),
        ("redirector_ready", 1),
    ] {
        wait_for(&format!("{query} to be {expected}"), || {
            let (sum, api) = (
                format!("query=sum({query})"),
                "http://127.0.0.1:9090/api/v1/query",
            );
            let reply = curl(&site.link.server, &["--data-urlencode", &sum, api])?.1;
            let value = &serde_json::from_str::<Value>(&reply)?["data"]["result"][0]["value"][1];
            ensure!(value.as_str() == Some(&expected.to_string()), "{reply}");
            Ok(())
        })?;
    }
    Ok(())
}

#[test]
fn promtool_accepts_every_metric_and_the_manual_and_rules_agree_with_them() -> Result<()> {
    let mut site = Site::new(EVERYTHING)?;
    // Only a zone that is held has an age.
    let stored = include_bytes!("../zones/format-1/zone.record");
    site.router
        .write("state/zones/cdn.example.record", stored)?;
    let config = fs::read_to_string(site.router.config_path())?;
    let primary = r#"primary.addresses = ["127.0.0.1:9"], dnssec.keys = "keys""#;
    let config = config.replace("dns-default", "metrics = true, dns-default");
    site.router
        .configure(&config.replace(r#"nameservers = ["ns.example"]"#, primary))?;
    site.router.run(&["dnssec", "keygen", "cdn.example"])?;
    site.router.start()?;
    wait_for("the zone's age", || {
        site.metric(r#"zone_age_seconds{zone="cdn.example"}"#)
    })?;
    // A family appears with its first member.
    site.ask(1, &Query::new(HOST).subnet("203.0.113.0/24"))?;
    wait_for("a request to fail", || {
        site.metric(r#"ri_client_seconds_count{dcdn="asked"}"#)
    })?;
    curl(
        &site.link.server,
        &[&format!("http://{}/", site.router.peering)],
    )?;
    let scrape = site.get("/metrics")?.1;
    site.router.write("scrape", &scrape)?;
    let mut check = Command::new("promtool");
    output(
        check
            .args(["check", "metrics"])
            .stdin(File::open(site.router.dir().join("scrape"))?),
    )?;

    let manual = fs::read_to_string(workspace().join("docs/monitoring.md"))?;
    let types = scrape
        .lines()
        .filter_map(|line| line.strip_prefix("# TYPE redirector_"));
    let names: Vec<_> = types.filter_map(|line| line.split(' ').next()).collect();
    let missing: Vec<_> = names
        .iter()
        .filter(|name| !manual.contains(&format!("`{name}`")))
        .collect();
    assert!(missing.is_empty(), "docs/monitoring.md lacks {missing:?}");

    let rules = fs::read_to_string(workspace().join("scripts/service/alerts.yml"))?;
    let words = rules.split(|it: char| !it.is_ascii_alphanumeric() && it != '_');
    for name in words.filter_map(|word| word.strip_prefix("redirector_")) {
        assert!(
            names.contains(&name),
            "a rule reads {name}, which is no metric"
        );
    }
    Ok(())
}

#[test]
fn a_host_with_metrics_counts_its_own_on_every_path_through_reloads_and_new_programs() -> Result<()>
{
    let mut site = Site::new("[http]\nlisten = $HTTP")?;
    let plain = fs::read_to_string(site.router.config_path())?;
    let host = |name, metrics| {
        format!("{{ name = '{name}', dns-default = 'd.example', metrics = {metrics} }}, ")
    };
    let configure = |site: &Site, top: &str, hosts: String| {
        let config = plain.replace("dns-default", "metrics = true, dns-default");
        site.router
            .configure(&(top.to_owned() + &config.replace("host = [", &format!("host = [{hosts}"))))
    };
    configure(
        &site,
        "",
        host("*.live.cdn.example", true) + &host("w.cdn.example", false),
    )?;
    site.router.start()?;
    let (covered, elsewhere) = ("198.18.1.0/24", "203.0.113.0/24");
    let in_xdp = |times, name, subnet| {
        site.router.pause()?;
        site.ask(times, &Query::new(name).subnet(subnet))?;
        site.router.resume()
    };
    let counts = |host: &str| {
        let by_a = site.metric(&format!(
            r#"host_dns_answers_total{{host="{host}",dcdn="a"}}"#
        ))?;
        let by_default = site.metric(&format!(
            r#"host_dns_default_answers_total{{host="{host}"}}"#
        ))?;
        anyhow::Ok([by_a, by_default].map(|count| count as u64))
    };
    in_xdp(70, HOST, covered)?;
    in_xdp(20, HOST, elsewhere)?;
    in_xdp(5, "x.live.cdn.example", covered)?;
    in_xdp(9, "w.cdn.example", covered)?;
    for (name, subnet) in [
        (HOST, covered),
        ("y.live.cdn.example", elsewhere),
        ("w.cdn.example", covered),
    ] {
        site.link
            .client_v4()
            .tcp(&Query::new(name).subnet(subnet))?;
    }
    assert_eq!(
        [counts(HOST)?, counts("*.live.cdn.example")?],
        [[71, 20], [5, 1]]
    );
    assert!(!site.get("/metrics")?.1.contains("w.cdn.example"));

    // NSID takes a new program. The newcomer does not get the counts of the host that goes.
    configure(&site, "dns.nsid = 'new'\n", host("w.cdn.example", true))?;
    site.router.reload()?;
    in_xdp(3, HOST, covered)?;
    in_xdp(2, "w.cdn.example", elsewhere)?;
    assert_eq!(
        [counts(HOST)?, counts("w.cdn.example")?],
        [[74, 20], [0, 2]]
    );

    let (header, url) = (
        format!("Host: {HOST}"),
        format!("http://{}/", site.router.http),
    );
    let redirect = || curl(&site.link.client, &["-H", &header, &url]);
    redirect()?;
    let offer = fci::withdrawal().with("http-target", json!({ "host": "a.dcdn.example" }));
    site.router.write("a.json", fci::advertisement([offer]))?;
    site.router.reload()?;
    (0..2).try_for_each(|_| redirect().map(drop))?;
    let by_a = site.metric(&format!(
        r#"host_http_redirects_total{{host="{HOST}",dcdn="a"}}"#
    ))?;
    let by_default = site.metric(&format!(
        r#"host_http_default_redirects_total{{host="{HOST}"}}"#
    ))?;
    assert_eq!([by_a, by_default], [2.0, 1.0]);
    Ok(())
}

#[test]
fn each_query_that_a_full_socket_drops_is_counted() -> Result<()> {
    let site = Site::start("")?;
    assert_eq!(site.metric("dns_udp_drops_total")?, 0.0);
    // From the router's own namespace, so past XDP. That is twice what the buffer holds.
    let query = Query::new(HOST).option(12, [0; 8000]).to_wire();
    let socket = site.router.client().udp_socket()?;
    site.router.pause()?;
    (0..2000).try_for_each(|_| socket.send(&query).map(drop))?;
    site.router.resume()?;
    wait_for("each query to be answered or dropped", || {
        let dropped = site.metric("dns_udp_drops_total")? as u64;
        let answered = site.router.counter("userspace", "answered")?;
        ensure!(
            dropped > 0 && dropped + answered == 2000,
            "{dropped} + {answered}"
        );
        Ok(())
    })
}

#[test]
fn promtool_tests_each_alert() -> Result<()> {
    let folder = workspace().join("scripts/service");
    for arguments in [
        ["check", "rules", "alerts.yml"],
        ["test", "rules", "alerts.test.yml"],
    ] {
        output(
            Command::new("promtool")
                .args(arguments)
                .current_dir(&folder),
        )?;
    }
    let tests = fs::read_to_string(folder.join("alerts.test.yml"))?;
    for rule in fs::read_to_string(folder.join("alerts.yml"))?
        .split("- alert: ")
        .skip(1)
    {
        let name = rule.lines().next().context("an alert has a name")?;
        assert!(
            tests.contains(&format!("alertname: {name}\n")),
            "{name} has no test"
        );
    }
    Ok(())
}

#[test]
fn neither_clients_nor_peers_add_series() -> Result<()> {
    let site = Site::start("")?;
    let series = || anyhow::Ok(site.get("/metrics")?.1.lines().count());
    let before = series()?;
    let offer = |n| fci::redirect(&format!("t{n}.example")).cidrs([format!("198.18.{n}.0/24")]);
    site.router
        .write("a.json", fci::advertisement((0..100).map(offer)))?;
    site.router.reload()?;
    for n in 0..100 {
        site.ask(
            1,
            &Query::new(HOST)
                .qtype(n + 1)
                .subnet(&format!("198.18.{n}.0/24")),
        )?;
        site.ask(1, &Query::new(&format!("n{n}.cdn.example")))?;
    }
    assert_eq!(series()?, before);
    Ok(())
}
