//! What every contender serves: a table, the hosts that are steered by it, and a static zone.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::Path;
use std::sync::OnceLock;

use anyhow::{Result, ensure};
use fastrand::Rng;
use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use redirector_lab::{Model, Table, is_private};

use crate::names::name_of;
use crate::policy::{Expected, Policy};
use crate::zone::Zone;

pub const ZONE: &str = "ucdn.example";
pub const HOST: &str = "video.ucdn.example";

/// Where queries come from: blocks for benchmarks and documentation, which the client owns.
pub const RESOLVERS_V4: Ipv4Net = Ipv4Net::new_assert(Ipv4Addr::new(198, 18, 0, 0), 15);
pub const RESOLVERS_V6: Ipv6Net =
    Ipv6Net::new_assert(Ipv6Addr::new(0x2001, 0xdb8, 0x100, 0, 0, 0, 0, 0), 40);
pub const RESOLVERS: [IpNet; 2] = [IpNet::V4(RESOLVERS_V4), IpNet::V6(RESOLVERS_V6)];

const SEED: u64 = 1;
const HOSTS: usize = 1000;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Size {
    /// 1,000 prefixes
    Small,
    /// 243,000 prefixes, or the geofeed of --table
    World,
    /// 2,430,000 prefixes, whose IPv4 ones are longer than real ones so that they fit
    Tenfold,
}

pub struct Workload {
    pub name: String,
    pub table: Table,
    pub model: Model,
    /// [`HOST`], then those with long names.
    pub hosts: Vec<String>,
    pub policy: Policy,
    pub zone: Zone,
    /// Whether both zones are signed, with algorithm 13. Outside a mix, every query then has DO.
    pub is_signed: bool,
    /// Whether a start is timed to the zone's last record, and not to a steered answer.
    pub is_timed_by_zone: bool,
    advertisement: OnceLock<String>,
    signed: OnceLock<Box<Self>>,
    is_quick: bool,
}

impl Workload {
    pub fn new(size: Size, geofeed: Option<&Path>, quick: bool) -> Result<Self> {
        let world = if quick { 2430 } else { 243_000 };
        let mut table = match (size, geofeed) {
            (Size::World, Some(geofeed)) => Table::read_geofeed(geofeed)?,
            (Size::Small, _) => Table::synthetic(SEED, 1000),
            (Size::World, None) => Table::synthetic(SEED, world),
            (Size::Tenfold, _) => Table::synthetic(SEED, 10 * world),
        };
        let is_resolvers = |prefix| RESOLVERS.iter().any(|block| block.contains(&prefix));
        table
            .routes
            .retain(|route| !is_private(route.0.addr()) && !is_resolvers(route.0));
        ensure!(
            !table.routes.is_empty(),
            "the table has no public prefix with a country"
        );

        // 64 more in each family, so that queries without a subnet are steered too.
        let mut rng = Rng::with_seed(SEED);
        for block in RESOLVERS {
            for prefix in block.subnets(block.prefix_len() + 6)? {
                let label = table.routes[rng.usize(..table.routes.len())].1.clone();
                table.routes.push((prefix, label));
            }
        }

        let mut hosts = vec![HOST.to_owned()];
        hosts.extend((1..HOSTS).map(|number| long_name(number, &mut rng)));
        let (name, model) = (name_of(size), table.model());
        Ok(Self {
            name,
            table,
            model,
            hosts,
            policy: Policy::Plain,
            zone: Zone { records: 1000 },
            is_signed: false,
            is_timed_by_zone: false,
            advertisement: OnceLock::new(),
            signed: OnceLock::new(),
            is_quick: quick,
        })
    }

    /// The same with both zones signed. A quick pass signs only a few of the hosts.
    pub fn signed(&self) -> &Self {
        if self.is_signed {
            return self;
        }
        let hosts = if self.is_quick { 10 } else { usize::MAX };
        self.signed.get_or_init(|| {
            Box::new(Self {
                name: format!("{}, signed", self.name),
                table: self.table.clone(),
                model: self.table.model(),
                hosts: self.hosts.iter().take(hosts).cloned().collect(),
                policy: self.policy.clone(),
                is_signed: true,
                advertisement: OnceLock::new(),
                signed: OnceLock::new(),
                ..*self
            })
        })
    }

    pub fn expected(&self, host: &str, client: IpAddr) -> Expected {
        self.policy.expected(&self.model, host, client)
    }

    /// A client of [`HOST`] that has just one target, and that target.
    pub fn first_client(&self) -> (IpAddr, String) {
        let client = match self.policy {
            // In no table.
            Policy::Shared { .. } => Ipv4Addr::new(192, 0, 2, 1).into(),
            _ => self.table.routes[0].0.addr(),
        };
        (client, self.expected(HOST, client).targets.remove(0))
    }

    /// The key that a `[[zone]]` of ours needs.
    pub fn zone_keys(&self) -> &'static str {
        match self.is_signed {
            true => "dnssec.keys = \"keys\"\n",
            false => "",
        }
    }

    pub fn advertisement(&self) -> &str {
        self.advertisement
            .get_or_init(|| self.table.advertisement())
    }
}

/// A name of 30 to 65 characters, like `img-k3x9q2m1-417.eu-west.ucdn.example`.
fn long_name(number: usize, rng: &mut Rng) -> String {
    let service = ["img", "live", "vod", "static", "download", "api"][rng.usize(..6)];
    let region = ["eu-west", "us-east", "ap-south", "prod.global"][rng.usize(..4)];
    let customer: String = (0..rng.usize(4..=26)).map(|_| rng.digit(36)).collect();
    format!("{service}-{customer}-{number}.{region}.{ZONE}")
}
