//! `redirector init`: writes a first configuration.

use std::{
    fs, io,
    net::{IpAddr, SocketAddr},
    num::NonZeroU16,
    path::{Path, PathBuf},
};

use anyhow::{Context, bail, ensure};
use redirector_cdni::base::{
    endpoint,
    name::{Name, Pattern},
};
use redirector_routing::config::Config;
use serde_json::json;

use super::output::say;
use crate::live::{Draft, Snapshot};

const TEMPLATE: &str = include_str!("init.toml");
pub const SERVICE_STATE: &str = "/var/lib/redirector";
const DEFAULT_TARGET: &str = "edge.example.net";
const DEFAULT_NAMESERVER: &str = "ns1.example.net";

#[derive(clap::Args)]
pub struct Args {
    /// The interface on which queries arrive; DNS is served at each of its addresses
    #[arg(long, value_name = "NAME")]
    interface: String,
    /// The zone that is delegated to this router
    #[arg(long, value_name = "NAME")]
    zone: Name,
    /// The name to steer [default: video.ZONE]
    #[arg(long, value_name = "NAME")]
    host: Option<Pattern>,
    /// Where clients go that no downstream CDN covers
    #[arg(long, value_name = "TARGET", default_value = DEFAULT_TARGET)]
    dns_default: endpoint::Host,
    /// A name that the parent zone delegates to; may be repeated
    #[arg(long, value_name = "NAME", default_value = DEFAULT_NAMESERVER)]
    nameserver: Vec<Name>,
    /// The DNS port
    #[arg(long, default_value = "53")]
    port: NonZeroU16,
    /// Replace a configuration that exists
    #[arg(long)]
    force: bool,
}

struct Choices {
    state_dir: PathBuf,
    listen: Vec<SocketAddr>,
    interfaces: Vec<String>,
    zone: String,
    nameservers: Vec<String>,
    zone_file: Option<PathBuf>,
    host: String,
    dns_default: String,
}

pub fn run(path: &Path, args: Args) -> anyhow::Result<()> {
    let path = std::path::absolute(path)?;
    let is_service = path == Path::new(super::DEFAULT_CONFIG);
    let with_port = |address| SocketAddr::new(address, args.port.get());
    let mut choices = Choices {
        state_dir: match is_service {
            true => SERVICE_STATE.into(),
            false => (path.with_extension("state").file_name().unwrap_or_default()).into(),
        },
        listen: addresses(&args.interface)?
            .into_iter()
            .map(with_port)
            .collect(),
        interfaces: vec![args.interface],
        zone: args.zone.to_string(),
        nameservers: args.nameserver.iter().map(Name::to_string).collect(),
        zone_file: None,
        host: (args.host).map_or(format!("video.{}", args.zone), |host| host.to_string()),
        dns_default: args.dns_default.to_string(),
    };
    let text = choices.render();
    let compile = || Snapshot::first(Draft::new(Config::parse(&text, &path)?)?);
    compile().context("these choices would not work, so nothing was written")?;
    let records = address_records(&args.zone, &args.nameserver, &choices.listen);
    let zone_file = records.is_some().then(|| path.with_extension("zone"));
    choices.zone_file = zone_file
        .as_deref()
        .and_then(Path::file_name)
        .map(Into::into);
    write(&path, &choices.render(), args.force)?;
    if let Some((file, records)) = zone_file.zip(records) {
        write_zone(&file, &records)?;
    }

    let (shown, server) = (path.display(), choices.listen[0]);
    let (flag, start) = match is_service {
        true => (String::new(), "systemctl enable --now redirector".into()),
        false => (
            format!(" -c {shown}"),
            format!("redirector serve -c {shown}"),
        ),
    };
    say(format_args!(
        "Wrote {shown}, which steers {} to {}.\n\n\
         Check this host:  redirector doctor{flag}\n\
         Start:            {start}\n\
         From another:     dig @{} -p {} {}",
        choices.host,
        choices.dns_default,
        server.ip(),
        server.port(),
        choices.host.replace('*', "any"),
    ))
}

/// The package's configuration: it runs on any host, and serves only that host.
pub fn packaged() -> String {
    let choices = Choices {
        state_dir: SERVICE_STATE.into(),
        listen: vec![([127, 0, 0, 1], 53).into()],
        interfaces: Vec::new(),
        zone: "cdn.example".into(),
        nameservers: vec![DEFAULT_NAMESERVER.into()],
        zone_file: None,
        host: "video.cdn.example".into(),
        dns_default: DEFAULT_TARGET.into(),
    };
    choices.render()
}

