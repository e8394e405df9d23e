//! Finds an address's range with few cache misses, for all that answers from userspace.

use redirector_cdni::base::range_map::RangeMap;

/// Address to region. Its ranges' widest prefixes are the ECS scopes.
pub type Partition = RangeMap<u32>;

/// Starts that are compared at once. Their cache lines are fetched together.
const BLOCK: usize = 16;

/// The inner levels of a search tree whose leaves are a partition's starts. A bisection of a large
/// partition misses the cache at each of its last eight steps or so, and this at two.
#[derive(Debug)]
pub struct SearchTree {
    /// From the leaves up. Each holds the first start of each block of the one below.
    levels: Vec<Vec<u128>>,
}

impl SearchTree {
    pub fn new(partition: &Partition) -> Self {
        let above = |level: &[u128]| {
            (level.len() > BLOCK).then(|| level.iter().step_by(BLOCK).copied().collect::<Vec<_>>())
        };
        let levels = std::iter::successors(above(partition.starts()), |level| above(level));
        Self {
            levels: levels.collect(),
        }
    }

    /// Like [`Partition::position`], in the partition that this was made for.
    pub fn position(&self, partition: &Partition, address: u128) -> usize {
        let search = |block: usize, level: &[u128]| {
            let others = level[block * BLOCK..].iter().take(BLOCK).skip(1);
            block * BLOCK + others.filter(|&&start| start <= address).count()
        };
        let leaf = (self.levels.iter().rev()).fold(0, |block, level| search(block, level));
        // The caller reads the region next. Touched now, it misses the cache beside the starts.
        let regions = &partition.values()[leaf * BLOCK..];
        std::hint::black_box((regions[0], regions[regions.len().min(BLOCK) - 1]));
        search(leaf, partition.starts())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_address_is_found_in_partitions_of_every_length() {
        let mut partition = Partition::uniform(0);
        for last in 0..300 {
            partition.set_from(2 * last, last as u32);
            let tree = SearchTree::new(&partition);
            for address in 0..2 * last + 4 {
                let expected = last.min(address / 2) as usize;
                assert_eq!(tree.position(&partition, address), expected);
            }
        }
    }
}
