//! `redirector doctor`, on hosts with real faults.

use std::net::UdpSocket;
use std::process::Command;

use anyhow::{Context, Result};
use redirector_lab::{Link, Router, Signal, wait_until};
use serde_json::Value;

use crate::Site;

struct Diagnosis(Vec<Value>);

impl Diagnosis {
    fn of(router: &Router, flags: &[&str]) -> Result<Self> {
        Self::by(router.command(&["doctor", "--json"])?.args(flags))
    }

    fn by(command: &mut Command) -> Result<Self> {
        let ended = command.output()?;
        let report: Value =
            serde_json::from_slice(&ended.stdout).with_context(|| format!("{ended:?}"))?;
        let findings = report["findings"].as_array().context("no findings")?;
        for finding in findings {
            assert_eq!(
                finding["fix"].is_null(),
                finding["level"] == "ok",
                "{finding}"
            );
        }
        let has_failed = findings.iter().any(|it| it["level"] == "failure");
        assert_eq!(ended.status.code(), Some(has_failed.into()));
        Ok(Self(findings.clone()))
    }

    fn expect(&self, check: &str, level: &str, text: &str) {
        let fits = |it: &Value| {
            it["check"] == check && it["level"] == level && it.to_string().contains(text)
        };
        assert!(
            self.0.iter().any(fits),
            "no {check} {level} with {text:?} in {:#?}",
            self.0
        );
    }

    fn expect_no_failure(&self) {
        assert!(
            self.0.iter().all(|it| it["level"] != "failure"),
            "{:#?}",
            self.0
        );
    }
}

#[test]
fn a_sound_host_passes_before_during_and_after_a_run() -> Result<()> {
    let mut site = Site::new("")?;
    let before = Diagnosis::of(&site.router, &[])?;
    for check in [
        "configuration",
        "kernel",
        "privileges",
        "bpffs",
        "driver",
        "mtu",
        "vlan-offload",
        "program",
        "port",
    ] {
        before.expect(check, "ok", "");
    }
    before.expect("kernel", "ok", "loads the XDP program");
    assert!(before.0.iter().all(|it| it["check"] != "veth"));

    site.router.start()?;
    let during = Diagnosis::of(&site.router, &[])?;
    during.expect_no_failure();
    during.expect("driver", "ok", "in native mode");

    site.router.end_with(Signal::SIGUSR2)?;
    Diagnosis::of(&site.router, &[])?.expect("program", "ok", "left answering");
    Ok(())
}

#[test]
fn another_program_on_the_interface_or_a_port_is_named() -> Result<()> {
    let site = Site::start("")?;
    let mut other = Router::in_netns(&site.link.server)?;
    other.dns = vec![(Link::SERVER_V4, 5300).into(), "203.0.113.1:53".parse()?];
    other.configure(
        r#"
        dns.listen = $DNS
        xdp = { interfaces = ["eth0", "eth9"], pin-dir = "pins" }
        admin.listen = $ADMIN
        zone = [{ name = "cdn.example", nameservers = ["ns.example"] }]
        host = [{ name = "v.cdn.example", dns-default = "d.example" }]
        "#,
    )?;
    let _taken = site
        .link
        .server
        .enter(|| Ok(UdpSocket::bind("0.0.0.0:5300")?))?;
    let found = Diagnosis::of(&other, &[])?;
    found.expect("program", "failure", "another XDP program");
    found.expect("port", "failure", "redirector has 192.0.2.53:9153");
    found.expect("port", "failure", "has 192.0.2.53:5300");
    found.expect("port", "warning", "ip address add 203.0.113.1");
    found.expect("link", "failure", "name one of lo, eth0");
    found.expect("bpffs", "warning", "mount -t bpf");
    Ok(())
}

#[test]
fn interfaces_are_checked_before_there_is_a_configuration() -> Result<()> {
    let link = Link::new()?;
    let router = Router::in_netns(&link.server)?;
    Diagnosis::of(&router, &[])?.expect("configuration", "failure", "redirector init");

    link.server.ip("link set eth0 mtu 9000")?;
    link.server.ip("link add br0 type bridge")?;
    let found = Diagnosis::of(&router, &["--interface", "eth0", "--interface", "br0"])?;
    found.expect_no_failure();
    found.expect("mtu", "warning", "ip link set eth0 mtu 1500");
    found.expect("driver", "warning", "physical NICs");
    found.expect("link", "warning", "ip link set br0 up");
    Ok(())
}

#[test]
fn a_bridge_is_followed_to_its_nic_and_the_printed_commands_mend_both() -> Result<()> {
    let link = Link::new()?;
    let router = Router::in_netns(&link.server)?;
    link.server.ip("link add br0 type bridge")?;
    link.server.ip("link set eth0 master br0 down")?;
    let found = Diagnosis::of(&router, &["--interface", "br0"])?;
    found.expect("driver", "warning", r#"interfaces = [\"eth0\"]"#);
    found.expect("mtu", "ok", "eth0: 1500");
    found.expect("link", "warning", "eth0 is down");

    for finding in found.0.iter().filter(|it| it["check"] == "link") {
        link.server.sh(finding["fix"].as_str().context("no fix")?)?;
    }
    wait_until("the links to be mended", || {
        let found = Diagnosis::of(&router, &["--interface", "br0"]);
        found.is_ok_and(|found| found.0.iter().all(|it| it["check"] != "link"))
    })?;
    Ok(())
}

#[test]
fn a_veth_whose_peer_has_no_program_is_a_fault_in_native_mode_only() -> Result<()> {
    let site = Site::new("")?;
    site.link
        .server
        .ip("link add near type veth peer name far")?;
    let found = Diagnosis::of(&site.router, &["--interface", "near"])?;
    found.expect("veth", "warning", "has an XDP program");
    found.expect("veth", "warning", "gro on");

    let unconfigured = Router::in_netns(&site.link.server)?;
    Diagnosis::of(&unconfigured, &["--interface", "near"])?.expect("driver", "ok", "takes generic");
    Ok(())
}

#[test]
fn with_a_chain_another_program_is_expected() -> Result<()> {
    let site = Site::start("")?;
    let other = Router::in_netns(&site.link.server)?;
    other.configure(
        r#"
        dns.listen = ["192.0.2.53:5300"]
        xdp = { chain = { array = "missing", index = 1 }, pin-dir = $PIN_DIR }
        zone = [{ name = "cdn.example", nameservers = ["ns.example"] }]
        host = [{ name = "v.cdn.example", dns-default = "d.example" }]
        "#,
    )?;
    let found = Diagnosis::of(&other, &[])?;
    found.expect("program", "ok", "an XDP program is on eth0");
    found.expect("chain", "failure", "nothing is pinned");
    Ok(())
}

#[test]
fn missing_privileges_are_named() -> Result<()> {
    let site = Site::new("")?;
    let mut command = site.link.server.command("setpriv");
    command
        .arg("--bounding-set=-bpf,-perfmon,-sys_admin,-net_bind_service")
        .arg(redirector_lab::binary()?)
        .args(["doctor", "--json", "-c"])
        .arg(site.router.config_path());
    let found = Diagnosis::by(&mut command)?;
    found.expect("privileges", "failure", "lacks CAP_BPF, CAP_PERFMON\"");
    found.expect("kernel", "warning", "cannot try");
    found.expect("port", "failure", "CAP_NET_BIND_SERVICE");
    Ok(())
}
