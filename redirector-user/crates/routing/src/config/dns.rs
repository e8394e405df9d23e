//! `[dns]` and `[[zone]]`.

use std::{
    net::SocketAddr,
    num::{NonZeroU16, NonZeroU32},
    path::{Path, PathBuf},
};

use redirector_cdni::base::{name::Name, prefix::Prefix};
use redirector_common::MAX_NSID;
use serde::Deserialize;

use super::{
    error::Invalid,
    origins::Origins,
    value::{anchor, first_pair, first_repeat},
};

const MAX_PRIMARIES: usize = 16;

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, rename_all = "kebab-case", deny_unknown_fields)]
pub struct Dns {
    pub listen: Vec<SocketAddr>,
    /// UDP workers; by default one for each CPU that the process may run on.
    pub threads: Option<NonZeroU16>,
    /// TCP connections that may be open at once.
    pub tcp_connections: Option<NonZeroU16>,
    pub backend: Option<SocketAddr>,
    pub deny: Vec<Prefix>,
    pub rate_limit: Option<RateLimit>,
    pub cookies: Option<Cookies>,
    pub nsid: Option<String>,
    pub query_log: Option<QueryLog>,
}

impl Dns {
    /// Whether a listener is `[::]` and takes IPv4 too: it does unless its port has an IPv4 listener.
    pub fn is_dual_stack(&self, listener: SocketAddr) -> bool {
        let takes_ipv4 = |other: &SocketAddr| other.is_ipv4() && other.port() == listener.port();
        listener.is_ipv6() && listener.ip().is_unspecified() && !self.listen.iter().any(takes_ipv4)
    }

