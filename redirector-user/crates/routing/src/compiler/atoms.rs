//! Atoms: the sets of addresses that lie in the same coverages.

use foldhash::HashMap;
use redirector_cdni::base::prefix::Prefix;

use super::coverage::{CoverageId, Coverages, EVERYONE, PREFIX, Rank, UNCOVERED};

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

    /// The same atom, with its coverages' new ids.
    pub fn renamed(&self, ids: &HashMap<CoverageId, CoverageId>) -> Self {
        let mut atom = self.clone();
        for Member { coverage, .. } in &mut atom.members {
            *coverage = ids.get(coverage).copied().unwrap_or(*coverage);
        }
        atom.members.sort_unstable_by_key(|member| member.coverage);
        atom
    }

    /// `ranks` are sorted by coverage.
    pub fn set(&mut self, ranks: &[(CoverageId, Rank)], block_length: Option<u8>) {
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
