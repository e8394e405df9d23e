//! A value for every address, kept as the fewest ranges.

use super::prefix::{Prefix, Range};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct RangeMap<T> {
    /// Ascending, from 0. Neighbours have different values.
    starts: Vec<u128>,
    values: Vec<T>,
}

impl<T: Copy + PartialEq> RangeMap<T> {
    pub fn uniform(value: T) -> Self {
        Self {
            starts: vec![0],
            values: vec![value],
        }
    }

    /// Like [`Self::uniform`], with room for this many ranges.
    pub fn with_capacity(value: T, ranges: usize) -> Self {
        let mut map = Self::uniform(value);
        map.starts.reserve_exact(ranges);
        map.values.reserve_exact(ranges);
        map
    }

    /// Gives back the spare room of a map that is kept for long.
    pub fn shrunk(mut self) -> Self {
        self.starts.shrink_to_fit();
        self.values.shrink_to_fit();
        self
    }

    /// Gives each address the value of its longest prefix; of equal prefixes, the later.
    pub fn from_prefixes(prefixes: impl IntoIterator<Item = (Prefix, T)>, elsewhere: T) -> Self {
        let mut prefixes: Vec<_> = prefixes.into_iter().collect();
        prefixes.sort_by_key(|&(prefix, _)| prefix);
        let mut map = Self::uniform(elsewhere);
        let mut open: Vec<(Prefix, T)> = Vec::new();
        for next in prefixes.into_iter().map(Some).chain([None]) {
            while let Some((closed, _)) =
                open.pop_if(|(outer, _)| next.is_none_or(|(prefix, _)| !outer.covers(prefix)))
            {
                if let Some(after) = closed.last().checked_add(1) {
                    map.set_from(after, open.last().map_or(elsewhere, |&(_, value)| value));
                }
            }
            if let Some((prefix, value)) = next {
                map.set_from(prefix.first(), value);
                open.push((prefix, value));
            }
        }
        map
    }

    /// Gives `inside` to the addresses of the ranges, which may overlap.
    pub fn from_ranges(ranges: impl IntoIterator<Item = Range>, inside: T, elsewhere: T) -> Self {
        let mut ranges: Vec<_> = ranges.into_iter().collect();
        ranges.sort();
        let mut map = Self::uniform(elsewhere);
        let mut ranges = ranges.into_iter().peekable();
        while let Some(Range { first, mut last }) = ranges.next() {
            while let Some(overlapping) = ranges.next_if(|next| next.first <= last) {
                last = last.max(overlapping.last);
            }
            map.set_from(first, inside);
            if let Some(after) = last.checked_add(1) {
                map.set_from(after, elsewhere);
            }
        }
        map
    }

    /// Sets the value from `start` to the end of the space. Calls must come in ascending order.
    pub fn set_from(&mut self, start: u128, value: T) {
        debug_assert!(self.starts.last().is_none_or(|&last| last <= start));
        if self.starts.last() == Some(&start) {
            self.starts.pop();
            self.values.pop();
        }
        if self.values.last() != Some(&value) {
            self.starts.push(start);
            self.values.push(value);
        }
    }

    /// Like [`Self::set_from`] for each of another map's ranges in a span. `rename` must keep values
    /// that differ apart.
    pub fn copy_from(&mut self, other: &Self, span: Range, mut rename: impl FnMut(T) -> T) {
        let first = other.position(span.first);
        self.set_from(span.first, rename(other.values[first]));
        let rest = first + 1..other.position(span.last) + 1;
        self.starts.extend_from_slice(&other.starts[rest.clone()]);
        (self.values).extend(other.values[rest].iter().map(|&value| rename(value)));
    }

    pub fn get(&self, address: u128) -> (Range, T) {
        self.at(self.position(address))
    }

    /// The number of the range that holds an address.
    pub fn position(&self, address: u128) -> usize {
        self.starts.partition_point(|&start| start <= address) - 1
    }

    pub fn at(&self, position: usize) -> (Range, T) {
        let last = self
            .starts
            .get(position + 1)
            .map_or(u128::MAX, |next| next - 1);
        (
            Range {
                first: self.starts[position],
                last,
            },
            self.values[position],
        )
    }

    /// Where each range starts.
    pub fn starts(&self) -> &[u128] {
        &self.starts
    }

    /// Each range's value.
    pub fn values(&self) -> &[T] {
        &self.values
    }

