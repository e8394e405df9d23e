//! Which clients of which hosts two tables send to different places.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
    fmt,
};

use indexmap::IndexSet;
use redirector_cdni::base::{
    name::Pattern,
    prefix::{Prefix, Range},
    range_map::RangeMap,
};
use serde::{Deserialize, Serialize};

use super::addresses::Addresses;
use crate::table::{Choice, SHARES, Service, Share, Table, Target};

/// What is listed. The totals count everything.
const MAX_MOVES: usize = 1000;
const MAX_HOSTS: usize = 100;
const MAX_PREFIXES: usize = 1000;
/// Of those, what a terminal gets.
const SHOWN_MOVES: usize = 50;
const SHOWN_ITEMS: usize = 10;

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Difference {
    /// Those that move for any host.
    pub addresses: Addresses,
    pub prefix_count: usize,
    pub host_count: usize,
    pub move_count: usize,
    /// The largest first.
    pub moves: Vec<Move>,
}

/// The clients of some hosts that go from one choice to another.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Move {
    /// `dns`, `http` and `https`.
    pub protocols: Vec<String>,
    pub from: Vec<Destination>,
    pub to: Vec<Destination>,
    pub addresses: Addresses,
    pub host_count: usize,
    pub hosts: Vec<Pattern>,
    pub prefix_count: usize,
    pub prefixes: Vec<Prefix>,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Destination {
    /// Absent for the host's default.
    pub dcdn: Option<String>,
    /// Absent for the default, and if the dCDN is asked for each request.
    pub target: Option<String>,
    pub percent: f64,
}

/// A choice in terms that both tables share.
type Shares<'t> = Vec<(&'t str, &'t Target, u32)>;

/// The addresses that lie in one old region and one new.
#[derive(Default)]
struct Piece {
    regions: (u32, u32),
    ranges: Vec<Range>,
    size: Addresses,
    moves: bool,
}

/// The hosts that have one old route and one new.
#[derive(Default)]
struct Users<'t> {
    hosts: BTreeSet<&'t Pattern>,
    services: BTreeSet<usize>,
}

pub fn diff(old: &Table, new: &Table) -> Difference {
    let mut choices = IndexSet::new();
    let [old_choices, new_choices] = [old, new].map(|table| {
        let ids = table
            .choices
            .iter()
            .map(|it| choices.insert_full(shares(it)).0);
        ids.collect::<Vec<_>>()
    });
    let users = users(old, new);
    let (mut pieces, mut found, mut hosts) = (BTreeMap::new(), Vec::new(), BTreeSet::new());
    for (&(before, after), users) in &users {
        let (before, after) = (&old.routes[before], &new.routes[after]);
        let key = (before.partition, after.partition);
        let cut = || cut([(old, key.0), (new, key.1)]);
        let mut moves: BTreeMap<_, (Addresses, Vec<usize>)> = BTreeMap::new();
        for (at, piece) in pieces.entry(key).or_insert_with(cut).iter_mut().enumerate() {
            let from = old_choices[before.cells[piece.regions.0 as usize].choice as usize];
            let to = new_choices[after.cells[piece.regions.1 as usize].choice as usize];
            if from != to {
                piece.moves = true;
                let (size, members) = moves.entry((from, to)).or_default();
                *size += piece.size;
                members.push(at);
            }
        }
        if !moves.is_empty() {
            hosts.extend(users.hosts.iter().copied());
        }
        found.extend(moves.into_iter().map(|it| (it, key, users)));
    }

    found.sort_by_key(|&((_, (size, _)), ..)| Reverse((size.ipv4, size.ipv6)));
    let listed = found.iter().take(MAX_MOVES);
    let moves = listed.map(|(((from, to), (addresses, members)), key, users)| {
        let united = unite(members.iter().map(|&at| &pieces[key][at]));
        let protocols = users.services.iter();
        Move {
            protocols: (protocols.map(|&at| ["dns", "http", "https"][at].into())).collect(),
            from: describe(&choices[*from]),
            to: describe(&choices[*to]),
            addresses: *addresses,
            host_count: users.hosts.len(),
            hosts: (users.hosts.iter().take(MAX_HOSTS).map(|&it| it.clone())).collect(),
            prefix_count: prefixes(&united).count(),
            prefixes: prefixes(&united).take(MAX_PREFIXES).collect(),
        }
    });
    let all = unite(pieces.values().flatten().filter(|piece| piece.moves));
    Difference {
        addresses: Addresses::by_value(&all, 2)[1],
        prefix_count: prefixes(&all).count(),
        host_count: hosts.len(),
        move_count: found.len(),
        moves: moves.collect(),
    }
}

