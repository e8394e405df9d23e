//! Geo databases, which resolve ASNs, countries and subdivisions to addresses.

use crate::{base::prefix::Range, fci::Place};

#[derive(Debug, Default)]
pub struct Geo {
    pub places: foldhash::HashMap<Place, Vec<Range>>,
}

impl Geo {
    /// A place's addresses, or `None` if no database knows places of its kind.
    pub fn ranges(&self, place: &Place) -> Option<&[Range]> {
        self.places.get(place).map(Vec::as_slice)
    }
}

#[cfg(test)]
impl Geo {
    pub fn of(places: impl IntoIterator<Item = (Place, Vec<Range>)>) -> Self {
        Self {
            places: places.into_iter().collect(),
        }
    }
}
