//! Slow and idle TCP clients.

use std::{
    io::{ErrorKind, Read, Write},
    net::TcpStream,
    thread,
    time::Duration,
};

use anyhow::Result;
use redirector_lab::{
    PATIENCE,
    dns::{Query, read_tcp, write_tcp},
    wait_until,
};

use crate::site::*;

const ADMIN: &str = "admin.listen = $ADMIN";
const OPEN: &str = "redirector_dns_tcp_connections";

fn closed(site: &Site, reason: &str) -> u64 {
    site.metric(&format!(
        "redirector_dns_tcp_closed_total{{reason=\"{reason}\"}}"
    ))
    .unwrap_or(0)
}

fn is_closed(stream: &mut TcpStream) -> bool {
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.read(&mut [0]).map_or_else(
        |error| error.kind() == ErrorKind::ConnectionReset,
        |length| length == 0,
    )
}

#[test]
fn idle_clients_give_way_to_those_that_ask() -> Result<()> {
    let site = Site::start(&[USERSPACE, ADMIN, "dns.tcp-connections = 20"])?;
    let client = site.link.client_v4();
    let mut busy = client.tcp_stream()?;
    let mut idle = Vec::new();
    for _ in 0..40 {
        for _ in 0..5 {
            idle.push(client.tcp_stream()?);
        }
        assert_eq!(client.tcp(&steered())?.target(), Some(A));
        write_tcp(&mut busy, &steered().to_wire())?;
        read_tcp(&mut busy)?;
    }
    assert!(idle[..181].iter_mut().all(is_closed));
    assert!(site.metric(OPEN)? <= 20 && closed(&site, "evicted") > 0);
    Ok(())
}

#[test]
fn silent_trickling_and_deaf_clients_time_out_in_bounded_memory() -> Result<()> {
    let mut site = Site::new(&[USERSPACE, ADMIN])?;
    site.write_zone(
        &(0..200)
            .map(|n| format!("big TXT {n:0250}\n"))
            .collect::<String>(),
    )?;
    site.router.start()?;
    let client = site.link.client_v4();
    let before = site.router.process()?.memory("VmHWM")?;

    let (mut silent, mut trickling) = (client.tcp_stream()?, client.tcp_stream()?);
    // Together these ask for 1 GB, and read nothing.
    let mut deaf: Vec<_> = (0..20)
        .map(|_| client.tcp_stream())
        .collect::<Result<_>>()?;
    let mut queries = Vec::new();
    (0..1000).try_for_each(|_| {
        write_tcp(
            &mut queries,
            &Query::new("big.cdn.example").qtype(16).to_wire(),
        )
    })?;
    deaf.iter_mut()
        .try_for_each(|stream| stream.write_all(&queries))?;

    trickling.write_all(&[4, 0])?;
    wait_until("the trickling client to be cut off", || {
        assert_eq!(client.tcp(&steered()).unwrap().target(), Some(A));
        thread::sleep(Duration::from_millis(100));
        trickling.write_all(&[0]).is_err()
    })?;
    assert!(is_closed(&mut silent));
    wait_until("all to time out", || {
        closed(&site, "timeout") == 22 && site.metric(OPEN).unwrap() == 0
    })?;
    let grown = site.router.process()?.memory("VmHWM")? - before;
    assert!(grown < 32 << 20, "{grown}");
    Ok(())
}

#[test]
fn a_message_that_cannot_be_a_query_ends_the_connection() -> Result<()> {
    let site = Site::start(&[USERSPACE])?;
    for start in [&[0xff, 0xff][..], &[0, 0], b"GET / HTTP/1.1\r\n\r\n"] {
        let mut stream = site.link.client_v4().tcp_stream()?;
        stream.write_all(start)?;
        assert!(is_closed(&mut stream));
    }
    assert_eq!(site.count("userspace", "malformed")?, 3);
    Ok(())
}
