//! One version of all that a uCDN can fetch.

use std::{
    collections::BTreeMap,
    sync::{Arc, OnceLock},
    time::Duration,
};

use redirector_cdni::{base::prefix::Prefix, fci::NetworkMap};
use redirector_routing::geo::Geo;
use serde::Serialize;
use serde_json::{Value, json};

use super::{
    coverage::{Family, Pids},
    directory::{self, Resource},
    error::AltoError,
    filter::Filter,
    properties::{Lookup, Properties},
};
use crate::peers::downstream::{
    document::{Document, MEDIA_TYPE, fingerprint, to_json},
    offer::Offer,
};

/// A resource, with the input that it takes.
pub enum Query {
    NetworkMap,
    Advertisement,
    FilteredAdvertisement(Filter),
    Properties,
    FilteredProperties(Lookup),
}

impl Query {
    pub fn read(resource: Resource, input: &Value) -> Result<Self, AltoError> {
        Ok(match resource {
            Resource::NetworkMap => Self::NetworkMap,
            Resource::Advertisement => Self::Advertisement,
            Resource::FilteredAdvertisement => Self::FilteredAdvertisement(Filter::read(input)?),
            Resource::Properties => Self::Properties,
            Resource::FilteredProperties => Self::FilteredProperties(Lookup::read(input)?),
        })
    }
}

pub struct Publication {
    pub directory: Arc<Document>,
    /// The advertisement as an RFC 8008 document.
    pub plain: Arc<Document>,
    /// The longest silence on an update stream.
    pub keep_alive: Duration,
    offer: Offer,
    geo: Arc<Geo>,
    pids: [Pids; 2],
    map_vtag: Value,
    /// The `meta` of the advertisement, full or filtered.
    meta: Value,
    network_map: Arc<Document>,
    advertisement: Arc<Document>,
    /// These can be large, and many uCDNs never ask for them.
    properties: OnceLock<Properties>,
    full_properties: OnceLock<Arc<Document>>,
}

/// A response with its `meta` and one more member.
#[derive(Serialize)]
struct Message<'a, T> {
    meta: &'a Value,
    #[serde(flatten)]
    data: BTreeMap<&'a str, T>,
}

fn document(resource: Resource, meta: &Value, member: &str, data: impl Serialize) -> Arc<Document> {
    let data = BTreeMap::from([(member, data)]);
    // A filtered advertisement has the tag of the whole, which says nothing of the filter.
    let tag = meta["vtag"]["tag"]
        .as_str()
        .filter(|_| resource.accepts().is_none());
    Document::new(resource.media_type(), tag, &Message { meta, data })
}

impl Publication {
    pub fn new(offer: Offer, geo: Arc<Geo>, keep_alive: Duration) -> Self {
        let vtag = |resource: Resource, content: &[u8]| json!({ "resource-id": resource.id(), "tag": fingerprint(content) });
        let groups = address_groups(&offer.network_map);
        let map_vtag = vtag(Resource::NetworkMap, &to_json(&groups));
        let names_pids = offer.pids().next().is_some();
        let dependency = names_pids.then_some(&map_vtag);
        let content = to_json(&(&offer.capabilities, dependency));
        let mut meta = json!({ "vtag": vtag(Resource::Advertisement, &content) });
        if names_pids {
            meta["dependent-vtags"] = json!([map_vtag]);
        }
        let pids = Family::ALL.map(|family| Pids::new(&offer.network_map, family));
        let plain = offer.capabilities.iter().map(|it| without_pids(it, &pids));
        let plain = BTreeMap::from([("capabilities", plain.collect::<Vec<_>>())]);
        Self {
            directory: Document::new(
                directory::MEDIA_TYPE,
                None,
                &directory::directory(names_pids),
            ),
            plain: Document::new(MEDIA_TYPE, None, &plain),
            keep_alive,
            network_map: document(
                Resource::NetworkMap,
                &json!({ "vtag": map_vtag }),
                "network-map",
                groups,
            ),
            advertisement: advertisement(Resource::Advertisement, &meta, offer.capabilities.iter()),
            offer,
            geo,
            pids,
            map_vtag,
            meta,
            properties: OnceLock::new(),
            full_properties: OnceLock::new(),
        }
    }

