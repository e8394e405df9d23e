//! XDP answers what the stack would have delivered to our socket, and its reply arrives where the
//! socket's would have.

use std::net::{IpAddr, SocketAddr};

use anyhow::Result;
use redirector_lab::{
    Link, Netns,
    dns::{Client, Query, option},
    fci, veth, wait_for, wait_until,
};

use crate::site::*;

const WILDCARD: &str = "[[host]]\nname = '*.w.cdn.example'\ndns-default = 'w.example'";

fn is_silent(client: &Client) -> bool {
    client.clone().timeout(SILENCE).udp(&steered()).is_err()
}

#[test]
fn a_frame_for_another_mac_address_is_left_to_the_stack() -> Result<()> {
    let site = Site::start(&[NATIVE])?;
    site.expect_xdp()?;
    let (link, other) = (&site.link, "02:00:00:00:00:99");
    let server = Link::SERVER_V4;
    (link.client).ip(&format!(
        "neighbour replace {server} lladdr {other} dev eth0"
    ))?;
    assert!(is_silent(&link.client_v4()));
    assert!(site.count("xdp", "other-link")? > 0);

    link.server.ip(&format!("link set eth0 address {other}"))?;
    wait_for("XDP to follow", || {
        site.paused(|| expect_steering(&link.client_v4().timeout(SILENCE)))
    })
}

#[test]
fn a_reply_larger_than_the_mtu_is_fragmented_by_the_stack() -> Result<()> {
    let mut site = Site::new(&[NATIVE, WILDCARD])?;
    for end in [&site.link.server, &site.link.client] {
        end.ip("link set eth0 mtu 300")?;
    }
    site.router.start()?;
    let query = Query::new(&name_of_length(232, "w.cdn.example")).subnet("198.18.1.0/24");
    assert_eq!(site.link.client_v4().udp(&query)?.target(), Some(A));
    assert_eq!(site.count("xdp", "over-mtu")?, 1);
    site.paused(|| expect_steering(&site.link.client_v4()))
}

#[test]
fn an_ipv6_wildcard_beside_an_ipv4_listener_takes_no_other_ipv4_address() -> Result<()> {
    let mut site = Site::new(&[])?;
    site.router.dns[1] = "[::]:53".parse()?;
    site.configure(&[NATIVE])?;
    site.link.server.ip("address add 192.0.2.54/24 dev eth0")?;
    site.router.start()?;
    site.expect_xdp()?;
    let other: SocketAddr = "192.0.2.54:53".parse()?;
    assert!(is_silent(&Client::new(other).inside(&site.link.client)));
    Ok(())
}

#[test]
fn an_anycast_address_is_answered_only_while_the_host_has_it() -> Result<()> {
    for (address, via, given) in [
        (
            "203.0.113.53",
            IpAddr::from(Link::SERVER_V4),
            "address {} 203.0.113.53 dev lo",
        ),
        (
            "2001:db8:53::1",
            Link::SERVER_V6.into(),
            "route {} local 2001:db8:53::/48 dev lo",
        ),
    ] {
        let mut site = Site::new(&[])?;
        site.router.dns = vec![(address.parse::<IpAddr>()?, 53).into()];
        site.configure(&[NATIVE])?;
        site.router.start()?;
        site.link
            .client
            .ip(&format!("route add {address} via {via}"))?;
        let client = Client::new(site.router.dns[0]).inside(&site.link.client);
        assert!(is_silent(&client));

        site.link.server.ip(&given.replace("{}", "add"))?;
        wait_for("XDP to answer", || {
            site.paused(|| expect_steering(&client.clone().timeout(SILENCE)))
        })?;
        site.link.server.ip(&given.replace("{}", "delete"))?;
        wait_until("XDP to stop", || is_silent(&client))?;
    }
    Ok(())
}

/// The reply's last link has no offload, so the checksum is finished there, and then verified.
#[test]
fn in_generic_mode_a_query_with_an_unfinished_checksum_gets_a_sound_reply() -> Result<()> {
    let site = Site::start(&[GENERIC])?;
    let (near, far) = (&site.link.client, Netns::new("far")?);
    veth(near, "inner", &far, "eth0")?;
    near.forward()?;
    near.sh(
        "ethtool -K eth0 tx on; ethtool -K inner tx off
         ip address add 198.51.100.1/24 dev inner; ip address add 2001:db8:f::1/64 dev inner nodad",
    )?;
    far.sh(
        "ip address add 198.51.100.2/24 dev eth0; ip address add 2001:db8:f::2/64 dev eth0 nodad
         ip route add default via 198.51.100.1; ip route add default via 2001:db8:f::1",
    )?;
    for &server in &site.router.dns {
        let (client, before) = (
            Client::new(server).inside(&far),
            site.count("xdp", "answered")?,
        );
        // Each length leaves other room in the buffer.
        for padding in 0..128 {
            let query = steered().option(option::PADDING, vec![0; padding]);
            assert_eq!(client.udp(&query)?.target(), Some(A), "{padding}");
        }
        assert!(site.count("xdp", "answered")? >= before + 64);
    }
    Ok(())
}

#[test]
fn a_buffer_that_cannot_grow_is_logged_but_not_for_each_packet() -> Result<()> {
    let mut site = Site::new(&[
        NATIVE,
        &format!("dns.nsid = '{}'", "n".repeat(128)),
        WILDCARD,
    ])?;
    let target = name_of_length(255, "dcdn.example");
    let offer = fci::redirect(&target).cidrs(["198.18.0.0/16"]);
    site.router.write("a.json", fci::advertisement([offer]))?;
    site.router.start()?;
    for length in 17..=255 {
        let query = Query::new(&name_of_length(length, "w.cdn.example")).subnet("198.18.1.0/24");
        let reply = site.link.client_v4().udp(&query.option(option::NSID, []))?;
        assert_eq!(reply.target(), Some(&*target));
    }
    let event = "could not grow to hold its reply";
    site.router.wait_for_log(event)?;
    let lines = site.router.log().matches(event).count() as u64;
    assert!(lines * 2 < site.count("xdp", "no-room")?, "{lines}");
    Ok(())
}
