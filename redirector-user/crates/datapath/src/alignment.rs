//! Where two partitions cut the address space alike.

use redirector_cdni::base::prefix::Range;
use redirector_routing::table::Partition;

#[derive(Debug, PartialEq)]
pub enum Stretch {
    /// Ranges that both have: their positions in ours, and the first one's in theirs.
    Alike {
        ours: std::ops::Range<usize>,
        theirs: usize,
    },
    /// Whole ranges of each, of which none is in the other.
    Recut(Range),
}

/// Stretches that cover the space, in order.
pub fn align(ours: &Partition, theirs: &Partition) -> Vec<Stretch> {
    let (ours, theirs) = (ours.starts(), theirs.starts());
    let (mut here, mut there, mut stretches) = (0, 0, Vec::new());
    // Both have a range that starts at the same address here.
    while here < ours.len() {
        let pairs = ours[here..].iter().zip(&theirs[there..]);
        let common = pairs.take_while(|(one, other)| one == other).count();
        let both_end = here + common == ours.len() && there + common == theirs.len();
        // The last common start is that of a range which ends differently.
        let alike = common - usize::from(!both_end);
        if alike > 0 {
            stretches.push(Stretch::Alike {
                ours: here..here + alike,
                theirs: there,
            });
        }
        if both_end {
            break;
        }
        let first = ours[here + alike];
        (here, there) = (here + common, there + common);
        let last = loop {
            match (ours.get(here), theirs.get(there)) {
                (Some(one), Some(other)) if one < other => here += 1,
                (Some(one), Some(other)) if one > other => there += 1,
                (Some(next), Some(_)) => break next - 1,
                _ => {
                    here = ours.len();
                    break u128::MAX;
                }
            }
        };
        stretches.push(Stretch::Recut(Range { first, last }));
    }
    stretches
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A range starts at each address whose bit is set, and at 0.
    fn partition(cuts: u32) -> Partition {
        let mut partition = Partition::uniform(0);
        for start in (1..32).filter(|start| cuts >> start & 1 != 0) {
            partition.set_from(start.into(), start);
        }
        partition
    }

    #[test]
    fn just_the_ranges_that_both_have_are_alike() {
        for (ours, theirs) in (0..128).flat_map(|ours| (0..128).map(move |theirs| (ours, theirs))) {
            let (ours, theirs) = (partition(ours), partition(theirs));
            let is_shared = |position| {
                let range = ours.at(position).0;
                theirs.get(range.first).0 == range
            };
            let mut met = Vec::new();
            for stretch in align(&ours, &theirs) {
                match stretch {
                    Stretch::Alike {
                        ours: positions,
                        theirs: from,
                    } => {
                        for (here, there) in positions.zip(from..) {
                            assert_eq!(ours.at(here).0, theirs.at(there).0);
                            met.push(here);
                        }
                    }
                    Stretch::Recut(Range { first, last }) => {
                        for side in [&ours, &theirs] {
                            assert_eq!(
                                (side.get(first).0.first, side.get(last).0.last),
                                (first, last)
                            );
                        }
                        let positions = ours.position(first)..=ours.position(last);
                        assert!(!positions.clone().any(is_shared));
                        met.extend(positions);
                    }
                }
            }
            assert!(met.into_iter().eq(0..ours.starts().len()));
        }
    }
}