    pub fn ranges(&self) -> impl Iterator<Item = (Range, T)> {
        (0..self.starts.len()).map(|position| self.at(position))
    }

    /// The ranges that reach into a span, cut to it.
    pub fn ranges_within(&self, span: Range) -> impl Iterator<Item = (Range, T)> {
        let ranges = (self.position(span.first)..self.starts.len()).map(|at| self.at(at));
        ranges.map_while(move |(range, value)| {
            let (first, last) = (range.first.max(span.first), range.last.min(span.last));
            (first <= last).then_some((Range { first, last }, value))
        })
    }

    /// The start and value of each range that reaches into a span. The first is cut to the span.
    pub fn starts_within(&self, span: Range) -> impl ExactSizeIterator<Item = (u128, T)> {
        let positions = self.position(span.first)..self.position(span.last) + 1;
        let starts = self.starts[positions.clone()].iter();
        (starts.zip(&self.values[positions]))
            .map(move |(&start, &value)| (start.max(span.first), value))
    }

    /// Disjoint prefixes that cover the whole space, each as wide as its value holds.
    pub fn prefixes(&self) -> impl Iterator<Item = (Prefix, T)> {
        self.ranges()
            .flat_map(|(range, value)| range.prefixes().map(move |prefix| (prefix, value)))
    }

    pub fn map<U: Copy + PartialEq>(&self, mut f: impl FnMut(T) -> U) -> RangeMap<U> {
        let mut starts = self.starts.clone();
        let mut values: Vec<_> = self.values.iter().map(|&value| f(value)).collect();
        let mut last = 0;
        for next in 1..values.len() {
            if values[next] != values[last] {
                last += 1;
                (starts[last], values[last]) = (starts[next], values[next]);
            }
        }
        starts.truncate(last + 1);
        values.truncate(last + 1);
        RangeMap { starts, values }.shrunk()
    }

    /// Joins two maps address by address. `f` is called once for each range on which both are constant.
    pub fn combine<U: Copy + PartialEq, V: Copy + PartialEq>(
        &self,
        other: &RangeMap<U>,
        mut f: impl FnMut(T, U) -> V,
    ) -> RangeMap<V> {
        let mut combined = RangeMap {
            starts: Vec::new(),
            values: Vec::new(),
        };
        let (mut ours, mut theirs, mut start) = (0, 0, 0);
        loop {
            let ((our_range, our_value), (their_range, their_value)) =
                (self.at(ours), other.at(theirs));
            combined.set_from(start, f(our_value, their_value));
            let last = our_range.last.min(their_range.last);
            let Some(next) = last.checked_add(1) else {
                return combined;
            };
            start = next;
            ours += usize::from(our_range.last == last);
            theirs += usize::from(their_range.last == last);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Prefixes of the first eight bits, so that 256 addresses show everything.
    fn random(rng: &mut fastrand::Rng) -> Vec<(Prefix, u8)> {
        (0..rng.usize(..12))
            .map(|_| (Prefix::new(rng.u128(..), rng.u8(..=8)), rng.u8(..3)))
            .collect()
    }

    fn longest_match(prefixes: &[(Prefix, u8)], address: u128) -> Option<u8> {
        let matching = prefixes
            .iter()
            .filter(|(prefix, _)| prefix.contains(address));
        matching
            .max_by_key(|(prefix, _)| prefix.length())
            .map(|&(_, value)| value)
    }

    #[test]
    fn maps_agree_with_a_search_of_their_prefixes() {
        for seed in 0..300 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (one, other) = (random(&mut rng), random(&mut rng));
            let nested = RangeMap::from_prefixes(one.clone(), 0);
            let united = RangeMap::from_ranges(other.iter().map(|&(p, _)| p.into()), 10, 20);
            let sum = nested.combine(&united, |a, b| a + b);
            assert!(
                sum.values().windows(2).all(|pair| pair[0] != pair[1]),
                "seed {seed}"
            );
            for address in (0..256u128).flat_map(|top| [top << 120, top << 120 | u128::MAX >> 8]) {
                let expected = longest_match(&one, address).unwrap_or(0)
                    + longest_match(&other, address).map_or(20, |_| 10);
                assert_eq!(sum.get(address).1, expected, "seed {seed}");
            }
            assert_eq!(
                RangeMap::from_prefixes(sum.prefixes(), 99),
                sum,
                "seed {seed}"
            );
        }
    }
}