    /// May take long.
    pub fn render(&self, query: &Query) -> Arc<Document> {
        match query {
            Query::NetworkMap => Arc::clone(&self.network_map),
            Query::Advertisement => Arc::clone(&self.advertisement),
            Query::FilteredAdvertisement(filter) => {
                let selected = self
                    .offer
                    .capabilities
                    .iter()
                    .filter(|it| filter.selects(it));
                advertisement(Resource::FilteredAdvertisement, &self.meta, selected)
            }
            Query::Properties => Arc::clone(
                self.full_properties
                    .get_or_init(|| self.property_map(&Lookup::FULL)),
            ),
            Query::FilteredProperties(lookup) => self.property_map(lookup),
        }
    }

    fn property_map(&self, lookup: &Lookup) -> Arc<Document> {
        let arrange = || Properties::new(&self.offer, &self.pids, &self.geo);
        let map = self
            .properties
            .get_or_init(arrange)
            .look_up(lookup, &self.pids);
        // In the order of the directory's `uses` (RFC 9240 §7.6).
        let meta = json!({ "dependent-vtags": [self.meta["vtag"], self.map_vtag] });
        document(Resource::Properties, &meta, "property-map", map)
    }
}

fn advertisement<'a>(
    resource: Resource,
    meta: &Value,
    capabilities: impl Iterator<Item = &'a Value>,
) -> Arc<Document> {
    let data = BTreeMap::from([("capabilities-with-footprints", Vec::from_iter(capabilities))]);
    document(resource, meta, "cdni-advertisement", data)
}

fn address_groups(map: &NetworkMap) -> BTreeMap<String, BTreeMap<&'static str, Vec<Prefix>>> {
    let group = |prefixes: &[Prefix]| {
        let mut group = BTreeMap::<_, Vec<_>>::new();
        for &prefix in prefixes {
            group
                .entry(Family::of(prefix).name())
                .or_default()
                .push(prefix);
        }
        group
    };
    map.iter()
        .map(|(pid, prefixes)| (pid.clone(), group(prefixes)))
        .collect()
}

/// A capability with its PIDs written out as prefixes, for a reader that has no network map.
fn without_pids(capability: &Value, pids: &[Pids; 2]) -> Value {
    let is = |footprint: &Value, kind: &str| footprint["footprint-type"] == kind;
    let values = |footprint: &Value| {
        footprint["footprint-value"]
            .as_array()
            .cloned()
            .unwrap_or_default()
    };
    let written_out = |footprint: Value| {
        if !is(&footprint, "altopid") {
            return vec![footprint];
        }
        let names = values(&footprint);
        let of_family = |pids: &Pids| {
            let ranges = names
                .iter()
                .filter_map(Value::as_str)
                .flat_map(|pid| pids.ranges(pid));
            let prefixes = ranges.flat_map(|range| range.prefixes());
            let prefixes: Vec<_> = prefixes
                .filter(|&it| Family::of(it) == pids.family)
                .collect();
            let kind = format!("{}cidr", pids.family.name());
            (!prefixes.is_empty())
                .then(|| json!({ "footprint-type": kind, "footprint-value": prefixes }))
        };
        pids.iter().filter_map(of_family).collect()
    };
    let mut capability = capability.clone();
    let footprints = capability
        .get_mut("footprints")
        .and_then(Value::as_array_mut);
    for footprint in footprints.into_iter().flatten() {
        let members = match is(footprint, "footprintunion") {
            true => values(footprint),
            false if is(footprint, "altopid") => vec![footprint.take()],
            false => continue,
        };
        let members: Vec<_> = members.into_iter().flat_map(written_out).collect();
        *footprint = match <[Value; 1]>::try_from(members) {
            Ok([only]) => only,
            Err(members) => {
                json!({ "footprint-type": "footprintunion", "footprint-value": members })
            }
        };
    }
    capability
}
