//! Footprints that geo databases resolve.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result};
use ipnet::IpNet;
use redirector_lab::{Table, fci};
use serde_json::Value;

use crate::{GEOFEED, HOST, Setup, TABLE, asker, data};

#[test]
fn country_codes_over_the_geofeed_equal_the_world_advertisement() -> Result<()> {
    let capability =
        |code: &str| fci::redirect(&Table::target(code)).footprint("countrycode", [code]);
    let by_code = Setup {
        advertisement: Some(fci::advertisement(
            TABLE.by_label().into_keys().map(capability),
        )),
        databases: vec![data(GEOFEED)],
        ..Setup::default()
    }
    .start()?;
    let by_prefix = Setup::default().start()?;
    let prefixes = |status: Value| status["table"]["prefixes"].as_u64().context("no prefixes");
    assert_eq!(
        prefixes(by_code.router.status()?)?,
        prefixes(by_prefix.router.status()?)?
    );

    by_code.router.pause()?;
    by_prefix.router.pause()?;
    let (one, other) = (
        asker(&by_code.link.client_v4())?,
        asker(&by_prefix.link.client_v4())?,
    );
    for address in TABLE.edges(7, 10_000) {
        assert_eq!(
            one(HOST, address.into())?,
            other(HOST, address.into())?,
            "{address}"
        );
    }
    Ok(())
}

#[test]
fn as_numbers_match_the_source_records() -> Result<()> {
    matches_source("ASN", "asn", |record| {
        Some(format!(
            "as{}",
            record["autonomous_system_number"].as_u64()?
        ))
    })
}

#[test]
fn countries_match_the_source_records() -> Result<()> {
    matches_source("Country", "countrycode", country)?;
    matches_source("City", "countrycode", country)
}

#[test]
fn subdivisions_of_both_levels_match_the_source_records() -> Result<()> {
    for level in 0..2 {
        matches_source("City", "subdivisioncode", |record| {
            let code = record["subdivisions"][level]["iso_code"].as_str()?;
            Some(format!("{}-{}", country(record)?, code.to_lowercase()))
        })?;
    }
    Ok(())
}

fn country(record: &Value) -> Option<String> {
    Some(record["country"]["iso_code"].as_str()?.to_lowercase())
}

/// Gives each place in a database's source a target, and asks at the edges of every record.
fn matches_source(
    edition: &str,
    footprint: &str,
    place: impl Fn(&Value) -> Option<String>,
) -> Result<()> {
    let file = |extension| data(&format!("mmdb/GeoLite2-{edition}-Test.{extension}"));
    let records: Vec<BTreeMap<IpNet, Value>> =
        serde_json::from_slice(&std::fs::read(file("json"))?)?;
    let label = |record| place(record).unwrap_or_else(|| Table::DEFAULT_LABEL.into());
    let routes = records
        .iter()
        .flatten()
        .map(|(prefix, record)| (prefix.trunc(), label(record)));
    let table = Table {
        routes: routes.collect(),
    };
    let places: BTreeSet<_> = records
        .iter()
        .flatten()
        .filter_map(|(_, record)| place(record))
        .collect();
    assert!(!places.is_empty());

    let capability =
        |place: &String| fci::redirect(&Table::target(place)).footprint(footprint, [&**place]);
    let world = Setup {
        advertisement: Some(fci::advertisement(places.iter().map(capability))),
        databases: vec![file("mmdb")],
        ..Setup::default()
    }
    .start()?;
    world.router.pause()?;
    let (ask, model) = (asker(&world.link.client_v4())?, table.model());
    let firsts = table.routes.iter().map(|route| route.0.addr());
    for address in firsts.chain(table.edges(8, table.routes.len())) {
        let (target, scope) = ask(HOST, address.into())?;
        assert_eq!(target, model.target(address), "{address} in {edition}");
        // The model is slow in wide gaps, and knows nothing of the private blocks in them.
        if target != Table::DEFAULT_TARGET {
            assert_eq!(scope, model.answer(address).1, "{address} in {edition}");
        }
    }
    Ok(())
}
