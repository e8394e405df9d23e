//! When XDP cannot be attached, the cause is named, and `auto` serves all the same.

use std::net::TcpStream;

use anyhow::Result;
use redirector_lab::{Router, dns::Client, wait_for};

use crate::site::*;

fn assert_names(log: &str, cause: &str) {
    assert!(log.contains(cause) && log.contains("eth0"), "{log}");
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
