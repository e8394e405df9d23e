//! Counts of addresses, by family.

use std::{
    fmt,
    iter::Sum,
    ops::{AddAssign, SubAssign},
};

use redirector_cdni::base::{
    prefix::{Prefix, Range},
    range_map::RangeMap,
};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Addresses {
    pub ipv4: u64,
    /// In JSON a string of digits, as few readers take a number of this size.
    #[serde(with = "digits")]
    pub ipv6: u128,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Family {
    Ipv4,
    Ipv6,
}

/// One family's count, for people.
pub struct Amount(pub u128);

impl Addresses {
    pub fn from_fn(count: impl Fn(Family) -> u128) -> Self {
        Self {
            ipv4: count(Family::Ipv4).try_into().unwrap_or(u64::MAX),
            ipv6: count(Family::Ipv6),
        }
    }

    pub fn of(self, family: Family) -> u128 {
        match family {
            Family::Ipv4 => self.ipv4.into(),
            Family::Ipv6 => self.ipv6,
        }
    }

    /// The addresses of ranges, which may overlap.
    pub fn in_any(ranges: impl IntoIterator<Item = Range>) -> Self {
        Self::by_value(&RangeMap::from_ranges(ranges, 1, 0), 2)[1]
    }

    /// The addresses that have each of a map's values, which are below `values`.
    pub fn by_value(map: &RangeMap<u32>, values: usize) -> Vec<Self> {
        let (first, last) = (Prefix::IPV4.first(), Prefix::IPV4.last());
        let mut sizes = vec![Self::default(); values];
        sweep(map, first, last, |at, size| sizes[at].ipv4 += size as u64);
        sweep(map, 0, first - 1, |at, size| sizes[at].ipv6 += size);
        sweep(map, last + 1, u128::MAX, |at, size| sizes[at].ipv6 += size);
        sizes
    }
}

/// Gives the value and the size of each range in a span that is less than the whole space.
fn sweep(map: &RangeMap<u32>, first: u128, last: u128, mut add: impl FnMut(usize, u128)) {
    let mut open = (first, map.get(first).1);
    for next in map.starts_within(Range { first, last }) {
        add(open.1 as usize, next.0 - open.0);
        open = next;
    }
    add(open.1 as usize, last - open.0 + 1);
}

impl Family {
    pub const ALL: [Self; 2] = [Self::Ipv4, Self::Ipv6];
}

/// For disjoint sets, whose sum cannot overflow.
impl AddAssign for Addresses {
    fn add_assign(&mut self, other: Self) {
        self.ipv4 += other.ipv4;
        self.ipv6 += other.ipv6;
    }
}

/// For a set and a part of it.
impl SubAssign for Addresses {
    fn sub_assign(&mut self, other: Self) {
        self.ipv4 -= other.ipv4;
        self.ipv6 -= other.ipv6;
    }
}

impl From<Range> for Addresses {
    fn from(Range { first, last }: Range) -> Self {
        let within = |from: u128, to: u128| {
            (last.min(to).checked_sub(first.max(from))).map_or(0, |span| span + 1)
        };
        let (from, to) = (Prefix::IPV4.first(), Prefix::IPV4.last());
        Self {
            ipv4: within(from, to) as u64,
            ipv6: within(0, from - 1) + within(to + 1, u128::MAX),
        }
    }
}

impl Sum for Addresses {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        let mut sum = Self::default();
        parts.for_each(|part| sum += part);
        sum
    }
}

impl fmt::Display for Addresses {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (ipv4, ipv6) = (self.ipv4, Amount(self.ipv6));
        write!(f, "{ipv4} IPv4 and {ipv6} IPv6 addresses")
    }
}

impl fmt::Display for Amount {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            0..10_000_000_000 => write!(f, "{}", self.0),
            _ => write!(f, "{:.2e}", self.0),
        }
    }
}

impl fmt::Display for Family {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Ipv4 => "IPv4",
            Self::Ipv6 => "IPv6",
        })
    }
}

mod digits {
    use serde::{Deserialize, Deserializer, Serializer, de::Error};

    pub fn serialize<S: Serializer>(number: &u128, to: S) -> Result<S::Ok, S::Error> {
        to.collect_str(number)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<u128, D::Error> {
        String::deserialize(from)?.parse().map_err(Error::custom)
    }
}
