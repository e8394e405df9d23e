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

use super::{addresses::Addresses, tally::Tally};
use crate::table::{Cell, Choice, Patch, Route, SHARES, Service, Share, Table, Target};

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

/// Two partitions laid over each other.
struct Cut {
    /// Each address's position in `pieces`.
    map: RangeMap<u32>,
    pieces: Vec<Piece>,
    moved: Tally,
}

/// The addresses that lie in one old region and one new.
#[derive(Default)]
struct Piece {
    regions: (u32, u32),
    ranges: Vec<Range>,
    size: Addresses,
}

/// The hosts that have one old route and one new.
#[derive(Default)]
struct Users<'t> {
    hosts: BTreeSet<&'t Pattern>,
    services: BTreeSet<usize>,
}

/// Positions among the distinct choices, before and after.
type Change = (usize, usize);

/// The addresses of one move: some pieces, as far as the patches leave them.
#[derive(Default)]
struct Members {
    size: Addresses,
    pieces: Vec<usize>,
    withdrawn: Vec<Range>,
    added: Vec<Range>,
}

/// A range of a piece, in which patches make one change out of another.
struct Exception {
    piece: u32,
    range: Range,
    shared: Option<Change>,
    own: Option<Change>,
}

struct Comparison<'t> {
    tables: [&'t Table; 2],
    choices: IndexSet<Shares<'t>>,
}

pub fn diff(old: &Table, new: &Table) -> Difference {
    let mut comparison = Comparison {
        tables: [old, new],
        choices: IndexSet::new(),
    };
    let key = |routes: [Route; 2]| [0, 1].map(|at| [old, new][at].rows[routes[at].row].partition);
    // Hosts whose patches make no difference move together.
    let (mut cuts, mut groups) = (BTreeMap::new(), BTreeMap::<_, Users>::new());
    for ((before, after), users) in users(old, new) {
        let mut routes = [old.routes[before], new.routes[after]];
        let [before, after] = key(routes);
        let cut =
            (cuts.entry([before, after])).or_insert_with(|| cut([(old, before), (new, after)]));
        if comparison.exceptions(routes, cut).is_empty() {
            routes.iter_mut().for_each(|route| route.patch = None);
        }
        let group = groups.entry(routes).or_default();
        group.hosts.extend(users.hosts);
        group.services.extend(users.services);
    }

    let (mut found, mut hosts, mut move_count) = (Vec::new(), BTreeSet::new(), 0);
    let keep_largest = |found: &mut Vec<((Change, Members), _, _)>| {
        found.sort_by_key(|((_, it), ..)| Reverse((it.size.ipv4, it.size.ipv6)));
        found.truncate(MAX_MOVES);
    };
    for (&routes, users) in &groups {
        let moves = cuts
            .get_mut(&key(routes))
            .map(|cut| comparison.moves(routes, cut));
        let moves = moves.unwrap_or_default();
        if !moves.is_empty() {
            hosts.extend(users.hosts.iter().copied());
        }
        move_count += moves.len();
        found.extend(moves.into_iter().map(|it| (it, key(routes), users)));
        if found.len() > 4 * MAX_MOVES {
            keep_largest(&mut found);
        }
    }
    keep_largest(&mut found);
    let moves = found.iter().map(|(((from, to), members), key, users)| {
        let united = members.unite(&cuts[key]);
        let protocols = users.services.iter();
        Move {
            protocols: (protocols.map(|&at| ["dns", "http", "https"][at].into())).collect(),
            from: describe(&comparison.choices[*from]),
            to: describe(&comparison.choices[*to]),
            addresses: members.size,
            host_count: users.hosts.len(),
            hosts: (users.hosts.iter().take(MAX_HOSTS).map(|&it| it.clone())).collect(),
            prefix_count: prefixes(&united).count(),
            prefixes: prefixes(&united).take(MAX_PREFIXES).collect(),
        }
    });
    let all = cuts.values().flat_map(|cut| cut.moved.ranges(&cut.map));
    let all = RangeMap::from_ranges(all, 1, 0);
    Difference {
        addresses: Addresses::by_value(&all, 2)[1],
        prefix_count: prefixes(&all).count(),
        host_count: hosts.len(),
        move_count,
        moves: moves.collect(),
    }
}

