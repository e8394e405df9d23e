//! Footprints as addresses, each with the rank that breaks ties between capabilities.

use redirector_cdni::base::{prefix::Prefix, range_map::RangeMap, shared::Shared};

use super::intern::Interner;

/// How specifically a footprint covers an address. The higher wins.
pub type Rank = u8;
pub const UNCOVERED: Rank = 0;
pub const GLOBAL: Rank = 1;
pub const COUNTRY: Rank = 2;
pub const SUBDIVISION: Rank = 3;
pub const ASN: Rank = 4;
/// A CIDR or PID prefix ranks this plus its length.
pub const PREFIX: Rank = 5;

pub type Coverage = RangeMap<Rank>;
/// A position in [`Coverages`].
pub type CoverageId = u32;
pub const EVERYONE: CoverageId = 0;

/// Bounds the work and memory that a short advertisement can ask for by naming large places.
const MAX_RANGES: usize = 40_000_000;

/// The distinct coverages of all dCDNs.
pub struct Coverages {
    distinct: Interner<Shared<Coverage>>,
    ranges_made: usize,
}

impl Coverages {
    pub fn new() -> Self {
        let mut distinct = Interner::default();
        distinct.id(Coverage::uniform(GLOBAL).into());
        Self {
            distinct,
            ranges_made: 0,
        }
    }

    pub fn get(&self, id: CoverageId) -> &Shared<Coverage> {
        &self.distinct[id as usize]
    }

    pub fn add(&mut self, coverage: Shared<Coverage>) -> CoverageId {
        self.distinct.id(coverage)
    }

    pub fn spent(&self) -> usize {
        self.ranges_made
    }

    pub fn spend(&mut self, ranges: usize) -> anyhow::Result<()> {
        self.ranges_made += ranges;
        anyhow::ensure!(
            self.ranges_made <= MAX_RANGES,
            "the footprints resolve to more than {MAX_RANGES} address ranges; use fewer distinct footprints"
        );
        Ok(())
    }
}

/// Prefixes of either family. An IPv6 prefix such as `::/0` does not take in the IPv4 addresses.
pub fn of_prefixes(prefixes: &[Prefix]) -> Coverage {
    let ranked = prefixes
        .iter()
        .map(|&prefix| (prefix, PREFIX + prefix.length()));
    Coverage::from_prefixes(
        [(Prefix::IPV4, UNCOVERED)].into_iter().chain(ranked),
        UNCOVERED,
    )
}
