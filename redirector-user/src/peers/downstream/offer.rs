//! What we advertise to one uCDN: our redirect targets, then the capabilities in its file.
//!
//! It follows the configuration, not health or drains. A surrogate that fails is made up for at
//! once by the fallback, while an advertisement takes time to spread.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::Path,
    sync::Arc,
};

use anyhow::{Context, ensure};
use redirector_cdni::{
    alto::is_identifier,
    base::{name::Pattern, prefix::Prefix, text},
    fci::{self, Footprint, Footprints, MAX_PREFIXES, NetworkMap},
};
use redirector_routing::{
    config::{
        Config,
        downstream::{Area, Ucdn},
        host::Host,
    },
    file::read_text,
};
use serde_json::{Value, json};

use super::{hosts::alias, subject::Subject};
use crate::live::Reports;

/// The PID of the addresses that no other has (RFC 7285 §11.2.2 wants a complete map).
const DEFAULT_PID: &str = "default";
/// In a network map that we make ourselves, the PID of the prefixes that we serve.
const SERVED_PID: &str = "served";

pub struct Offer {
    /// BaseAdvertisementObjects (RFC 8008 §5.1), in its spelling.
    pub capabilities: Vec<Value>,
    /// For each capability. `None` where a footprint type is unknown.
    pub footprints: Vec<Option<Footprints>>,
    pub network_map: NetworkMap,
    warnings: Vec<String>,
}

impl Offer {
    /// `hosts` are those that we steer for the uCDN.
    pub fn read(config: &Config, ucdn: &Ucdn, hosts: &[Arc<Host>]) -> anyhow::Result<Self> {
        let areas = served_areas(config, ucdn);
        let mut offer = Self {
            capabilities: redirect_targets(ucdn, hosts, &areas)?,
            footprints: Vec::new(),
            network_map: match &ucdn.network_map {
                Some(path) => read_network_map(path)
                    .with_context(|| format!("cannot use the network map {}", path.display()))?,
                None => served_network_map(&areas),
            },
            warnings: Vec::new(),
        };
        offer.footprints = footprints_of(&offer.capabilities)?;
        offer.complete_network_map();
        if let Some(path) = &ucdn.advertisement {
            (offer.add_file(path))
                .with_context(|| format!("cannot use the advertisement {}", path.display()))?;
        }
        let places = areas.iter().flatten().filter_map(|area| match area {
            Area::Country(code) | Area::Subdivision(code) => fci::Place::country(code.get(..2)?),
            _ => None,
        });
        (offer.warnings).extend(places.filter_map(|place| place.unknown_country()));
        Ok(offer)
    }

    pub fn warn(&self, ucdn: &Ucdn, reports: &Reports) {
        let warning = (!self.warnings.is_empty()).then(|| self.warnings.join("; "));
        Subject::Offer.set(ucdn, reports, warning);
    }

    /// The PIDs that footprints name.
    pub fn pids(&self) -> impl Iterator<Item = &String> {
        let members = self
            .footprints
            .iter()
            .flatten()
            .flat_map(|list| list.iter())
            .flat_map(|footprint| match footprint {
                Footprint::Union(members) => members,
                single => std::slice::from_ref(single),
            });
        members.flat_map(|footprint| match footprint {
            Footprint::AltoPid(pids) => &pids[..],
            _ => &[],
        })
    }

