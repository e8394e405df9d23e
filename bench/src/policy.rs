//! A second dCDN beside the world's, which gives hosts a policy of their own.

use std::collections::BTreeMap;
use std::net::IpAddr;

use fastrand::Rng;
use ipnet::IpNet;
use redirector_lab::{Model, Table, address_in, fci};

/// The prefixes of each host in [`Policy::Own`].
const OWN_PREFIXES: usize = 20;

#[derive(Clone)]
pub enum Policy {
    /// There is no second dCDN.
    Plain,
    /// It is everywhere, and shares each client with the world's.
    Shared { sticky: bool },
    /// It wins a few prefixes for each host.
    Own(BTreeMap<String, Table>),
}

/// What a reply may hold.
pub struct Expected {
    pub targets: Vec<String>,
    /// The widest that is safe.
    pub scope: u8,
}

impl Policy {
    pub const DCDN: &str = "second";
    pub const FILE: &str = "second.json";

    /// Gives each host some /24s and /48s inside the world's prefixes, and a target of its own.
    pub fn own(hosts: &[String], world: &Table) -> Self {
        let mut rng = Rng::with_seed(1);
        let mut table = |number| {
            let route = |_| {
                let outer = world.routes[rng.usize(..world.routes.len())].0;
                let address = address_in(outer, &mut rng);
                let prefix = IpNet::new_assert(address, subnet_length(address)).trunc();
                (prefix, format!("own-{number}"))
            };
            let routes = (0..OWN_PREFIXES).map(route).collect();
            Table { routes }
        };
        let tables = hosts.iter().zip(0..);
        Self::Own(
            tables
                .map(|(host, number)| (host.clone(), table(number)))
                .collect(),
        )
    }

    /// Its `[[dcdn]]`.
    pub fn dcdn(&self) -> String {
        let priority = match self {
            Self::Plain => return String::new(),
            Self::Shared { .. } => 10,
            Self::Own(_) => 5,
        };
        let (name, file) = (Self::DCDN, Self::FILE);
        format!("[[dcdn]]\nname = {name:?}\nfci.file = {file:?}\npriority = {priority}\n")
    }

    pub fn host_keys(&self) -> &'static str {
        match self {
            Self::Shared { sticky: true } => "sticky = true\n",
            _ => "",
        }
    }

    pub fn advertisement(&self) -> Option<String> {
        let capabilities = match self {
            Self::Plain => return None,
            Self::Shared { .. } => vec![fci::redirect(&Table::target(Self::DCDN))],
            Self::Own(tables) => (tables.iter())
                .flat_map(|(host, own)| {
                    own.capabilities()
                        .into_iter()
                        .map(move |it| it.hosts([host]))
                })
                .collect(),
        };
        Some(fci::advertisement(capabilities))
    }

    pub fn own_table(&self, host: &str) -> Option<&Table> {
        match self {
            Self::Own(tables) => tables.get(host),
            _ => None,
        }
    }

    pub fn expected(&self, world: &Model, host: &str, client: IpAddr) -> Expected {
        let (target, mut scope) = world.answer(client);
        let mut targets = vec![target.to_owned()];
        if let &Self::Shared { sticky } = self {
            targets.retain(|it| it != Table::DEFAULT_TARGET);
            if sticky && !targets.is_empty() {
                scope = scope.max(subnet_length(client));
            }
            targets.push(Table::target(Self::DCDN));
        }
        if let Some(own) = self.own_table(host).map(Table::model) {
            match own.answer(client) {
                (Table::DEFAULT_TARGET, around) => scope = scope.max(around),
                (target, around) => (targets, scope) = (vec![target.to_owned()], around),
            }
        }
        Expected { targets, scope }
    }
}

fn subnet_length(address: IpAddr) -> u8 {
    if address.is_ipv4() { 24 } else { 48 }
}
