//! Routing tables as plain lists, to give to every kind of server.

mod model;
mod synthetic;

use std::collections::BTreeMap;
use std::fs;
use std::io::Read;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::Path;
use std::sync::LazyLock;

use anyhow::{Context, Result};
use fastrand::Rng;
use flate2::read::MultiGzDecoder;
use ipnet::IpNet;

use crate::fci;

pub use model::Model;

/// Prefixes, each with a label such as a country code. Label `xx` goes to `xx.dcdn.example`.
#[derive(Clone, Debug, Default)]
pub struct Table {
    pub routes: Vec<(IpNet, String)>,
}

impl Table {
    /// The label of all that no prefix covers.
    pub const DEFAULT_LABEL: &str = "default";
    /// Its target, to be a host's `dns-default`.
    pub const DEFAULT_TARGET: &str = "default.dcdn.example";

    /// Disjoint prefixes that are sized and clustered like the registries' delegations, 72% of
    /// them IPv4, with up to 237 labels. None is in a special-purpose block.
    pub fn synthetic(seed: u64, prefixes: usize) -> Self {
        Self {
            routes: synthetic::routes(&mut Rng::with_seed(seed), prefixes),
        }
    }

    /// Reads an RFC 8805 geofeed, gzipped or not. The label is the country, in lower case.
    pub fn read_geofeed(path: &Path) -> Result<Self> {
        let place = path.display();
        let bytes = fs::read(path).with_context(|| format!("cannot read {place}"))?;
        let mut text = String::new();
        if bytes.starts_with(&[0x1f, 0x8b]) {
            MultiGzDecoder::new(&bytes[..]).read_to_string(&mut text)?;
        } else {
            text = String::from_utf8(bytes)?;
        }
        let mut routes = Vec::new();
        for (line, number) in text.lines().zip(1..) {
            let mut fields = line
                .split('#')
                .next()
                .unwrap_or("")
                .split(',')
                .map(str::trim);
            let (Some(prefix), Some(country)) = (fields.next(), fields.next()) else {
                continue;
            };
            let prefix = prefix
                .parse()
                .or_else(|_| prefix.parse::<IpAddr>().map(IpNet::from));
            let prefix = prefix.with_context(|| format!("{place}:{number}: not a prefix"))?;
            if !country.is_empty() {
                routes.push((prefix.trunc(), country.to_ascii_lowercase()));
            }
        }
        Ok(Self { routes })
    }

    /// Adds up to `count` prefixes inside others, with the labels of yet others.
    pub fn with_nested(mut self, seed: u64, count: usize) -> Self {
        let mut rng = Rng::with_seed(seed);
        for _ in 0..count {
            let outer = self.routes[rng.usize(..self.routes.len())].0;
            let label = self.routes[rng.usize(..self.routes.len())].1.clone();
            let length = (outer.prefix_len() + rng.u8(1..=8)).min(outer.max_prefix_len());
            let inner = IpNet::new_assert(address_in(outer, &mut rng), length).trunc();
            self.routes.push((inner, label));
        }
        self.routes.sort_by_key(|route| route.0);
        self.routes.dedup_by_key(|route| route.0);
        self
    }

    pub fn target(label: &str) -> String {
        format!("{label}.dcdn.example")
    }

    pub fn by_label(&self) -> BTreeMap<&str, Vec<IpNet>> {
        let mut groups = BTreeMap::<_, Vec<_>>::new();
        for (prefix, label) in &self.routes {
            groups.entry(label.as_str()).or_default().push(*prefix);
        }
        groups
    }

    /// One FCI.RedirectTarget for each label, for all hosts.
    pub fn capabilities(&self) -> Vec<fci::Capability> {
        let groups = self.by_label().into_iter();
        groups
            .map(|(label, prefixes)| fci::redirect(&Self::target(label)).cidrs(prefixes))
            .collect()
    }

    pub fn advertisement(&self) -> String {
        fci::advertisement(self.capabilities())
    }

    pub fn geofeed(&self) -> String {
        let line =
            |(prefix, label): &(IpNet, String)| format!("{prefix},{},,,\n", label.to_uppercase());
        self.routes.iter().map(line).collect()
    }

    pub fn model(&self) -> Model {
        let routes = self
            .routes
            .iter()
            .map(|(prefix, label)| (*prefix, Self::target(label)));
        Model::new(routes, Self::DEFAULT_TARGET)
    }

    /// Addresses at the edges of random prefixes: the first, the last, and those just outside.
    /// Private ones are left out.
    pub fn edges(&self, seed: u64, count: usize) -> Vec<IpAddr> {
        let mut rng = Rng::with_seed(seed);
        let edge = || {
            let prefix = self.routes[rng.usize(..self.routes.len())].0;
            let (first, last) = (bits(prefix.network()), bits(prefix.broadcast()));
            let edges = [first.wrapping_sub(1), first, last, last.wrapping_add(1)];
            from_bits(prefix.addr(), edges[rng.usize(..4)])
        };
        std::iter::repeat_with(edge)
            .filter(|&address| !is_private(address))
            .take(count)
            .collect()
    }
}

/// A random address of a prefix.
pub fn address_in(prefix: IpNet, rng: &mut Rng) -> IpAddr {
    from_bits(
        prefix.addr(),
        bits(prefix.network()) | rng.u128(..) & bits(prefix.hostmask()),
    )
}

/// Whether a client subnet here is steered by the query's source instead.
pub fn is_private(address: IpAddr) -> bool {
    static BLOCKS: LazyLock<Vec<IpNet>> = LazyLock::new(|| {
        let blocks = "0.0.0.0/8 10.0.0.0/8 100.64.0.0/10 127.0.0.0/8 169.254.0.0/16 172.16.0.0/12 \
                      192.168.0.0/16 ::/127 fc00::/7 fe80::/10";
        blocks
            .split(' ')
            .map(|block| block.parse().expect("a prefix"))
            .collect()
    });
    BLOCKS.iter().any(|block| block.contains(&address))
}

fn bits(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => address.to_bits().into(),
        IpAddr::V6(address) => address.to_bits(),
    }
}

fn from_bits(family_of: IpAddr, bits: u128) -> IpAddr {
    match family_of {
        IpAddr::V4(_) => Ipv4Addr::from_bits(bits as u32).into(),
        IpAddr::V6(_) => Ipv6Addr::from_bits(bits).into(),
    }
}
