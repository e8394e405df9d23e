//! Checks that each listener's address can be had.

use std::{
    io::ErrorKind,
    net::{SocketAddr, TcpListener, UdpSocket},
};

use redirector_routing::config::Config;

use super::{finding::Finding, tool::ask_tool};

const CHECK: &str = "port";
const DNS: &str = "dns.listen";

pub fn check(config: &Config, is_running: bool) -> Vec<Finding> {
    let mut listeners = vec![(DNS, &config.dns.listen[..])];
    if let Some(http) = &config.http {
        listeners.push(("http.listen", &http.listen));
        listeners.push(("http.listen-tls", &http.listen_tls));
    }
    listeners.extend((config.peering.iter()).map(|it| ("peering.listen", &it.listen[..])));
    listeners
        .extend((config.admin.iter()).map(|it| ("admin.listen", std::slice::from_ref(&it.listen))));

    let (mut findings, mut seen) = (Vec::new(), Vec::new());
    for (key, addresses) in listeners {
        for &address in addresses {
            findings.push(match seen.iter().find(|&&(_, other)| other == address) {
                Some((first, _)) => Finding::failure(
                    CHECK,
                    format!("{address} is in both {first} and {key}"),
                    "change one of the two",
                ),
                None => try_binding(key, address, is_running),
            });
            seen.push((key, address));
        }
    }
    findings
}

fn try_binding(key: &str, address: SocketAddr, is_running: bool) -> Finding {
    let mut bound = TcpListener::bind(address).map(drop);
    if key == DNS {
        bound = bound.and_then(|()| UdpSocket::bind(address).map(drop));
    }
    let Err(cause) = bound else {
        return Finding::ok(CHECK, format!("{address} is free"));
    };
    match cause.kind() {
        ErrorKind::AddrInUse => in_use(key, address, is_running),
        ErrorKind::AddrNotAvailable => {
            let message = format!("no interface has {}, which {key} names", address.ip());
            let fix = format!("ip address add {} dev lo, or change {key}", address.ip());
            // The router binds it all the same, as an anycast address may come later.
            Finding::warning(CHECK, message, fix)
        }
        ErrorKind::PermissionDenied => Finding::failure(
            CHECK,
            format!("{address} needs CAP_NET_BIND_SERVICE"),
            "run this with sudo, or use a port above 1023",
        ),
        _ => Finding::failure(
            CHECK,
            format!("{address}: {cause}"),
            format!("change {key}"),
        ),
    }
}

fn in_use(key: &str, address: SocketAddr, is_running: bool) -> Finding {
    let filter = format!("sport = :{}", address.port());
    let sockets = ask_tool("ss", &["-Htulpn", &filter]).unwrap_or_default();
    let holder = holder(&sockets, address);
    if is_running && holder.is_none_or(|name| name.contains("redirector")) {
        return Finding::ok(CHECK, format!("the running router has {address}"));
    }
    let fix = match (holder, key) {
        (Some("systemd-resolve"), _) => {
            format!("name single addresses in {key}, or set DNSStubListener=no in resolved.conf")
        }
        (_, DNS) => {
            format!("stop it, or move it to 127.0.0.1:5353 as dns.backend, or change {key}")
        }
        _ => format!("stop it, or change {key}"),
    };
    let holder = holder.unwrap_or("another program");
    Finding::failure(CHECK, format!("{holder} has {address}"), fix)
}

/// The program whose socket, in the output of `ss`, overlaps the address.
fn holder(sockets: &str, address: SocketAddr) -> Option<&str> {
    sockets.lines().find_map(|line| {
        let (host, _port) = line.split_whitespace().nth(4)?.rsplit_once(':')?;
        let host = host.split('%').next()?.trim_matches(['[', ']']);
        let overlaps = address.ip().is_unspecified()
            || ["*", "0.0.0.0", "::"].contains(&host)
            || host.parse() == Ok(address.ip());
        line.split('"').nth(1).filter(|_| overlaps)
    })
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_holder_is_the_one_on_the_same_address() {
        let sockets = "udp UNCONN 0 0 127.0.0.53%lo:53 0.0.0.0:* users:((\"systemd-resolve\",pid=1,fd=1))\n\
                       tcp LISTEN 0 9 [2001:db8::1]:53 [::]:* users:((\"knotd\",pid=2,fd=1))";
        let holder = |address: &str| super::holder(sockets, address.parse().unwrap());
        assert_eq!(holder("[2001:db8::1]:53"), Some("knotd"));
        assert_eq!(holder("0.0.0.0:53"), Some("systemd-resolve"));
        assert_eq!(holder("192.0.2.1:53"), None);
    }
}
