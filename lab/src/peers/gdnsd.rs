//! gdnsd with its geoip plugin.

use std::fmt::Write;
use std::path::Path;

use anyhow::Result;

use super::{Peer, Setup, TTL, zone_head};
use crate::files::{replace_file, scratch_dir};
use crate::netns::command_in;
use crate::tables::Table;

/// Sets gdnsd up. It takes 253 labels at most.
pub fn gdnsd(setup: &Setup) -> Result<Peer> {
    let dir = scratch_dir()?;
    let path = dir.path().display();

    // The first datacenter is the default.
    let mut labels = vec![Table::DEFAULT_LABEL];
    labels.extend(setup.table.by_label().into_keys());
    let mut targets = String::new();
    for label in &labels {
        write!(targets, "{label} => {}., ", Table::target(label))?;
    }
    let labels = labels.join(", ");
    let listen: String = setup
        .listen
        .iter()
        .map(|address| format!("\"{address}\", "))
        .collect();
    let config = format!(
        "options => {{
           listen => [ {listen} ]
           udp_threads => 1, tcp_threads => 1
           udp_rcvbuf => 1048576, udp_sndbuf => 1048576
           disable_cookies => true
           run_dir => \"{path}/run\", state_dir => \"{path}/state\"
         }}
         plugins => {{ geoip => {{
           maps => {{ table => {{ datacenters => [ {labels} ], nets => nets }} }}
           resources => {{ cdn => {{ map => table, service_types => up, dcmap => {{ {targets} }} }} }}
         }} }}\n"
    );
    replace_file(&dir.path().join("config"), config)?;

    let mut nets = String::new();
    for (prefix, label) in &setup.table.routes {
        writeln!(nets, "{prefix} => {label}")?;
    }
    replace_file(&dir.path().join("geoip/nets"), nets)?;

    let mut zone = zone_head(setup.zone);
    for host in setup.hosts {
        writeln!(zone, "{host}. {TTL}/{TTL} DYNC geoip!cdn")?;
    }
    add_zone(dir.path(), setup.zone, &zone)?;

    let mut command = command_in(setup.netns, "/usr/sbin/gdnsd");
    command.arg("-c").arg(dir.path()).arg("start");
    Peer::new("gdnsd", setup, command, dir, add_zone)
}

fn add_zone(dir: &Path, name: &str, text: &str) -> Result<()> {
    replace_file(&dir.join("zones").join(name), text)
}
