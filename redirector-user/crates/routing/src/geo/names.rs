//! Resolves places that are given by name. Few routers need names, so [`Geo`] keeps none, and the
//! databases are read again when some are wanted.

use std::{collections::BTreeSet, fmt, path::Path};

use foldhash::{HashMap, HashSet};
use redirector_cdni::{
    base::{prefix::Prefix, range_map::RangeMap, text},
    fci::{Footprint, Place},
};
use serde::Deserialize;
use serde_json::Value;

use super::{Geo, geofeed, mmdb};

/// The places that a warning names; the rest are counted.
const SHOWN: usize = 5;

/// Each part is a name in any language and letter case, or an ISO 3166 code.
#[derive(Clone, Debug, PartialEq)]
pub struct Area {
    pub country: String,
    pub state: Option<String>,
    pub city: Option<String>,
}

pub struct Resolved {
    pub footprint: Footprint,
    /// Follows the words "its coverage".
    pub warning: Option<String>,
}

/// What the databases call things. Names and codes are in lower case.
#[derive(Default)]
struct Gazetteer {
    wanted_cities: HashSet<String>,
    countries: HashMap<String, String>,
    /// By country code and name.
    states: HashMap<(String, String), String>,
    cities: HashMap<City, Vec<Prefix>>,
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct City {
    country: String,
    /// Absent if the database gives none, as for a city-state.
    state: Option<String>,
    name: String,
}

/// A place that does not resolve matches nobody, as ignoring it would widen the rest.
/// `read` gives the bytes of one of the databases again.
pub fn resolve(
    areas: &[Area],
    geo: &Geo,
    read: impl Fn(&Path) -> anyhow::Result<Vec<u8>>,
) -> Resolved {
    let cities = areas.iter().filter_map(|area| area.city.as_ref());
    let mut gazetteer = Gazetteer {
        wanted_cities: cities.map(|city| city.to_lowercase()).collect(),
        ..Gazetteer::default()
    };
    let mut faults = Vec::new();
    if areas.iter().any(|area| gazetteer.find(area, geo).is_none()) {
        for (path, _) in &geo.versions {
            if let Err(cause) = read(path).and_then(|bytes| gazetteer.read(bytes)) {
                faults.push(format!("; {} cannot be read: {cause:#}", path.display()));
            }
        }
    }
    let (mut places, mut prefixes, mut unknown) = (Vec::new(), BTreeSet::new(), Vec::new());
    for area in areas {
        match gazetteer.find(area, geo) {
            Some(Found::Place(place)) => places.push(place),
            Some(Found::Prefixes(found)) => prefixes.extend(found),
            None => unknown.push(area.to_string()),
        }
    }
    let (ipv4, ipv6) = prefixes
        .into_iter()
        .partition(|prefix: &Prefix| prefix.is_ipv4());
    let members = vec![
        Footprint::Places(places),
        Footprint::Ipv4Cidr(ipv4),
        Footprint::Ipv6Cidr(ipv6),
    ];
    let warning = (!unknown.is_empty()).then(|| {
        let more = unknown.len().checked_sub(SHOWN + 1);
        format!(
            "names places that no geo database knows, so they match nobody: {}{}{}",
            unknown[..unknown.len().min(SHOWN)].join(", "),
            more.map_or(String::new(), |more| format!(" and {} more", more + 1)),
            faults.concat()
        )
    });
    Resolved {
        footprint: Footprint::Union(members),
        warning,
    }
}

enum Found<'a> {
    Place(Place),
    Prefixes(&'a [Prefix]),
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Members {
    country: Value,
    country_code: Value,
    country_name: Value,
    subdivisions: Value,
    city: Value,
}

impl Gazetteer {
    fn find(&self, area: &Area, geo: &Geo) -> Option<Found<'_>> {
        let known = |place: Place| {
            geo.places
                .contains_key(&place)
                .then_some(Found::Place(place))
        };
        let written = area.country.to_lowercase();
        let country = self.countries.get(&written).cloned().unwrap_or(written);
        let Some(state) = area.state.as_ref().map(|state| state.to_lowercase()) else {
            return known(Place::country(&country)?);
        };
        let named = self.states.get(&(country.clone(), state.clone()));
        let part = state.strip_prefix(&format!("{country}-")).unwrap_or(&state);
        let code = format!("{country}-{}", named.map_or(part, String::as_str));
        let Some(city) = &area.city else {
            return known(Place::subdivision(&code)?);
        };
        let in_state = |state| {
            self.cities.get(&City {
                country: country.clone(),
                state,
                name: city.to_lowercase(),
            })
        };
        let prefixes = in_state(Some(code)).or_else(|| in_state(None))?;
        Some(Found::Prefixes(prefixes))
    }

    fn read(&mut self, bytes: Vec<u8>) -> anyhow::Result<()> {
        let bytes = text::gunzip(bytes)?;
        if mmdb::has_marker(&bytes) {
            return self.read_mmdb(&bytes);
        }
        // The one name in a geofeed is the city's.
        if !self.wanted_cities.is_empty() {
            self.read_geofeed(&geofeed::decode(bytes)?);
        }
        Ok(())
    }

    fn read_mmdb(&mut self, bytes: &[u8]) -> anyhow::Result<()> {
        let mut cities = std::mem::take(&mut self.cities);
        let add = |prefix, named: &Vec<City>| {
            for city in named {
                cities.entry(city.clone()).or_default().push(prefix);
            }
        };
        let walked = mmdb::walk(bytes, |record| self.learn(&record), add);
        self.cities = cities;
        walked
    }

    /// Notes a record's names, and gives those of the wanted cities that it is.
    fn learn(&mut self, record: &Members) -> Vec<City> {
        let codes = [
            &record.country["iso_code"],
            &record.country_code,
            &record.country,
        ];
        let Some(country) = codes
            .into_iter()
            .find_map(Value::as_str)
            .map(str::to_lowercase)
        else {
            return Vec::new();
        };
        for name in names(&record.country).chain(names(&record.country_name)) {
            self.countries
                .entry(name)
                .or_insert_with(|| country.clone());
        }
        let mut states = Vec::new();
        for state in record.subdivisions.as_array().into_iter().flatten() {
            let Some(code) = state["iso_code"].as_str().map(str::to_lowercase) else {
                continue;
            };
            for name in names(state) {
                (self.states.entry((country.clone(), name))).or_insert_with(|| code.clone());
            }
            states.push(Some(format!("{country}-{code}")));
        }
        if states.is_empty() {
            states.push(None);
        }
        let wanted: BTreeSet<_> = (names(&record.city))
            .filter(|name| self.wanted_cities.contains(name))
            .collect();
        let in_each_state = |name: String| {
            let country = &country;
            states.iter().map(move |state| City {
                country: country.clone(),
                state: state.clone(),
                name: name.clone(),
            })
        };
        wanted.into_iter().flat_map(in_each_state).collect()
    }

    fn read_geofeed(&mut self, text: &str) {
        let (mut cities, mut entries) = (Vec::new(), Vec::new());
        for line in text.lines().flat_map(|line| line.split('\r')) {
            let [prefix, country, state, name] = geofeed::fields(line);
            let Ok(prefix) = prefix.parse() else { continue };
            let name = name.to_lowercase();
            let is_wanted = self.wanted_cities.contains(&name);
            entries.push((prefix, is_wanted.then_some(cities.len())));
            if is_wanted {
                let country = country.to_lowercase();
                let part = state.rsplit('-').next().filter(|part| !part.is_empty());
                cities.push(City {
                    state: part.map(|part| format!("{country}-{}", part.to_lowercase())),
                    country,
                    name,
                });
            }
        }
        // A longer prefix takes its addresses out of a city, and no IPv6 prefix holds IPv4.
        let entries = [(Prefix::IPV4, None)].into_iter().chain(entries);
        for (prefix, city) in RangeMap::from_prefixes(entries, None).prefixes() {
            if let Some(city) = city {
                self.cities
                    .entry(cities[city].clone())
                    .or_default()
                    .push(prefix);
            }
        }
    }
}

/// A place's names in every language, or in a flat record its one name.
fn names(place: &Value) -> impl Iterator<Item = String> {
    let translated = place["names"]
        .as_object()
        .into_iter()
        .flat_map(|names| names.values());
    (translated.chain([place]).filter_map(Value::as_str)).map(str::to_lowercase)
}

impl fmt::Display for Area {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parts = [Some(&self.country), self.state.as_ref(), self.city.as_ref()];
        let parts: Vec<_> = parts.into_iter().flatten().map(String::as_str).collect();
        write!(f, "{:?}", text::excerpt(&parts.join("/")))
    }
}