impl Choices {
    /// JSON's strings and arrays are TOML's too.
    fn render(&self) -> String {
        let zone_file = self
            .zone_file
            .as_deref()
            .unwrap_or(Path::new("static.zone"));
        let values = [
            ("$STATE_DIR", json!(self.state_dir.to_string_lossy())),
            ("$LISTEN", json!(self.listen)),
            ("$INTERFACES", json!(self.interfaces)),
            ("$ZONE", json!(self.zone)),
            ("$NAMESERVERS", json!(self.nameservers)),
            ("$ZONE_FILE", json!(zone_file.to_string_lossy())),
            ("$HOST", json!(self.host)),
            ("$DEFAULT", json!(self.dns_default)),
        ];
        let fill = |line: &str| {
            let filled = values.iter().find_map(|(name, value)| {
                let value = value.to_string().replace("\",\"", "\", \"");
                let is_unused = *name == "$ZONE_FILE" && self.zone_file.is_none();
                let mark = if is_unused { "#" } else { "" };
                Some(format!("{mark}{}{value}\n", line.strip_suffix(name)?))
            });
            filled.unwrap_or_else(|| format!("{line}\n"))
        };
        TEMPLATE.lines().map(fill).collect()
    }
}

/// A zone file with this host's addresses for the name servers inside the zone, if there are any.
fn address_records(zone: &Name, servers: &[Name], listen: &[SocketAddr]) -> Option<String> {
    let inside = servers.iter().filter(|server| server.is_within(zone));
    let records = inside.flat_map(|server| {
        listen.iter().map(move |address| {
            let rtype = if address.is_ipv4() { "A" } else { "AAAA" };
            format!("{server}. {rtype} {}\n", address.ip())
        })
    });
    let records: String = records.collect();
    let head = "; Static records. The parent zone needs the same addresses as glue.\n$TTL 1h\n";
    (!records.is_empty()).then(|| format!("{head}{records}"))
}

/// Not even `--force` replaces a zone file, whose records `init` could not write again.
fn write_zone(path: &Path, records: &str) -> anyhow::Result<()> {
    let shown = path.display();
    if path.exists() {
        return say(format_args!(
            "Kept {shown}; `redirector check` tells if it lacks a name server's address."
        ));
    }
    fs::write(path, records).with_context(|| format!("cannot write {shown}"))?;
    say(format_args!(
        "Wrote {shown}, which gives the name servers inside the zone this host's addresses."
    ))
}

/// IPv4 first, and without link-local ones.
fn addresses(interface: &str) -> anyhow::Result<Vec<IpAddr>> {
    let all: Vec<_> = nix::ifaddrs::getifaddrs()?.collect();
    if !all.iter().any(|entry| entry.interface_name == interface) {
        let mut names: Vec<_> = all.iter().map(|it| it.interface_name.as_str()).collect();
        names.sort_unstable();
        names.dedup();
        bail!(
            "there is no interface {interface}; this host has {}",
            names.join(", ")
        );
    }
    let own = all.iter().filter(|entry| entry.interface_name == interface);
    let mut addresses: Vec<IpAddr> = own
        .filter_map(|entry| {
            let address = entry.address?;
            let ipv4 = address.as_sockaddr_in().map(|it| it.ip());
            let ipv6 = address.as_sockaddr_in6().map(|it| it.ip());
            let ipv4 = ipv4.filter(|it| !it.is_link_local()).map(IpAddr::V4);
            ipv4.or(ipv6
                .filter(|it| !it.is_unicast_link_local())
                .map(IpAddr::V6))
        })
        .collect();
    addresses.sort_unstable();
    addresses.dedup();
    ensure!(
        !addresses.is_empty(),
        "{interface} has no address to answer on; give it one with `ip address add`"
    );
    Ok(addresses)
}

/// The package's own file may be replaced, as nothing is lost with it.
fn write(path: &Path, text: &str, force: bool) -> anyhow::Result<()> {
    let shown = path.display();
    let is_free = match fs::read(path) {
        Ok(old) => old == packaged().as_bytes() || old == text.as_bytes(),
        Err(cause) => cause.kind() == io::ErrorKind::NotFound,
    };
    ensure!(
        is_free || force || !path.is_file(),
        "{shown} exists; --force replaces it, and -c names another file"
    );
    (path.parent().map_or(Ok(()), fs::create_dir_all))
        .and_then(|()| fs::write(path, text))
        .with_context(|| {
            format!("cannot write {shown}; run this as root, or name another file with -c")
        })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_keys_that_are_commented_out_are_valid_too() {
        let uncomment = |line: &str| match line.strip_prefix('#') {
            Some(key) if !key.starts_with(' ') => format!("{key}\n"),
            _ => format!("{line}\n"),
        };
        let text: String = packaged().lines().map(uncomment).collect();
        let config = Config::parse(&text, Path::new("/r.toml")).unwrap();
        assert!(config.dns.backend.is_some() && config.dcdns[0].health.is_some());
    }
}