    fn add_file(&mut self, path: &Path) -> anyhow::Result<()> {
        let text = read_text(path)?;
        let warnings = fci::parse(&text)?.warnings.into_iter();
        self.warnings =
            (warnings.map(|warning| format!("{}: {warning}", path.display()))).collect();
        let mut document: Value = serde_json::from_str(&text)?;
        let Some(Value::Array(capabilities)) = document.get_mut("capabilities") else {
            anyhow::bail!(r#"expected one document, {{"capabilities": [...]}}"#);
        };
        capabilities.iter_mut().for_each(fci::respell);
        self.footprints.extend(footprints_of(capabilities)?);
        self.capabilities.append(capabilities);
        match self.pids().find(|pid| !self.network_map.contains_key(*pid)) {
            Some(pid) => anyhow::bail!("the PID {pid:?} is not in this uCDN's `network-map`"),
            None => Ok(()),
        }
    }

    fn complete_network_map(&mut self) {
        for whole in [Prefix::IPV4, Prefix::ALL] {
            if !self
                .network_map
                .values()
                .flatten()
                .any(|&prefix| prefix == whole)
            {
                self.network_map
                    .entry(DEFAULT_PID.into())
                    .or_default()
                    .push(whole);
            }
        }
    }
}

fn read_network_map(path: &Path) -> anyhow::Result<NetworkMap> {
    let map = redirector_cdni::alto::read_map_for("{}", &read_text(path)?)?;
    for pid in map.keys() {
        let rule = "a PID name has up to 64 letters, digits, `-`, `:`, `@` and `_`";
        ensure!(is_identifier(pid), "{:?}: {rule}", text::excerpt(pid));
    }
    Ok(map)
}

/// The footprints of capabilities of any type. The parser reads only those of types that routing
/// knows, so each is shown to it as one of them.
fn footprints_of(capabilities: &[Value]) -> anyhow::Result<Vec<Option<Footprints>>> {
    let retyped = capabilities.iter().map(|capability| {
        let mut retyped = capability.as_object().cloned().unwrap_or_default();
        retyped.insert("capability-type".into(), "FCI.DeliveryProtocol".into());
        retyped.insert("capability-value".into(), json!([]));
        Value::Object(retyped)
    });
    let document = Value::from_iter([("capabilities", Value::from_iter(retyped))]);
    let mut footprints = vec![None; capabilities.len()];
    for capability in fci::from_value(&document)?.delivery_protocols {
        footprints[capability.index] = Some(capability.footprints);
    }
    Ok(footprints)
}

/// Where the uCDN's clients can be served. `None` is everywhere.
type Areas<'a> = Option<BTreeSet<&'a Area>>;

fn served_areas<'a>(config: &'a Config, ucdn: &'a Ucdn) -> Areas<'a> {
    if let Some(areas) = &ucdn.footprints {
        return Some(areas.iter().collect());
    }
    let mut areas = BTreeSet::new();
    for surrogate in config.surrogates.iter().filter(|it| it.serves(ucdn)) {
        areas.extend(surrogate.footprints.as_ref()?);
    }
    Some(areas)
}

fn served_network_map(areas: &Areas) -> NetworkMap {
    let prefixes = areas.iter().flatten().filter_map(|area| match area {
        Area::Prefix(prefix) => Some(*prefix),
        _ => None,
    });
    let prefixes: Vec<_> = prefixes.collect();
    (!prefixes.is_empty())
        .then(|| (SERVED_PID.into(), prefixes))
        .into_iter()
        .collect()
}

/// FCI.RedirectTarget objects, for the hosts that we know a way back for and no others.
fn redirect_targets(ucdn: &Ucdn, hosts: &[Arc<Host>], areas: &Areas) -> anyhow::Result<Vec<Value>> {
    if ucdn.dns_target.is_none() && ucdn.http_target.is_none() {
        return Ok(Vec::new());
    }
    let mut by_fallback: BTreeMap<_, BTreeSet<&Pattern>> = BTreeMap::new();
    for host in hosts {
        if let Some(fallback) = &host.http_default {
            // Only DNS needs a target for each fallback.
            let group = ucdn.dns_target.as_ref().map(|_| &fallback.endpoint.host);
            by_fallback.entry(group).or_default().insert(&host.name);
        }
    }
    ensure!(
        by_fallback.len() * areas.as_ref().map_or(0, BTreeSet::len) <= MAX_PREFIXES,
        "the footprints, repeated for each of {} fallbacks, exceed {MAX_PREFIXES} values",
        by_fallback.len()
    );
    let http_target = ucdn.http_target.as_ref().map(|target| {
        let mut value = json!({ "host": target.host });
        if let Some(scheme) = target.scheme {
            value["scheme"] = json!(scheme);
        }
        if target.path_prefix.as_str() != "/" {
            value["path-prefix"] = json!(target.path_prefix);
        }
        value["include-redirecting-host"] = target.include_redirecting_host.into();
        ("http-target", value)
    });
    let mut capabilities = Vec::new();
    for (fallback, hosts) in &by_fallback {
        let name = ucdn
            .dns_target
            .as_ref()
            .and_then(|name| match by_fallback.len() {
                1 => Some(name.clone()),
                _ => alias((*fallback)?, name),
            });
        let dns_target = name.map(|name| ("dns-target", json!({ "host": name })));
        let mut value = Value::from_iter(dns_target.into_iter().chain(http_target.clone()));
        value["redirecting-hosts"] = json!(hosts);
        capabilities.extend(footprint_lists(areas).into_iter().map(|footprints| {
            json!({
                "capability-type": "FCI.RedirectTarget",
                "capability-value": value,
                "footprints": footprints,
            })
        }));
    }
    Ok(capabilities)
}

/// One list for each type: objects in one list would intersect, and not every uCDN knows unions.
fn footprint_lists(areas: &Areas) -> Vec<Value> {
    let Some(areas) = areas else {
        return vec![json!([])];
    };
    let mut by_type: BTreeMap<_, Vec<String>> = BTreeMap::new();
    for area in areas {
        let (kind, value) = match area {
            Area::Prefix(prefix) if prefix.is_ipv4() => ("ipv4cidr", prefix.to_string()),
            Area::Prefix(prefix) => ("ipv6cidr", prefix.to_string()),
            Area::Asn(number) => ("asn", format!("as{number}")),
            Area::Country(code) => ("countrycode", code.clone()),
            Area::Subdivision(code) => ("subdivisioncode", code.clone()),
        };
        by_type.entry(kind).or_default().push(value);
    }
    let list = |(kind, values)| json!([{ "footprint-type": kind, "footprint-value": values }]);
    by_type.into_iter().map(list).collect()
}
