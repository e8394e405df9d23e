//! The addresses that XDP answers on, and those that it never replies to.

use std::{collections::BTreeSet, net::IpAddr};

use nix::sys::socket::SockaddrStorage;
use redirector_cdni::base::prefix::to_bits;
use redirector_common::image::Listener;
use redirector_routing::config::Config;

#[derive(Default, PartialEq)]
pub struct LocalAddresses {
    own: BTreeSet<IpAddr>,
    broadcast: BTreeSet<IpAddr>,
}

impl LocalAddresses {
    /// If the kernel will not tell, XDP answers only on the addresses that the configuration spells out.
    pub fn read() -> Self {
        let ip = |address: Option<SockaddrStorage>| {
            let address = address?;
            let ipv4 = address
                .as_sockaddr_in()
                .map(|address| IpAddr::from(address.ip()));
            ipv4.or(address.as_sockaddr_in6().map(|address| address.ip().into()))
        };
        let mut local = Self::default();
        for interface in nix::ifaddrs::getifaddrs().into_iter().flatten() {
            let address = ip(interface.address);
            local.own.extend(address);
            if let (Some(IpAddr::V4(address)), Some(IpAddr::V4(mask))) =
                (address, ip(interface.netmask))
            {
                // A /31 or /32 has none (RFC 3021).
                local.broadcast.extend(
                    (mask.to_bits().count_zeros() > 1).then(|| IpAddr::from(address | !mask)),
                );
            }
        }
        local
    }

    /// A wildcard listener stands for the host's own addresses, so that queries which it merely
    /// forwards are left alone.
    pub fn listeners(&self, config: &Config) -> Vec<Listener> {
        let mut listeners = BTreeSet::new();
        for listen in &config.dns.listen {
            let addresses: Vec<_> = match listen.ip() {
                IpAddr::V4(any) if any.is_unspecified() => {
                    self.own.iter().copied().filter(IpAddr::is_ipv4).collect()
                }
                IpAddr::V6(any) if any.is_unspecified() => self.own.iter().copied().collect(),
                address => vec![address],
            };
            for address in addresses.into_iter().map(to_bits) {
                listeners.extend([
                    (address, listen.port().into()),
                    (address, Listener::NO_REPLY),
                ]);
            }
        }
        listeners.extend(
            self.own
                .union(&self.broadcast)
                .map(|&address| (to_bits(address), Listener::NO_REPLY)),
        );
        listeners
            .into_iter()
            .map(|(address, port)| Listener {
                address: address.into(),
                port,
            })
            .collect()
    }
}
