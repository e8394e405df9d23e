//! This host's network at a moment: its devices, the addresses that XDP answers on, and those that it
//! never replies to.

use std::{collections::BTreeSet, io, net::IpAddr};

use nix::sys::socket::SockaddrStorage;
use redirector_cdni::base::prefix::to_bits;
use redirector_common::image::Listener;
use redirector_routing::config::Config;

use crate::devices::{self, Devices};

#[derive(Default, PartialEq)]
pub struct Network {
    pub devices: Devices,
    own: BTreeSet<IpAddr>,
    broadcast: BTreeSet<IpAddr>,
    /// The addresses of `dns.listen` that the stack takes packets to. A socket may be bound to others.
    local: BTreeSet<IpAddr>,
}

impl Network {
    pub fn read(config: &Config) -> io::Result<Self> {
        let ip = |address: Option<SockaddrStorage>| {
            let address = address?;
            let ipv4 = address
                .as_sockaddr_in()
                .map(|address| IpAddr::from(address.ip()));
            ipv4.or(address.as_sockaddr_in6().map(|address| address.ip().into()))
        };
        let mut network = Self::of(config, devices::read()?);
        network.local.retain(|&address| devices::is_local(address));
        for interface in nix::ifaddrs::getifaddrs()? {
            let address = ip(interface.address);
            network.own.extend(address);
            if let (Some(IpAddr::V4(address)), Some(IpAddr::V4(mask))) =
                (address, ip(interface.netmask))
            {
                // A /31 or /32 has none (RFC 3021).
                network.broadcast.extend(
                    (mask.to_bits().count_zeros() > 1).then(|| IpAddr::from(address | !mask)),
                );
            }
        }
        Ok(network)
    }

    /// A host with these devices, that has just the addresses which it listens on.
    pub fn of(config: &Config, devices: Devices) -> Self {
        let listed = config.dns.listen.iter().map(|listen| listen.ip());
        Self {
            devices,
            local: listed.filter(|address| !address.is_unspecified()).collect(),
            ..Self::default()
        }
    }

    /// A wildcard listener stands for the host's own addresses, so that queries which it merely
    /// forwards are left alone.
    pub fn listeners(&self, config: &Config) -> Vec<Listener> {
        let mut listeners = BTreeSet::new();
        for listen in &config.dns.listen {
            let is_taken = |address: &&IpAddr| match (listen.ip(), address) {
                (bound, _) if !bound.is_unspecified() => bound == **address,
                (IpAddr::V4(_), _) => address.is_ipv4(),
                (_, IpAddr::V4(_)) => config.dns.is_dual_stack(*listen),
                _ => true,
            };
            let candidates = match listen.ip().is_unspecified() {
                true => &self.own,
                false => &self.local,
            };
            for address in candidates.iter().filter(is_taken).copied().map(to_bits) {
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
