//! The immutable routing table that every protocol reads.

mod aliases;
mod choice;
pub mod location;
mod policy;
pub mod records;
mod search_tree;
pub mod signed;

use std::sync::{Arc, OnceLock};

use redirector_cdni::base::{
    endpoint::Scheme,
    name::{Name, Pattern, PatternMap},
    prefix::Prefix,
    range_map::RangeMap,
};
use redirector_common::{image::access, sticky};

use self::search_tree::SearchTree;
pub use self::{
    aliases::{Alias, Aliases},
    choice::{Choice, Lineup, Offer, Share, Target},
    policy::{Policy, SHARES, Split},
    search_tree::Partition,
};
use crate::{config, dnssec::Signed};

#[derive(Debug)]
pub struct Table {
    /// Positions in `hosts`.
    pub names: PatternMap<usize>,
    pub hosts: Vec<Host>,
    pub routes: Vec<Route>,
    pub rows: Vec<Row>,
    pub partitions: Vec<Arc<Partition>>,
    pub patches: Vec<Patch>,
    pub lineups: Vec<Lineup>,
    pub policies: Vec<Policy>,
    pub splits: Vec<Split>,
    pub aliases: Aliases,
    pub signed: Signed,
    /// Source address to its class in [`access`], if there is a deny list or an exempt list.
    pub access: Option<Arc<Partition>>,
    pub warnings: Vec<String>,
    /// Counted when first asked for, which keeps it out of the time to go live.
    pub prefix_count: OnceLock<usize>,
    /// By partition, each made when first asked for too.
    pub search_trees: Vec<OnceLock<SearchTree>>,
}

/// A configured host, or a name under a wildcard host that is steered otherwise: one that an
/// advertisement singles out, that the zone keeps from DNS steering, or that signing implies.
#[derive(Clone, Debug)]
pub struct Host {
    pub pattern: Pattern,
    pub config: Arc<config::host::Host>,
    /// Positions in `routes`, by [`Service`].
    pub routes: [Option<usize>; 3],
    /// The route for DNS requests over the Redirection Interface. A uCDN's host has one, although
    /// our name server does not answer for it.
    pub ri_dns_route: Option<usize>,
    /// If its DNS targets differ in type, the name below which its addresses have [`Aliases`].
    pub alias_parent: Option<Name>,
}

/// How a client asks. The scheme matters because a dCDN may deliver only one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Service {
    Dns,
    Http,
    Https,
}

/// Address to choice, shared by the hosts that are steered alike.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Route {
    /// Positions in `rows`, `patches` and `policies`.
    pub row: usize,
    pub patch: Option<usize>,
    pub policy: usize,
}

/// The cells that a few hosts have in place of their row's.
pub type Patch = RangeMap<Option<Cell>>;

/// Region to cell.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Row {
    /// A position in `partitions`; `None` if there is one cell, for everyone.
    pub partition: Option<usize>,
    pub cells: Vec<Cell>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Cell {
    /// A position in `lineups`.
    pub lineup: u32,
    /// An ECS subnet here is private or unroutable, and says nothing of the client.
    pub by_source: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Client {
    /// The packet's or connection's source.
    pub source: u128,
    /// The ECS address, unless its source length is 0.
    pub subnet: Option<u128>,
}

#[derive(Clone, Copy, Debug)]
pub struct Decision<'a> {
    pub choice: Choice<'a>,
    /// The widest prefix with this choice around the address that was steered by.
    pub around_client: Prefix,
    /// The ECS scope as a length in the 128-bit space; 0 without a subnet.
    pub scope: u8,
    /// Whether the source was steered by, not the subnet.
    pub by_source: bool,
}

impl Table {
    /// The most specific host for a name in lower-case wire form, if it is steered for the service.
    pub fn host(&self, name: &[u8], service: Service) -> Option<(&Host, &Route)> {
        let host = &self.hosts[*self.names.find(name)?];
        Some((host, &self.routes[host.routes[service as usize]?]))
    }

    /// Whether DNS answers for a name come from here, not from the zones.
    pub fn is_steered(&self, name: &[u8]) -> bool {
        self.aliases.address_of(name).is_some() || self.host(name, Service::Dns).is_some()
    }

