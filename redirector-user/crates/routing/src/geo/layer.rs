//! What one database says of every address, and how several combine.

use foldhash::HashMap;
use redirector_cdni::{
    base::{
        prefix::{Prefix, Range},
        range_map::RangeMap,
    },
    fci::Place,
};

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Record {
    pub asn: Option<Place>,
    /// `None` leaves the location to later databases.
    pub location: Option<Location>,
    /// The location may be where the AS is registered, so any other comes before it.
    pub is_of_as: bool,
}

/// Without a country, the address is known to have no location (RFC 8805 §2.1.2).
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Location {
    pub country: Option<Place>,
    /// At every level, such as a region and a county.
    pub subdivisions: Vec<Place>,
}

/// Distinct records by number. Number 0 says nothing.
pub struct Records {
    list: Vec<Record>,
    numbers: HashMap<Record, u32>,
}

pub struct Layer {
    records: Vec<Record>,
    map: RangeMap<u32>,
}

impl Layer {
    /// Each address gets the record of its longest prefix.
    pub fn new(records: Records, prefixes: impl IntoIterator<Item = (Prefix, u32)>) -> Self {
        // A short IPv6 prefix says nothing of the IPv4 addresses that are mapped inside it.
        let prefixes = [(Prefix::IPV4, 0)].into_iter().chain(prefixes);
        Self {
            records: records.list,
            map: RangeMap::from_prefixes(prefixes, 0),
        }
    }

    /// Fills what this lacks from a later database.
    pub fn over(&self, later: &Self) -> Self {
        let mut records = Records::default();
        let mut known = HashMap::default();
        let map = self.map.combine(&later.map, |ours, theirs| {
            *known.entry((ours, theirs)).or_insert_with(|| {
                records.number(self.records[ours as usize].over(&later.records[theirs as usize]))
            })
        });
        Self {
            records: records.list,
            map,
        }
    }

    pub fn places(&self) -> impl Iterator<Item = &Place> {
        self.records.iter().flat_map(Record::places)
    }

    pub fn ranges_by_place(&self) -> HashMap<Place, Vec<Range>> {
        let mut places: HashMap<&Place, Vec<Range>> = HashMap::default();
        for (range, number) in self.map.ranges() {
            for place in self.records[number as usize].places() {
                let ranges = places.entry(place).or_default();
                match ranges.last_mut() {
                    Some(last) if last.last.saturating_add(1) >= range.first => {
                        last.last = range.last
                    }
                    _ => ranges.push(range),
                }
            }
        }
        let own = |(place, mut ranges): (&Place, Vec<Range>)| {
            ranges.shrink_to_fit();
            (place.clone(), ranges)
        };
        places.into_iter().map(own).collect()
    }
}

impl Record {
    pub fn over(&self, later: &Self) -> Self {
        let located = match (&self.location, &later.location) {
            (None, _) => later,
            (_, Some(_)) if self.is_of_as && !later.is_of_as => later,
            (Some(ours), Some(theirs))
                if ours.subdivisions.is_empty()
                    && ours.country == theirs.country
                    && !later.is_of_as =>
            {
                later
            }
            _ => self,
        };
        Self {
            asn: self.asn.as_ref().or(later.asn.as_ref()).cloned(),
            ..located.clone()
        }
    }

    fn places(&self) -> impl Iterator<Item = &Place> {
        let location = self.location.iter();
        let located = location.flat_map(|at| at.country.iter().chain(&at.subdivisions));
        self.asn.iter().chain(located)
    }
}

impl Default for Records {
    fn default() -> Self {
        Self {
            list: vec![Record::default()],
            numbers: [(Record::default(), 0)].into_iter().collect(),
        }
    }
}

impl Records {
    pub fn number(&mut self, record: Record) -> u32 {
        *self.numbers.entry(record).or_insert_with_key(|record| {
            self.list.push(record.clone());
            self.list.len() as u32 - 1
        })
    }
}