    /// Whether a wildcard listener gets what is sent to an address, if that is one of this host's.
    pub fn wildcard_covers(&self, address: SocketAddr) -> bool {
        self.listen.iter().any(|&listener| {
            listener.ip().is_unspecified()
                && listener.port() == address.port()
                && (listener.is_ipv4() == address.is_ipv4() || self.is_dual_stack(listener))
        })
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct RateLimit {
    pub per_second: NonZeroU32,
    #[serde(default = "default_slip")]
    pub slip: u32,
    #[serde(default)]
    pub exempt: Vec<Prefix>,
}

fn default_slip() -> u32 {
    2
}

impl RateLimit {
    /// The burst is a tenth of a second's replies, and at least ten if the rate allows.
    pub fn parameters(&self, seed: u64) -> redirector_common::rate_limit::RateLimit {
        let per_second = u64::from(self.per_second.get());
        let interval = (1_000_000_000 / per_second).max(1);
        let burst = (per_second / 10).max(per_second.min(10));
        let tolerance = (burst - 1) * interval;
        redirector_common::rate_limit::RateLimit {
            interval,
            tolerance,
            seed,
            slip: self.slip.into(),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct Cookies {
    pub secret_file: Option<PathBuf>,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct QueryLog {
    /// One query in this many is logged.
    #[serde(default = "default_sample")]
    pub sample: NonZeroU32,
    pub dnstap_file: Option<PathBuf>,
    pub dnstap_socket: Option<PathBuf>,
    #[serde(default)]
    pub mask_clients: bool,
}

fn default_sample() -> NonZeroU32 {
    const { NonZeroU32::new(1000).unwrap() }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct Zone {
    pub name: Name,
    #[serde(default)]
    pub nameservers: Vec<Name>,
    pub file: Option<PathBuf>,
    pub primary: Option<Primary>,
    pub dnssec: Option<Dnssec>,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct Dnssec {
    /// The folder of key files.
    pub keys: PathBuf,
    /// Whether CDS and CDNSKEY are published.
    #[serde(default = "default_cds")]
    pub cds: bool,
}

fn default_cds() -> bool {
    true
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct Primary {
    pub addresses: Vec<SocketAddr>,
    pub tsig_file: Option<PathBuf>,
}

impl Zone {
    fn finish(&mut self, folder: &Path) {
        (self.file.iter_mut()).for_each(|path| anchor(folder, path));
        (self.dnssec.iter_mut()).for_each(|dnssec| anchor(folder, &mut dnssec.keys));
        if let Some(primary) = &mut self.primary {
            (primary.tsig_file.iter_mut()).for_each(|path| anchor(folder, path));
            (primary.addresses.iter_mut()).for_each(|it| it.set_ip(it.ip().to_canonical()));
        }
    }
}

pub(super) fn finish(dns: &mut Dns, zones: &mut [Zone], origins: &Origins) -> Result<(), Invalid> {
    for (index, zone) in zones.iter_mut().enumerate() {
        zone.finish(origins.folder_of("zone", index));
    }
    let secret_file = dns.cookies.iter_mut().map(|it| &mut it.secret_file);
    let logs = dns.query_log.iter_mut();
    let sinks = logs.flat_map(|log| [&mut log.dnstap_file, &mut log.dnstap_socket]);
    for path in secret_file.chain(sinks).flatten() {
        anchor(origins.folder(), path);
    }
    for address in dns.listen.iter_mut().chain(&mut dns.backend) {
        address.set_ip(address.ip().to_canonical());
    }
    check_listeners(dns)?;
    if let Some(backend) = dns.backend {
        check_server(dns, backend, "dns.backend")?;
    }
    if dns
        .nsid
        .as_ref()
        .is_some_and(|nsid| !(1..=MAX_NSID).contains(&nsid.len()))
    {
        return Err(Invalid::new(
            "dns.nsid",
            format!("it needs 1 to {MAX_NSID} bytes"),
        ));
    }
    if let Some(log) = &dns.query_log
        && log.dnstap_file.is_some()
        && log.dnstap_socket.is_some()
    {
        return Err(Invalid::new(
            "dns.query-log",
            "give dnstap-file or dnstap-socket, not both",
        ));
    }
    check_zones(dns, zones)
}

fn check_listeners(dns: &Dns) -> Result<(), Invalid> {
    let repeat = first_repeat(&dns.listen);
    for (index, &address) in dns.listen.iter().enumerate() {
        let problem = if address.port() == 0 {
            "has no port; DNS uses 53"
        } else if address.ip().is_multicast() {
            "is a multicast address; give one of this host's own"
        } else if repeat == Some(index) {
            "is listed twice; remove one"
        } else if !address.ip().is_unspecified() && dns.wildcard_covers(address) {
            "is covered by a wildcard listener; remove one of the two"
        } else {
            continue;
        };
        return Err(Invalid::new(
            format!("dns.listen.{index}"),
            format!("{address} {problem}"),
        ));
    }
    Ok(())
}

fn check_server(dns: &Dns, server: SocketAddr, key: &str) -> Result<(), Invalid> {
    let problem =
        if server.port() == 0 || server.ip().is_unspecified() || server.ip().is_multicast() {
            "is not a server's address; write it as 127.0.0.1:5353"
        } else if dns.listen.contains(&server)
            || server.ip().is_loopback() && dns.wildcard_covers(server)
        {
            "is this router itself; run that server on another address or port"
        } else {
            return Ok(());
        };
    Err(Invalid::new(key, format!("{server} {problem}")))
}

fn check_primary(dns: &Dns, primary: &Primary, key: &str) -> Result<(), Invalid> {
    let addresses = &primary.addresses;
    if !(1..=MAX_PRIMARIES).contains(&addresses.len()) || first_repeat(addresses).is_some() {
        let problem =
            format!("give 1 to {MAX_PRIMARIES} different addresses, such as 192.0.2.1:53");
        return Err(Invalid::new(key, problem));
    }
    (addresses.iter()).try_for_each(|&address| check_server(dns, address, key))
}

fn check_zones(dns: &Dns, zones: &[Zone]) -> Result<(), Invalid> {
    if let Some(pair) = first_pair(zones.iter().map(|zone| &zone.name)) {
        let message = format!("{} is configured twice; remove one", zones[pair[1]].name);
        return Err(Invalid::repeated("zone", pair, message));
    }
    for (index, zone) in zones.iter().enumerate() {
        let problem = if zone.file.is_some() && zone.primary.is_some() {
            "has both a file and a primary; remove one"
        } else if let Some(primary) = &zone.primary {
            check_primary(dns, primary, &format!("zone.{index}.primary.addresses"))?;
            continue;
        } else if zone.nameservers.is_empty() && zone.file.is_none() && dns.backend.is_none() {
            "needs nameservers, a file with SOA and NS records, or a primary"
        } else {
            continue;
        };
        return Err(Invalid::new(
            format!("zone.{index}.name"),
            format!("{} {problem}", zone.name),
        ));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Config;

    #[test]
    fn unusable_settings_are_refused_with_their_key() {
        let long_nsid = format!("nsid = '{}'", "x".repeat(MAX_NSID + 1));
        for (settings, expected) in [
            (
                "listen = ['192.0.2.1:0']",
                "dns.listen: 192.0.2.1:0 has no port",
            ),
            (
                "listen = ['192.0.2.1:53', '[::ffff:192.0.2.1]:53']",
                "listed twice",
            ),
            (
                "listen = ['0.0.0.0:53', '192.0.2.1:53']",
                "covered by a wildcard",
            ),
            (
                "listen = ['192.0.2.1:53']\nbackend = '192.0.2.1:53'",
                "router itself",
            ),
            (
                "listen = ['[::]:53']\nbackend = '127.0.0.1:53'",
                "router itself",
            ),
            ("backend = '0.0.0.0:53'", "not a server's address"),
            (&long_nsid, "dns.nsid: it needs 1 to 128 bytes"),
            (
                "query-log = { dnstap-file = 'a', dnstap-socket = 'b' }",
                "not both",
            ),
            (
                "[[zone]]\nname = 'a.example'",
                "line 3: zone.name: a.example needs nameservers",
            ),
            (
                "[[zone]]\nname = 'a'\nfile = 'z'\nprimary.addresses = ['192.0.2.1:53']",
                "both a file and a primary",
            ),
            (
                "[[zone]]\nname = 'a'\nprimary.addresses = []",
                "zone.primary.addresses: give 1 to 16",
            ),
            (
                "listen = ['[::]:53']\n[[zone]]\nname = 'a'\nprimary.addresses = ['[::1]:53']",
                "router itself",
            ),
        ] {
            let error =
                Config::parse(&format!("[dns]\n{settings}"), Path::new("/r.toml")).unwrap_err();
            assert!(error.to_string().contains(expected), "{error}");
        }
    }
}