fn shares(choice: &Choice) -> Shares<'_> {
    let shares = choice.shares.iter().filter(|share| share.amount > 0);
    let shares = shares.map(|it| (it.offer.dcdn.name.as_str(), &it.offer.target, it.amount));
    shares.collect()
}

/// A name that only one table singles out has its wildcard's route in the other.
fn users<'t>(old: &'t Table, new: &'t Table) -> BTreeMap<(usize, usize), Users<'t>> {
    let mut users = BTreeMap::<_, Users>::new();
    for host in old.hosts.iter().chain(&new.hosts) {
        for service in Service::ALL.map(|service| service as usize) {
            let route = |table: &Table| {
                table.hosts[*table.names.covering(&host.pattern).next()?].routes[service]
            };
            if let Some(routes) = route(old).zip(route(new)) {
                let users = users.entry(routes).or_default();
                users.hosts.insert(&host.pattern);
                users.services.insert(service);
            }
        }
    }
    users
}

fn cut(partitions: [(&Table, Option<usize>); 2]) -> Vec<Piece> {
    let whole = RangeMap::uniform(0);
    let [old, new] = partitions.map(|(table, at)| at.map_or(&whole, |at| &*table.partitions[at]));
    let mut pairs = IndexSet::with_hasher(foldhash::fast::RandomState::default());
    let map = old.combine(new, |old, new| pairs.insert_full((old, new)).0 as u32);
    let sizes = Addresses::by_value(&map, pairs.len());
    let piece = |(&regions, size)| Piece {
        regions,
        size,
        ..Piece::default()
    };
    let mut pieces: Vec<_> = pairs.iter().zip(sizes).map(piece).collect();
    for (range, at) in map.ranges() {
        pieces[at as usize].ranges.push(range);
    }
    pieces
}

/// 1 in the pieces, and 0 elsewhere.
fn unite<'p>(pieces: impl Iterator<Item = &'p Piece>) -> RangeMap<u32> {
    RangeMap::from_ranges(pieces.flat_map(|piece| &piece.ranges).copied(), 1, 0)
}

fn prefixes(united: &RangeMap<u32>) -> impl Iterator<Item = Prefix> {
    let inside = united.ranges().filter(|&(_, value)| value == 1);
    inside.flat_map(|(range, _)| range.prefixes())
}

fn describe(shares: &Shares) -> Vec<Destination> {
    let left = SHARES - shares.iter().map(|&(.., amount)| amount).sum::<u32>();
    let offers = shares.iter().map(|&(dcdn, target, amount)| Destination {
        dcdn: Some(dcdn.to_owned()),
        target: target.describe(None, "HOST"),
        percent: Share::percent(amount),
    });
    let default = (left > 0).then(|| Destination {
        dcdn: None,
        target: None,
        percent: Share::percent(left),
    });
    offers.chain(default).collect()
}

impl fmt::Display for Difference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.move_count == 0 {
            return writeln!(f, "No client would move.");
        }
        let (prefixes, hosts) = (self.prefix_count, self.host_count);
        writeln!(f, "Would move: {}", self.addresses)?;
        writeln!(f, "Prefixes: {prefixes}; hosts: {hosts}")?;
        for it in self.moves.iter().take(SHOWN_MOVES) {
            let [from, to] = [&it.from, &it.to].map(|shares| listed(shares, shares.len()));
            let protocols = it.protocols.join(", ").to_uppercase();
            writeln!(f, "\n{protocols}: {from} -> {to}")?;
            writeln!(f, "  {}", it.addresses)?;
            writeln!(f, "  hosts: {}", listed(&it.hosts, it.host_count))?;
            writeln!(f, "  prefixes: {}", listed(&it.prefixes, it.prefix_count))?;
        }
        match self.move_count.saturating_sub(SHOWN_MOVES) {
            0 => Ok(()),
            more => writeln!(f, "\nand {more} smaller moves; --json lists more"),
        }
    }
}

fn listed(items: &[impl ToString], count: usize) -> String {
    let shown = items.iter().take(SHOWN_ITEMS).map(ToString::to_string);
    let more = (count > SHOWN_ITEMS).then(|| format!("and {} more", count - SHOWN_ITEMS));
    shown.chain(more).collect::<Vec<_>>().join(", ")
}

impl fmt::Display for Destination {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.dcdn, &self.target) {
            (Some(dcdn), Some(target)) => write!(f, "{target} ({dcdn})"),
            (Some(dcdn), None) => write!(f, "asked for each request ({dcdn})"),
            (None, _) => f.write_str("the default"),
        }?;
        if self.percent < 100.0 {
            write!(f, " for {}%", self.percent)?;
        }
        Ok(())
    }
}
