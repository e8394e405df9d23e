//! Knot DNS with mod-geoip.

use std::fmt::Write;
use std::fs;
use std::path::Path;

use anyhow::Result;

use super::{Peer, Setup, TTL, zone_head};
use crate::files::{replace_file, scratch_dir};
use crate::netns::command_in;
use crate::tables::Table;

/// Sets Knot up on sockets. The module would keep a copy of the table for each name, so all hosts
/// are served by one wildcard. Its scope is the length of the matching prefix.
pub fn knot(setup: &Setup) -> Result<Peer> {
    configure(setup, "")
}

/// The same in its XDP mode, on port 53 of an interface.
pub fn knot_with_xdp(setup: &Setup, interface: &str) -> Result<Peer> {
    configure(setup, &format!("xdp:\n  listen: {interface}@53\n"))
}

fn configure(setup: &Setup, more: &str) -> Result<Peer> {
    let dir = scratch_dir()?;
    let (path, zone) = (dir.path().display(), setup.zone);

    let listen = setup
        .listen
        .iter()
        .map(|address| format!("{}@{}", address.ip(), address.port()));
    let listen = listen.collect::<Vec<_>>().join(", ");
    let config = format!(
        "server:
  rundir: \"{path}\"
  listen: [ {listen} ]
  udp-workers: 1
  tcp-workers: 1
  background-workers: 1
  edns-client-subnet: on
{more}log:
  - target: stderr
    any: info
database:
  storage: \"{path}\"
mod-geoip:
  - id: table
    config-file: \"{path}/table.conf\"
    ttl: {TTL}
    mode: subnet
zone:
  - domain: {zone}
    file: \"{path}/zone\"
    journal-content: none
    module: mod-geoip/table
"
    );
    replace_file(&dir.path().join("knot.conf"), config)?;
    replace_file(&dir.path().join("zone"), zone_head(zone))?;

    let mut table = format!("*.{zone}:\n");
    for everything in ["0.0.0.0/0", "::/0"] {
        writeln!(
            table,
            "  - net: {everything}\n    CNAME: {}.",
            Table::DEFAULT_TARGET
        )?;
    }
    for (prefix, label) in &setup.table.routes {
        writeln!(
            table,
            "  - net: {prefix}\n    CNAME: {}.",
            Table::target(label)
        )?;
    }
    replace_file(&dir.path().join("table.conf"), table)?;

    let mut command = command_in(setup.netns, "/usr/sbin/knotd");
    command.arg("-c").arg(dir.path().join("knot.conf"));
    Peer::new("Knot", setup, command, dir, add_zone)
}

/// The list of zones ends the configuration.
fn add_zone(dir: &Path, name: &str, text: &str) -> Result<()> {
    let (config, file) = (dir.join("knot.conf"), dir.join(format!("{name}.zone")));
    replace_file(&file, text)?;
    let entry = format!("  - domain: {name}\n    file: {file:?}\n    journal-content: none\n");
    replace_file(&config, fs::read_to_string(&config)? + &entry)
}
