//! Cuts the address space into atoms: the sets of addresses that lie in the same coverages.

use anyhow::ensure;

use super::{
    coverage::{CoverageId, Coverages, EVERYONE, PREFIX, Rank, UNCOVERED},
    intern::Interner,
};
use crate::base::{prefix::Prefix, range_map::RangeMap};

/// An ECS subnet in one of these says nothing of where the client is (RFC 7871 §10, §11.3).
pub const SPECIAL_BLOCKS: [Prefix; 10] = [
    Prefix::ipv4([0, 0, 0, 0], 8),
    Prefix::ipv4([10, 0, 0, 0], 8),
    Prefix::ipv4([100, 64, 0, 0], 10),
    Prefix::ipv4([127, 0, 0, 0], 8),
    Prefix::ipv4([169, 254, 0, 0], 16),
    Prefix::ipv4([172, 16, 0, 0], 12),
    Prefix::ipv4([192, 168, 0, 0], 16),
    Prefix::new(0, 127),
    Prefix::new(0xfc00 << 112, 7),
    Prefix::new(0xfe80 << 112, 10),
];

/// Bounds the work on advertisements in which thousands of footprints overlap.
const MAX_OVERLAPS: usize = 200_000_000;

#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Atom {
    /// By coverage, from [`EVERYONE`].
    pub members: Vec<Member>,
    pub in_special_block: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Member {
    pub coverage: CoverageId,
    /// Orders the members as their ranks do. The ranks themselves would make many more atoms.
    pub order: u8,
    /// It covers the atom by a prefix inside the special-purpose block.
    pub inside_block: bool,
}

impl Atom {
    /// The atom of one address.
    pub fn at(address: u128, ids: &[CoverageId], coverages: &Coverages) -> Self {
        let ranks = ids.iter().map(|&id| (id, coverages.get(id).get(address).1));
        let ranks: Vec<_> = ranks.filter(|&(_, rank)| rank != UNCOVERED).collect();
        let mut atom = Self::default();
        atom.set(
            &ranks,
            SPECIAL_BLOCKS
                .iter()
                .find(|block| block.contains(address))
                .map(|block| block.length()),
        );
        atom
    }

    pub fn member(&self, coverage: CoverageId) -> Option<&Member> {
        self.members
            .binary_search_by_key(&coverage, |member| member.coverage)
            .ok()
            .map(|at| &self.members[at])
    }

    fn set(&mut self, ranks: &[(CoverageId, Rank)], block_length: Option<u8>) {
        let mut present = [0u64; 4];
        for &(_, rank) in ranks {
            present[usize::from(rank / 64)] |= 1 << (rank % 64);
        }
        let order = |rank: Rank| {
            let (word, bit) = (usize::from(rank / 64), rank % 64);
            let in_lower_words: u32 = present[..word].iter().map(|bits| bits.count_ones()).sum();
            (in_lower_words + (present[word] << (63 - bit)).count_ones()) as u8
        };
        self.in_special_block = block_length.is_some();
        self.members.clear();
        self.members.push(Member {
            coverage: EVERYONE,
            order: 0,
            inside_block: false,
        });
        self.members
            .extend(ranks.iter().map(|&(coverage, rank)| Member {
                coverage,
                order: order(rank),
                inside_block: block_length.is_some_and(|length| rank >= PREFIX + length),
            }));
    }
}

/// Sweeps the space once; `ids` are sorted. Gives each address's position among the atoms, and the atoms.
pub fn overlay(
    ids: &[CoverageId],
    coverages: &Coverages,
) -> anyhow::Result<(RangeMap<u32>, Vec<Atom>)> {
    const BLOCKS: CoverageId = CoverageId::MAX;
    let blocks = RangeMap::from_prefixes(SPECIAL_BLOCKS.map(|block| (block, block.length())), 0);
    let layers = || {
        ids.iter()
            .map(|&id| (id, coverages.get(id)))
            .chain([(BLOCKS, &blocks)])
    };
    let mut changes = Vec::with_capacity(layers().map(|(_, map)| map.starts().len()).sum());
    for (id, map) in layers() {
        changes.extend(
            map.starts()
                .iter()
                .zip(map.values())
                .map(|(&start, &rank)| Change { start, id, rank }),
        );
    }
    // A stable sort, as it makes use of the runs that are sorted already.
    changes.sort_by_key(|change| change.start);

    let (mut map, mut atoms) = (RangeMap::uniform(0), Interner::<Atom>::default());
    let (mut ranks, mut block_length, mut atom) = (Vec::new(), None, Atom::default());
    let mut overlaps = 0;
    // Most addresses lie in one coverage or none, and their atoms are found without hashing.
    let mut simple = vec![None; ids.last().map_or(0, |&last| last as usize) + 1];
    for together in changes.chunk_by(|a, b| { a.start } == { b.start }) {
        for &Change { id, rank, .. } in together {
            match (ranks.binary_search_by_key(&id, |&(id, _)| id), rank) {
                _ if id == BLOCKS => block_length = (rank != 0).then_some(rank),
                (Ok(at), UNCOVERED) => drop(ranks.remove(at)),
                (Ok(at), _) => ranks[at].1 = rank,
                (Err(_), UNCOVERED) => {}
                (Err(at), _) => ranks.insert(at, (id, rank)),
            }
        }
        overlaps += ranks.len();
        ensure!(
            overlaps <= MAX_OVERLAPS,
            "too many distinct footprints overlap each other; merge capabilities that have the same target"
        );
        let mut intern = || {
            atom.set(&ranks, block_length);
            atoms.id_of(&atom)
        };
        let id = match (&ranks[..], block_length) {
            ([], None) => *simple[EVERYONE as usize].get_or_insert_with(intern),
            (&[(only, _)], None) => *simple[only as usize].get_or_insert_with(intern),
            _ => intern(),
        };
        map.set_from(together[0].start, id);
    }
    Ok((map, atoms.into_values()))
}

/// Packed, as there are millions to sort.
#[repr(Rust, packed(8))]
#[derive(Clone, Copy)]
struct Change {
    start: u128,
    id: CoverageId,
    rank: Rank,
}
