//! The addresses of which something is true for any host, where hosts share a map but for their patches.

use redirector_cdni::base::{prefix::Range, range_map::RangeMap};

#[derive(Clone)]
pub struct Tally {
    /// By the map's value, the hosts for which it is true there, but for their patches.
    pub votes: Vec<usize>,
    /// Where a patch takes its host's vote for a value back.
    pub withdrawn: Vec<(u32, Range)>,
    /// Where a patch makes it true.
    pub added: Vec<Range>,
}

impl Tally {
    pub fn new(values: usize) -> Self {
        Self {
            votes: vec![0; values],
            withdrawn: Vec::new(),
            added: Vec::new(),
        }
    }

    /// The ranges may overlap.
    pub fn ranges(&self, map: &RangeMap<u32>) -> Vec<Range> {
        let mut ranges = self.added.clone();
        if self.votes.iter().any(|&votes| votes > 0) {
            let holes = RangeMap::from_ranges(self.holes(), true, false);
            let voted = map.combine(&holes, |at, is_hole| {
                self.votes[at as usize] > 0 && !is_hole
            });
            ranges.extend(voted.ranges().filter_map(|(range, is)| is.then_some(range)));
        }
        ranges
    }

    /// Where every vote is taken back.
    pub fn holes(&self) -> Vec<Range> {
        let mut counts = vec![0; self.votes.len()];
        (self.withdrawn.iter()).for_each(|&(value, _)| counts[value as usize] += 1);
        let enough = (self.withdrawn.iter())
            .filter(|&&(value, _)| counts[value as usize] >= self.votes[value as usize]);
        let mut ends: Vec<_> = enough
            .flat_map(|&(value, range)| [(range.first, false, value), (range.last, true, value)])
            .collect();
        ends.sort_unstable();
        let (mut holes, mut first, mut open) = (Vec::new(), 0, 0);
        for (address, is_last, value) in ends {
            if !is_last {
                (first, open) = (address, open + 1);
                continue;
            }
            if open == self.votes[value as usize] {
                let last = address;
                holes.push(Range { first, last });
            }
            open -= 1;
        }
        holes
    }
}
