//! Several interfaces and uplinks, jumbo frames, and interfaces that come and go.

use std::net::SocketAddr;

use anyhow::Result;
use redirector_lab::{
    Bridge, Link, Netns, Router,
    dns::{Client, Query, option},
    veth, wait_for, wait_until,
};

use crate::site::*;

#[test]
fn each_interface_answers() -> Result<()> {
    let mut site = Site::new(&["xdp.interfaces = ['eth0', 'eth1']\nxdp.mode = 'native'"])?;
    let second = Netns::new("second")?;
    veth(&site.link.server, "eth1", &second, "eth0")?;
    site.link
        .server
        .ip("address add 198.51.100.1/24 dev eth1")?;
    second.ip("address add 198.51.100.2/24 dev eth0")?;
    second.ip("route add default via 198.51.100.1")?;
    site.router.start()?;
    site.expect_xdp()?;
    site.paused(|| expect_steering(&Client::new((Link::SERVER_V4, 53)).inside(&second)))?;
    site.router.stop()?;
    assert_eq!((site.program("eth0")?, site.program("eth1")?), (None, None));
    Ok(())
}

#[test]
fn the_counters_add_up_over_several_queues() -> Result<()> {
    let mut site = Site::new(&[NATIVE])?;
    // An end with a program needs a receive queue for each that its peer sends on.
    site.link.client.sh("ethtool -L eth0 rx 2 tx 2")?;
    site.link.server.sh("ethtool -L eth0 rx 2 tx 2")?;
    site.router.start()?;
    // Each query comes from another port, and so lands in either queue.
    site.paused(|| (0..100).try_for_each(|_| expect_steering(&site.link.client_v4())))?;
    assert_eq!(site.count("xdp", "answered")?, 100);
    Ok(())
}

#[test]
fn native_mode_takes_a_jumbo_mtu() -> Result<()> {
    let mut site = Site::new(&[NATIVE])?;
    site.link.server.ip("link set eth0 mtu 9000")?;
    site.link.client.ip("link set eth0 mtu 9000")?;
    site.router.start()?;
    site.expect_xdp()?;
    for client in site.clients() {
        assert_eq!(
            client
                .udp(&steered().option(option::PADDING, [0; 8000]))?
                .target(),
            Some(A)
        );
    }
    Ok(())
}

#[test]
fn an_interface_that_goes_down_or_is_made_again_answers_again() -> Result<()> {
    let site = Site::start(&[NATIVE])?;
    site.link.server.ip("link set eth0 down")?;
    site.link.server.ip("link set eth0 up")?;
    // The agent sees the addresses come back within a moment, and answers itself until then.
    wait_for("an answer", || {
        site.paused(|| expect_steering(&site.link.client_v4().timeout(SILENCE)))
    })?;
    for _ in 0..2 {
        site.link.server.ip("link delete eth0")?;
        site.link.connect("eth0", "eth0")?;
        wait_until("the program", || site.program("eth0").unwrap().is_some())?;
        let clients = site.clients().map(|client| client.timeout(SILENCE));
        wait_for("XDP to answer", || {
            site.paused(|| clients.iter().try_for_each(expect_steering))
        })?;
        assert_eq!(site.link.client_v6().tcp(&steered())?.target(), Some(A));
    }
    Ok(())
}

/// Two routers share a segment with the server. Queries come by the first; only the second has a
/// way back, and the server's routes say so.
#[test]
fn with_the_route_check_a_reply_goes_by_the_route_back() -> Result<()> {
    let bridge = Bridge::new()?;
    let [server, inward, outward] =
        ["server", "in", "out"].map(|label| bridge.join(label).unwrap());
    let client = Netns::new("client")?;
    for (n, router) in [(1, &inward), (2, &outward)] {
        veth(&client, &format!("up{n}"), &router.netns, "inner")?;
        router.netns.forward()?;
        for (netns, interface, host) in [
            (&router.netns, "inner".into(), 1),
            (&client, format!("up{n}"), 2),
        ] {
            netns.ip(&format!("address add 198.18.{n}.{host}/24 dev {interface}"))?;
            netns.ip(&format!(
                "address add 2001:db8:a:{n}::{host}/64 dev {interface} nodad"
            ))?;
        }
    }
    client.sh(
        "ip address add 198.18.200.9 dev lo; ip address add 2001:db8:a:b00::9 dev lo
               ip route add default via 198.18.1.1; ip route add default via 2001:db8:a:1::1",
    )?;
    outward.netns.sh("ip route add 198.18.200.9 via 198.18.2.2; ip route add 2001:db8:a:b00::9 via 2001:db8:a:2::2")?;
    server.netns.sh(&format!(
        "ip route add default via {}; ip route add default via {}",
        outward.v4, outward.v6
    ))?;
    server.netns.forward()?;

    let mut router = Router::on_host(&server)?;
    let ask_from = |server: SocketAddr, source: &str| {
        Client::new(server)
            .inside(&client)
            .source(source.parse::<std::net::IpAddr>().unwrap())
    };
    let clients = [
        ask_from(router.dns[0], "198.18.200.9"),
        ask_from(router.dns[1], "2001:db8:a:b00::9"),
    ];
    let query = Query::new(HOST);

    prepare(&router, &[NATIVE, "xdp.route-check = true"])?;
    router.start()?;
    for client in &clients {
        // This one goes up, and so has the kernel find the neighbour.
        assert_eq!(client.udp(&query)?.target(), Some(B));
        router.pause()?;
        assert_eq!(client.udp(&query)?.target(), Some(B));
        router.resume()?;
    }
    router.stop()?;

    configure(&router, &[NATIVE])?;
    router.start()?;
    for client in clients {
        assert!(client.timeout(SILENCE).udp(&query).is_err());
    }
    assert_eq!(router.counter("xdp", "answered")?, 2);
    Ok(())
}
