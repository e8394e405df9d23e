//! Databases in the MaxMind DB format.

use std::collections::hash_map::Entry;

use anyhow::{Context, ensure};
use foldhash::HashMap;
use maxminddb::{Reader, WithinOptions};
use redirector_cdni::{base::prefix::Prefix, fci::Place};
use serde::{Deserialize, de::DeserializeOwned};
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
                Place::subdivision(&format!("{code}-{}", part["iso_code"].as_str()?))
            };
            let parts = self.subdivisions.as_array().into_iter().flatten();
            Some(Location {
                country: Some(Place::country(code)?),
                subdivisions: parts.filter_map(subdivision).collect(),
            })
        };
        Record {
            asn: asn.into_iter().find_map(number).map(Place::Asn),
            location: country.into_iter().find_map(location),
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
}
