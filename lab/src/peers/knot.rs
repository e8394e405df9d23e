//! Knot DNS with mod-geoip.

use std::fmt::Write;
use std::fs;
use std::path::Path;

use anyhow::Result;

use super::{Peer, Setup, TTL, zone_head};
use crate::files::{replace_file, scratch_dir};
use crate::netns::command_in;
use crate::process::output;
use crate::tables::Table;

const SIGNING: &str = "policy:
  - id: one-key
    algorithm: ecdsap256sha256
    single-type-signing: on
template:
  - id: default
    dnssec-signing: on
    dnssec-policy: one-key
    zonefile-sync: -1
";

/// Sets Knot up on sockets. The module would keep a copy of the table for each name, so all hosts
/// are served by one wildcard. Its scope is the length of the matching prefix.
pub fn knot(setup: &Setup) -> Result<Peer> {
    configure(setup, "", false)
}

/// The same in its XDP mode, on port 53 of an interface.
pub fn knot_with_xdp(setup: &Setup, interface: &str) -> Result<Peer> {
    configure(setup, &xdp(interface), false)
}

/// Either of those, with every zone signed by one key of algorithm 13. The module signs each prefix's
/// answer as it loads, and gives no proof for its wildcard, so a sole host is served by its own name.
pub fn knot_with_dnssec(setup: &Setup, interface: Option<&str>) -> Result<Peer> {
    configure(setup, &interface.map(xdp).unwrap_or_default(), true)
}

fn xdp(interface: &str) -> String {
    format!("xdp:\n  listen: {interface}@53\n")
}

fn configure(setup: &Setup, more: &str, is_signed: bool) -> Result<Peer> {
    let dir = scratch_dir()?;
    let (path, zone) = (dir.path().display(), setup.zone);

    let listen = setup
        .listen
        .iter()
        .map(|address| format!("{}@{}", address.ip(), address.port()));
    let listen = listen.collect::<Vec<_>>().join(", ");
    let signing = if is_signed { SIGNING } else { "" };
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
{signing}mod-geoip:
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

    let mut table = match setup.hosts {
        [host] if is_signed => format!("{host}:\n"),
        _ => format!("*.{zone}:\n"),
    };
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
    if is_signed {
        // The module needs the key before the server would make one.
        let mut keymgr = command_in(setup.netns, "/usr/sbin/keymgr");
        keymgr.arg("-c").arg(dir.path().join("knot.conf"));
        output(keymgr.args([zone, "generate", "algorithm=13", "ksk=yes", "zsk=yes"]))?;
    }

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