    pub fn decide(&self, route: &Route, client: Client) -> Decision<'_> {
        let policy = &self.policies[route.policy];
        let subnet = client.subnet.filter(|_| policy.ecs);
        let at_subnet = subnet.map(|subnet| (subnet, self.locate(route, subnet)));
        let by_subnet = at_subnet.filter(|(_, (_, cell))| !cell.by_source);
        let (address, (mut around_client, cell)) =
            by_subnet.unwrap_or_else(|| (client.source, self.locate(route, client.source)));
        let mut choice = self.choice(route, cell);
        if policy.sticky && choice.split.is_drawn() {
            choice.key = Some(sticky::key(address.into()));
            let length = around_client.length().max(sticky::scope(address.into()));
            around_client = Prefix::new(address, length);
        }
        let scope = match by_subnet {
            Some(_) => around_client.length(),
            None => at_subnet.map_or(0, |(_, (prefix, _))| prefix.length()),
        };
        Decision {
            choice,
            around_client,
            scope,
            by_source: by_subnet.is_none(),
        }
    }

    /// The choice of one of a route's cells, for no client in particular.
    pub fn choice(&self, route: &Route, cell: Cell) -> Choice<'_> {
        let Lineup { offers, shape } = &self.lineups[cell.lineup as usize];
        let split = self.policies[route.policy].splits[*shape as usize];
        Choice {
            offers,
            split: &self.splits[split.expect("each of a route's shapes has a split") as usize],
            key: None,
        }
    }

    /// The offers in a route's row and patch, with repeats.
    pub fn offers(&self, route: &Route) -> impl Iterator<Item = &Arc<Offer>> + use<'_> {
        let own = (route.patch.into_iter()).flat_map(|at| self.patches[at].values());
        let cells = self.rows[route.row].cells.iter().chain(own.flatten());
        cells.flat_map(|cell| &self.lineups[cell.lineup as usize].offers)
    }

    fn locate(&self, route: &Route, address: u128) -> (Prefix, Cell) {
        let Some(at) = route.patch else {
            return self.locate_in_row(&self.rows[route.row], address);
        };
        let (range, own) = self.patches[at].get(address);
        let around = range.widest_around(address);
        if let Some(cell) = own {
            return (around, cell);
        }
        let (shared, cell) = self.locate_in_row(&self.rows[route.row], address);
        let length = shared.length().max(around.length());
        (Prefix::new(address, length), cell)
    }

    fn locate_in_row(&self, row: &Row, address: u128) -> (Prefix, Cell) {
        let Some(at) = row.partition else {
            return (Prefix::ALL, row.cells[0]);
        };
        let partition = &self.partitions[at];
        let tree = self.search_trees[at].get_or_init(|| SearchTree::new(partition));
        let (range, region) = partition.at(tree.position(partition, address));
        (range.widest_around(address), row.cells[region as usize])
    }

    /// How many prefixes the partitions and the patches flatten to.
    pub fn prefix_count(&self) -> usize {
        *self.prefix_count.get_or_init(|| {
            let shared = self.partitions.iter().map(|it| it.prefixes().count());
            let own = self.patches.iter().flat_map(Patch::ranges);
            let own = own.filter_map(|(range, cell)| cell.map(|_| range.prefixes().count()));
            shared.chain(own).sum()
        })
    }

    /// A source's class in [`access`].
    pub fn access(&self, source: u128) -> u32 {
        self.access
            .as_ref()
            .map_or(access::ORDINARY, |classes| classes.get(source).1)
    }
}

impl Service {
    pub const ALL: [Self; 3] = [Self::Dns, Self::Http, Self::Https];

    pub fn scheme(self) -> Option<Scheme> {
        match self {
            Self::Dns => None,
            Self::Http => Some(Scheme::Http),
            Self::Https => Some(Scheme::Https),
        }
    }
}

impl From<Scheme> for Service {
    fn from(scheme: Scheme) -> Self {
        match scheme {
            Scheme::Http => Self::Http,
            Scheme::Https => Self::Https,
        }
    }
}
