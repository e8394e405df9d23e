//! Loopback ports that stay free until they are used.

use std::fs;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::sync::Mutex;

use anyhow::{Context, Result};

/// A port that is free for TCP and UDP on loopback.
///
/// It is below the range that the kernel hands to clients, and no other test, in this process or
/// another, is given it while this process lives. So a server can stop and bind it again.
pub fn free_port() -> Result<u16> {
    // Read, not probed: a child that another thread is starting would hold a probe's socket open.
    let tables = ["tcp", "tcp6", "udp", "udp6"];
    let read = |table| fs::read_to_string(format!("/proc/net/{table}")).unwrap_or_default();
    let in_use = tables.map(read).concat();
    (0..1000)
        .map(|_| fastrand::u16(10_000..32_000))
        .find(|&port| !in_use.contains(&format!(":{port:04X} ")) && claim(port).is_ok())
        .context("no free port on loopback")
}

fn claim(port: u16) -> std::io::Result<()> {
    static CLAIMS: Mutex<Vec<UnixDatagram>> = Mutex::new(Vec::new());
    let name = SocketAddr::from_abstract_name(format!("redirector-lab-port-{port}"))?;
    let claim = UnixDatagram::bind_addr(&name)?;
    CLAIMS
        .lock()
        .unwrap_or_else(|poisoned| poisoned.into_inner())
        .push(claim);
    Ok(())
}
