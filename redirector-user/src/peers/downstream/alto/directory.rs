//! Our resources, and the information resource directory that lists them (RFC 9241 §3.7.1).

use serde_json::{Value, json};

use super::{
    entity::PID_DOMAIN,
    properties::{CAPABILITIES, PID},
};

pub const MEDIA_TYPE: &str = "application/alto-directory+json";
pub const JSON_PATCH: &str = "application/json-patch+json";
pub const UPDATES: &str = "updates";

/// In the order in which a stream sends them: each after those that it depends on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Resource {
    NetworkMap,
    Advertisement,
    FilteredAdvertisement,
    Properties,
    FilteredProperties,
}

impl Resource {
    const ALL: [Self; 5] = [
        Self::NetworkMap,
        Self::Advertisement,
        Self::FilteredAdvertisement,
        Self::Properties,
        Self::FilteredProperties,
    ];

    pub fn named(id: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|resource| resource.id() == id)
    }

    /// Also its URI, relative to the directory's, so that it holds behind any proxy.
    pub fn id(self) -> &'static str {
        match self {
            Self::NetworkMap => "network-map",
            Self::Advertisement => "cdni",
            Self::FilteredAdvertisement => "filtered-cdni",
            Self::Properties => "properties",
            Self::FilteredProperties => "filtered-properties",
        }
    }

    pub fn media_type(self) -> &'static str {
        match self {
            Self::NetworkMap => "application/alto-networkmap+json",
            Self::Advertisement | Self::FilteredAdvertisement => "application/alto-cdni+json",
            Self::Properties | Self::FilteredProperties => "application/alto-propmap+json",
        }
    }

    pub fn accepts(self) -> Option<&'static str> {
        match self {
            Self::FilteredAdvertisement => Some("application/alto-cdnifilter+json"),
            Self::FilteredProperties => Some("application/alto-propmapparams+json"),
            _ => None,
        }
    }
}

/// `names_pids` is whether the advertisement depends on the network map.
pub fn directory(names_pids: bool) -> Value {
    let (map, advertisement) = (Resource::NetworkMap.id(), Resource::Advertisement.id());
    let entry = |resource: Resource| {
        let mut entry = json!({ "uri": resource.id(), "media-type": resource.media_type() });
        if let Some(accepts) = resource.accepts() {
            entry["accepts"] = accepts.into();
        }
        match resource {
            Resource::Advertisement | Resource::FilteredAdvertisement if names_pids => {
                entry["uses"] = json!([map]);
            }
            Resource::Properties | Resource::FilteredProperties => {
                entry["uses"] = json!([advertisement, map]);
                let has_pid = resource == Resource::FilteredProperties;
                let of_addresses = &[CAPABILITIES, PID][..1 + usize::from(has_pid)];
                entry["capabilities"] = json!({ "mappings": {
                    "ipv4": of_addresses,
                    "ipv6": of_addresses,
                    "asn": [CAPABILITIES],
                    "countrycode": [CAPABILITIES],
                    "subdivisioncode": [CAPABILITIES],
                    PID_DOMAIN: [CAPABILITIES],
                }});
            }
            _ => {}
        }
        (resource.id(), entry)
    };
    let ids = Resource::ALL.map(Resource::id);
    let mut resources = Value::from_iter(Resource::ALL.map(entry));
    resources[UPDATES] = json!({
        "uri": UPDATES,
        "media-type": "text/event-stream",
        "accepts": "application/alto-updatestreamparams+json",
        "uses": ids,
        "capabilities": {
            "incremental-change-media-types": Value::from_iter(ids.map(|id| (id, JSON_PATCH))),
            "support-stream-control": true,
        },
    });
    json!({ "meta": { "default-alto-network-map": map }, "resources": resources })
}
