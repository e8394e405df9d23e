//! When XDP cannot be attached, the cause is named, and `auto` serves all the same.

use std::net::TcpStream;

use anyhow::{Result, ensure};
use redirector_lab::{Router, Signal, dns::Client, wait_for, xdp};

use crate::site::*;

fn assert_names(log: &str, cause: &str) {
    assert!(log.contains(cause) && log.contains("eth0"), "{log}");
}

/// Waits for the first interface to have this mode, and this in its warning or else none.
fn expect_mode(site: &Site, mode: &str, warning: Option<&str>) -> Result<()> {
    wait_for(mode, || {
        let interface = &site.router.status()?["xdp"]["interfaces"][0];
        let is_explained = match (interface["error"].as_str(), warning) {
            (Some(error), Some(warning)) => error.contains(warning),
            (error, warning) => error == warning,
        };
        ensure!(interface["mode"] == mode && is_explained, "{interface}");
        Ok(())
    })
}

#[test]
fn a_device_without_ethernet_headers_is_left_to_userspace() -> Result<()> {
    let mut site = Site::new(&["xdp.interfaces = ['tun0']\nxdp.mode = 'generic'"])?;
    site.link
        .server
        .sh("ip tuntap add tun0 mode tun; ip link set tun0 up")?;
    assert!(site.router.start().is_err());
    site.router.wait_for_log("tun0 has no Ethernet headers")?;

    site.configure(&["xdp.interfaces = ['tun0']"])?;
    site.router.start()?;
    expect_mode(&site, "none", Some("no Ethernet headers"))?;
    assert_eq!(site.program("tun0")?, None);
    site.clients().iter().try_for_each(expect_steering)
}

#[test]
fn auto_is_native_on_a_veth_only_while_its_peer_has_a_program() -> Result<()> {
    let mut site = Site::start(&[AUTO])?;
    expect_mode(&site, "native", None)?;
    site.expect_xdp()?;

    xdp::detach(&site.link.client, "eth0")?;
    site.link.client.sh("ethtool -K eth0 gro off")?;
    expect_mode(&site, "generic", Some("other end of the veth eth0"))?;
    site.expect_xdp()?;
    site.router.stop()?;
    site.router.start()?;
    expect_mode(&site, "generic", Some("other end of the veth eth0"))?;
    site.expect_xdp()
}

#[test]
fn auto_sees_a_peer_in_its_own_namespace() -> Result<()> {
    for (has_program, mode, warning) in [
        (false, "generic", Some("veth near")),
        (true, "native", None),
    ] {
        let mut site = Site::new(&["xdp.interfaces = ['near']"])?;
        site.link
            .server
            .ip("link add near type veth peer name far")?;
        if has_program {
            xdp::pass_all(&site.link.server, "far")?;
        }
        site.router.start()?;
        expect_mode(&site, mode, warning)?;
    }
    Ok(())
}

#[test]
fn a_fallback_to_generic_mode_is_still_told_after_a_restart() -> Result<()> {
    let mut site = Site::new(&[AUTO])?;
    xdp::detach(&site.link.client, "eth0")?;
    site.router.start()?;
    expect_mode(&site, "generic", Some("veth"))?;
    site.router.end_with(Signal::SIGUSR2)?;
    xdp::pass_all(&site.link.client, "eth0")?;

    site.router.start()?;
    expect_mode(&site, "generic", Some("stop the router and start it"))?;
    site.router.wait_for_log("generic mode, which is slower")?;
    site.expect_xdp()?;
    site.router.stop()?;
    site.router.start()?;
    expect_mode(&site, "native", None)
}

#[test]
fn every_listener_binds_an_address_that_is_assigned_later() -> Result<()> {
    for (ip, host) in [
        ("203.0.113.80", "203.0.113.80"),
        ("2001:db8:f::80", "[2001:db8:f::80]"),
    ] {
        let listeners = format!(
            "http.listen = ['{host}:80']\npeering.listen = ['{host}:81']\npeering.insecure = true\nadmin.listen = '{host}:82'"
        );
        let site = Site::start(&[&listeners])?;
        let server = &site.link.server;
        server.ip(&format!("address add {ip} dev lo"))?;
        for port in 80..=82 {
            let address = format!("{host}:{port}");
            site.router
                .wait_for_log(&format!("served on {address} once one has"))?;
            wait_for(&address, || {
                server.enter(|| Ok(TcpStream::connect(&address)?))
            })?;
        }
    }
    Ok(())
}

#[test]
fn another_program_is_left_alone() -> Result<()> {
    for other_mode in [NATIVE, GENERIC] {
        // To a router with its own state and pins, this one is any other XDP program.
        let other = Site::start(&[other_mode])?;
        let program = other.program("eth0")?;
        let mut router = Router::in_netns(&other.link.server)?;
        router
            .dns
            .iter_mut()
            .for_each(|address| address.set_port(5300));

        prepare(&router, &[NATIVE])?;
        assert!(router.start().is_err());
        assert_names(&router.log(), "XDP program");

        configure(&router, &[AUTO])?;
        router.start()?;
        assert_names(&router.log(), "XDP program");
        expect_steering(&Client::new(router.dns[0]).inside(&other.link.client))?;
        router.stop()?;

        assert_eq!(other.program("eth0")?, program);
        other.expect_xdp()?;
    }
    Ok(())
}

#[test]
fn missing_privileges_are_named() -> Result<()> {
    let mut site = Site::new(&[NATIVE])?;
    assert!(site.start_by(site.serve_as_nobody("")?).is_err());
    assert!(site.router.log().contains("CAP_"), "{}", site.router.log());
    assert!(
        site.start_by(site.serve_as_nobody(",+net_bind_service")?)
            .is_err()
    );
    assert!(
        site.router.log().contains("CAP_BPF"),
        "{}",
        site.router.log()
    );

    site.configure(&[AUTO])?;
    site.start_by(site.serve_as_nobody(",+net_bind_service")?)?;
    assert!(
        site.router.log().contains("CAP_BPF"),
        "{}",
        site.router.log()
    );
    assert_eq!(site.program("eth0")?, None);
    site.clients().iter().try_for_each(expect_steering)
}

#[test]
fn a_port_that_is_taken_is_named_and_never_shared() -> Result<()> {
    let first = Site::start(&[USERSPACE])?;
    let mut second = Router::in_netns(&first.link.server)?;
    prepare(&second, &[USERSPACE])?;
    assert!(second.start().is_err());
    assert!(
        second
            .log()
            .contains("192.0.2.53:53: Address already in use"),
        "{}",
        second.log()
    );
    Ok(())
}