impl<'t> Comparison<'t> {
    /// Also notes in the cut what moves.
    fn moves(&mut self, routes: [Route; 2], cut: &mut Cut) -> BTreeMap<Change, Members> {
        let mut moves = BTreeMap::<_, Members>::new();
        for (at, piece) in cut.pieces.iter().enumerate() {
            if let Some(change) = self.change(routes, self.cells(routes, piece)) {
                cut.moved.votes[at] += 1;
                let members = moves.entry(change).or_default();
                members.size += piece.size;
                members.pieces.push(at);
            }
        }
        for Exception {
            piece,
            range,
            shared,
            own,
        } in self.exceptions(routes, cut)
        {
            if let Some(change) = shared {
                cut.moved.withdrawn.push((piece, range));
                let members = moves.entry(change).or_default();
                members.size -= range.into();
                members.withdrawn.push(range);
            }
            if let Some(change) = own {
                cut.moved.added.push(range);
                let members = moves.entry(change).or_default();
                members.size += range.into();
                members.added.push(range);
            }
        }
        moves.retain(|_, members| members.size != Addresses::default());
        moves
    }

    fn exceptions(&mut self, routes: [Route; 2], cut: &Cut) -> Vec<Exception> {
        let (none, tables) = (Patch::uniform(None), self.tables);
        let [old, new] =
            [0, 1].map(|at| routes[at].patch.map_or(&none, |it| &tables[at].patches[it]));
        let (both, mut exceptions) = (old.combine(new, |old, new| [old, new]), Vec::new());
        for (span, own) in both.ranges().filter(|(_, own)| *own != [None; 2]) {
            for (range, piece) in cut.map.ranges_within(span) {
                let shared = self.cells(routes, &cut.pieces[piece as usize]);
                let own = [0, 1].map(|at| own[at].unwrap_or(shared[at]));
                let [shared, own] = [shared, own].map(|cells| self.change(routes, cells));
                if shared != own {
                    exceptions.push(Exception {
                        piece,
                        range,
                        shared,
                        own,
                    });
                }
            }
        }
        exceptions
    }

    fn cells(&self, routes: [Route; 2], piece: &Piece) -> [Cell; 2] {
        let regions = <[u32; 2]>::from(piece.regions);
        [0, 1].map(|at| self.tables[at].rows[routes[at].row].cells[regions[at] as usize])
    }

    fn change(&mut self, routes: [Route; 2], cells: [Cell; 2]) -> Option<Change> {
        let [from, to] = [0, 1].map(|at| shares(self.tables[at].choice(&routes[at], cells[at])));
        (!from.clone().eq(to.clone())).then(|| {
            [from, to]
                .map(|it| self.choices.insert_full(it.collect()).0)
                .into()
        })
    }
}

impl Members {
    /// 1 in their addresses, and 0 elsewhere.
    fn unite(&self, cut: &Cut) -> RangeMap<u32> {
        let shared = self.pieces.iter().flat_map(|&at| &cut.pieces[at].ranges);
        let united = RangeMap::from_ranges(shared.chain(&self.added).copied(), 1, 0);
        let kept = RangeMap::from_ranges(self.withdrawn.iter().copied(), 0, 1);
        united.combine(&kept, u32::min)
    }
}

fn shares(choice: Choice<'_>) -> impl Iterator<Item = (&str, &Target, u32)> + Clone {
    let shares = choice.shares().filter(|share| share.amount > 0);
    shares.map(|it| (it.offer.dcdn.name.as_str(), &it.offer.target, it.amount))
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

fn cut(partitions: [(&Table, Option<usize>); 2]) -> Cut {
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
    Cut {
        moved: Tally::new(pieces.len()),
        map,
        pieces,
    }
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
