//! Databases in the MaxMind DB format.

use std::collections::hash_map::Entry;

use anyhow::{Context, ensure};
use foldhash::HashMap;
use maxminddb::{Reader, WithinOptions};
use redirector_cdni::{base::prefix::Prefix, fci::Place};
use serde::{
    Deserialize,
    de::{DeserializeOwned, IgnoredAny},
};
use serde_json::Value;

use super::layer::{Layer, Location, Record, Records};

/// Starts the metadata, which the format keeps within the file's last 128 KiB.
const MARKER: &[u8] = b"\xab\xcd\xefMaxMind.com";

/// Networks for each node of the search tree. A tree has one; shared subtrees give more, and a
/// damaged file could give them without end.
const NETWORKS_PER_NODE: usize = 8;

/// The members of MaxMind's and DB-IP's records, and of the flat ones that others publish.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Members {
    autonomous_system_number: Value,
    asn: Value,
    traits: Value,
    country: Value,
    country_code: Value,
    subdivisions: Value,
    region_code: Value,
    /// These three are only in records that are about a place.
    continent: Option<IgnoredAny>,
    continent_code: Option<IgnoredAny>,
    city: Option<IgnoredAny>,
}

pub fn has_marker(bytes: &[u8]) -> bool {
    let end = &bytes[bytes.len().saturating_sub(128 << 10)..];
    end.windows(MARKER.len()).any(|window| window == MARKER)
}

pub fn read(bytes: &[u8]) -> anyhow::Result<Layer> {
    let layer = layer(bytes).context("it is damaged; fetch it again")?;
    ensure!(
        layer.places().next().is_some(),
        "no record has an AS number or a country code; use an ASN, country or city database"
    );
    Ok(layer)
}

fn layer(bytes: &[u8]) -> anyhow::Result<Layer> {
    let (mut records, mut prefixes) = (Records::default(), Vec::new());
    walk(
        bytes,
        |members: Members| records.number(members.record()),
        |prefix, &number| prefixes.push((prefix, number)),
    )?;
    Ok(Layer::new(records, prefixes))
}

/// Visits each network that has a record, with what `digest` made of the record when it first met it.
pub fn walk<R: DeserializeOwned + Default, T>(
    bytes: &[u8],
    mut digest: impl FnMut(R) -> T,
    mut visit: impl FnMut(Prefix, &T),
) -> anyhow::Result<()> {
    let reader = Reader::from_source(bytes)?;
    let limit = (reader.metadata().node_count as usize + 1) * NETWORKS_PER_NODE;
    let mut by_offset = HashMap::default();
    // The IPv4 tree is met once, as IPv4: its aliases (mapped, 6to4 and Teredo) are left out.
    let options = WithinOptions::default().include_networks_without_data();
    for (count, found) in reader.networks(options)?.enumerate() {
        ensure!(count < limit, "its search tree loops");
        let found = found?;
        let Some(offset) = found.offset() else {
            continue;
        };
        let digested = match by_offset.entry(offset) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => new.insert(digest(found.decode()?.unwrap_or_default())),
        };
        let network = found.network()?;
        visit(Prefix::around(network.ip(), network.prefix()), digested);
    }
    Ok(())
}

impl Members {
    fn record(&self) -> Record {
        let asn = [
            &self.autonomous_system_number,
            &self.traits["autonomous_system_number"],
            &self.asn,
        ];
        let number = |value: &Value| match value {
            Value::String(text) => text.trim_start_matches("AS").parse().ok(),
            _ => value.as_u64()?.try_into().ok(),
        };
        let country = [&self.country["iso_code"], &self.country_code, &self.country];
        let location = |value: &Value| {
            let code = value
                .as_str()
                .filter(|code| !code.eq_ignore_ascii_case("zz"))?;
            let subdivision = |part: &Value| {
                let part = part.as_str()?;
                let whole = part.split_once('-');
                let whole = whole.filter(|(country, _)| country.eq_ignore_ascii_case(code));
                Place::subdivision(&format!("{code}-{}", whole.map_or(part, |(_, part)| part)))
            };
            let nested = self.subdivisions.as_array().into_iter().flatten();
            let parts = nested.map(|it| &it["iso_code"]).chain([&self.region_code]);
            Some(Location {
                country: Some(Place::country(code)?),
                subdivisions: parts.filter_map(subdivision).collect(),
            })
        };
        let asn = asn.into_iter().find_map(number).map(Place::Asn);
        let location = country.into_iter().find_map(location);
        let is_about_place = self
            .continent
            .or(self.continent_code)
            .or(self.city)
            .is_some();
        let is_bare = (location.as_ref()).is_some_and(|at| at.subdivisions.is_empty());
        Record {
            is_of_as: asn.is_some() && is_bare && !is_about_place,
            asn,
            location,
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn nested_and_flat_records_read_alike() {
        let expected = Record {
            asn: Some(Place::Asn(64496)),
            location: Some(Location {
                country: Place::country("gb"),
                subdivisions: Vec::new(),
            }),
            is_of_as: true,
        };
        for record in [
            json!({"country": {"iso_code": "GB"}, "autonomous_system_number": 64496}),
            json!({"country": {"iso_code": "GB"}, "traits": {"autonomous_system_number": 64496}}),
            json!({"country": "United Kingdom", "country_code": "GB", "asn": "AS64496"}),
            json!({"country": "GB", "asn": "64496"}),
        ] {
            assert_eq!(Members::deserialize(record).unwrap().record(), expected);
        }
    }

    fn record(members: Value) -> Record {
        Members::deserialize(members).unwrap().record()
    }

    #[test]
    fn a_flat_region_code_is_a_subdivision() {
        for code in ["NY", "US-NY"] {
            let flat = json!({"country": "US", "region": "New York", "region_code": code});
            let nested =
                json!({"country": {"iso_code": "US"}, "subdivisions": [{"iso_code": "NY"}]});
            assert_eq!(record(flat), record(nested));
        }
    }

    #[test]
    fn the_country_of_an_as_gives_way_to_the_clients() {
        let of_as = record(json!({"asn": "AS64496", "name": "Example", "country": "US"}));
        let city = record(json!({"country": {"iso_code": "FR"}, "city": {}}));
        for merged in [of_as.over(&city), city.over(&of_as)] {
            assert_eq!(
                (&merged.asn, &merged.location),
                (&of_as.asn, &city.location)
            );
        }
        assert_eq!(of_as.over(&Record::default()), of_as);
        let both = record(json!({"asn": "AS64496", "country": "US", "continent": "NA"}));
        assert_eq!(both.over(&city), both);
    }
}
