//! Runs the router in the foreground on a real interface.

use std::net::{IpAddr, SocketAddr};
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use nix::ifaddrs::getifaddrs;
use nix::net::if_::if_nametoindex;
use redirector_lab::{build_binary, replace_file, workspace};
use serde_json::json;

use crate::{demo, shell};

#[derive(clap::Args)]
pub struct Options {
    /// The interface to answer on, at each of its addresses
    #[arg(long, value_name = "NAME")]
    iface: String,
    /// The DNS port
    #[arg(long, default_value_t = 53)]
    port: u16,
}

/// Serves the demo's zone, from a copy that can be edited while it runs.
pub fn run(options: &Options) -> Result<()> {
    let Options { iface, port } = options;
    if_nametoindex(iface.as_str())
        .with_context(|| format!("no interface {iface}: see `ip link`"))?;
    let listen: Vec<_> = addresses(iface)?
        .map(|address| SocketAddr::new(address, *port))
        .collect();
    ensure!(!listen.is_empty(), "{iface} has no address to answer on");
    let router = match env::var_os("REDIRECTOR_BIN") {
        Some(router) => router.into(),
        None => build_binary("redirector", &["--release", "--package", "redirector-user"])?,
    };

    let dir = workspace().join("target/load");
    demo::copy_example(&dir)?;
    let config = dir.join("redirector.toml");
    let edit = |line: &str| match line.split_once(" = ") {
        Some(("listen", _)) => format!("listen = {}\n", json!(listen)),
        Some(("interfaces", _)) => format!("interfaces = {}\n", json!([iface])),
        _ => format!("{line}\n"),
    };
    replace_file(
        &config,
        fs::read_to_string(&config)?
            .lines()
            .map(edit)
            .collect::<String>(),
    )?;

    eprintln!(
        "Serving {} on {iface} until Ctrl-C. From another host, try:",
        config.display()
    );
    eprintln!(
        "  dig @{} -p {port} {} +subnet=198.51.100.0/24",
        listen[0].ip(),
        demo::HOST
    );
    shell::exec(shell::as_root(router).args(["serve", "-c"]).arg(config))
}

/// Without link-local ones.
fn addresses(interface: &str) -> Result<impl Iterator<Item = IpAddr>> {
    let own = getifaddrs()?.filter(move |entry| entry.interface_name == interface);
    Ok(own.filter_map(|entry| {
        let address = entry.address?;
        let v6 = address
            .as_sockaddr_in6()
            .map(|v6| v6.ip())
            .filter(|v6| !v6.is_unicast_link_local());
        address
            .as_sockaddr_in()
            .map(|v4| v4.ip().into())
            .or(v6.map(IpAddr::V6))
    }))
}
