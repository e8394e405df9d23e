//! Finding an advertisement in an information resource directory (RFC 7285 §9).

use std::fmt;

use anyhow::{Context, bail, ensure};
use serde::{
    Deserialize, Deserializer,
    de::{MapAccess, Visitor},
};
use serde_json::{Map, Value, json};
use url::Url;

use super::message::{essence, filter_input, media};
use crate::base::text::excerpt;

/// The resources of one or more directories, in the order in which they are listed.
#[derive(Default)]
pub struct Directory(Vec<Entry>);

struct Entry {
    id: String,
    url: Url,
    media_type: String,
    /// It is called by POST.
    takes_input: bool,
    uses: Vec<String>,
    capabilities: Value,
}

/// What to ask a server for.
#[derive(Clone, Debug, PartialEq)]
pub struct Plan {
    pub advertisement: Resource,
    pub network_map: Option<Resource>,
    /// An update stream that carries both, with the request that opens it as its input.
    pub stream: Option<Resource>,
    /// Other advertisements that could have been meant.
    pub passed_over: Vec<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Resource {
    pub id: String,
    pub url: Url,
    pub input: Option<Value>,
}

impl Directory {
    /// Adds a directory's entries, and returns the URLs of the directories among them. An entry
    /// that makes no sense is skipped, as it may be of a service that we do not use.
    pub fn add(&mut self, text: &str, base: &Url) -> anyhow::Result<Vec<Url>> {
        #[derive(Deserialize)]
        struct Response {
            resources: InOrder,
        }
        let response: Response = serde_json::from_str(text).context("it is no ALTO directory")?;
        let entries = response.resources.0.into_iter();
        let entries = entries.filter_map(|(id, entry)| Entry::new(id, &entry, base));
        let (nested, resources): (Vec<_>, Vec<_>) =
            entries.partition(|entry| entry.media_type == media::DIRECTORY);
        self.0.extend(resources);
        Ok(nested.into_iter().map(|entry| entry.url).collect())
    }

    /// Without a resource ID, it takes the first advertisement, preferring a full one unless there
    /// is a filter.
    pub fn plan(&self, resource: Option<&str>, filter: Option<Value>) -> anyhow::Result<Plan> {
        let is_cdni =
            |entry: &&Entry| matches!(&*entry.media_type, media::CDNI | media::CDNI_DRAFT);
        let listed: Vec<_> = self.0.iter().filter(is_cdni).collect();
        ensure!(!listed.is_empty(), "it lists no CDNI advertisement");
        let has_full = listed.iter().any(|entry| !entry.takes_input);
        let wanted = |entry: &&&Entry| match resource {
            Some(id) => entry.id == id && (entry.takes_input || filter.is_none()),
            None => entry.takes_input == (filter.is_some() || !has_full),
        };
        let mut candidates = listed.iter().filter(wanted);
        let Some(chosen) = candidates.next() else {
            let ids: Vec<_> = listed.iter().take(8).map(|e| excerpt(&e.id)).collect();
            bail!("`resource` and `filter` fit none of its advertisements, {ids:?}");
        };
        let passed_over = candidates.take(8).map(|entry| excerpt(&entry.id)).collect();
        let input = filter.or_else(|| chosen.takes_input.then(|| filter_input(&[])));
        let advertisement = chosen.resource(input);
        let network_map = self.network_map_of(chosen)?;
        let followed: Vec<_> = network_map.iter().chain([&advertisement]).collect();
        Ok(Plan {
            stream: self.0.iter().find_map(|entry| entry.stream_of(&followed)),
            advertisement,
            network_map,
            passed_over,
        })
    }

    fn network_map_of(&self, advertisement: &Entry) -> anyhow::Result<Option<Resource>> {
        let mut maps = Vec::new();
        for id in advertisement.uses.iter().take(16) {
            let used = self.0.iter().find(|entry| entry.id == *id);
            let missing = || {
                format!(
                    "the advertisement uses {:?}, which is not listed",
                    excerpt(id)
                )
            };
            let used = used.with_context(missing)?;
            maps.extend((used.media_type == media::NETWORK_MAP).then(|| used.resource(None)));
        }
        ensure!(
            maps.len() <= 1,
            "the advertisement uses several network maps, so its PIDs are ambiguous"
        );
        Ok(maps.pop())
    }
}

impl Entry {
    fn new(id: String, entry: &Value, base: &Url) -> Option<Self> {
        let uses = entry["uses"].as_array().into_iter().flatten();
        Some(Self {
            id,
            url: base.join(entry["uri"].as_str()?).ok()?,
            media_type: essence(entry["media-type"].as_str()?),
            takes_input: !entry["accepts"].is_null(),
            uses: uses.filter_map(Value::as_str).map(str::to_owned).collect(),
            capabilities: entry["capabilities"].clone(),
        })
    }

    fn resource(&self, input: Option<Value>) -> Resource {
        Resource {
            id: self.id.clone(),
            url: self.url.clone(),
            input,
        }
    }

    /// RFC 8895 §6.5. Each substream is named after its resource.
    fn stream_of(&self, followed: &[&Resource]) -> Option<Resource> {
        let carries_all = followed.iter().all(|wanted| self.uses.contains(&wanted.id));
        if self.media_type != media::STREAM || !carries_all {
            return None;
        }
        let substream = |resource: &&Resource| {
            let mut request = json!({ "resource-id": resource.id });
            let changes = &self.capabilities["incremental-change-media-types"][&resource.id];
            let mut changes = changes.as_str().unwrap_or_default().split(',').map(essence);
            if !changes.all(|kind| matches!(&*kind, "" | media::JSON_PATCH | media::MERGE_PATCH)) {
                request["incremental-changes"] = false.into();
            }
            if let Some(input) = &resource.input {
                request["input"] = input.clone();
            }
            (resource.id.clone(), request)
        };
        let add: Map<_, _> = followed.iter().map(substream).collect();
        Some(self.resource(Some(json!({ "add": add }))))
    }
}

/// An object's members in the order of the text.
struct InOrder(Vec<(String, Value)>);

impl<'de> Deserialize<'de> for InOrder {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self(Vec::new()))
    }
}

impl<'de> Visitor<'de> for InOrder {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object of resources")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut members: A) -> Result<Self, A::Error> {
        while let Some(member) = members.next_entry()? {
            self.0.push(member);
        }
        Ok(self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn directory() -> Directory {
        let text = r#"{"resources": {
            "search": {"uri": "search", "media-type": "application/alto-cdni+json",
                       "accepts": "application/alto-cdnifilter+json"},
            "plain": {"uri": "/plain", "media-type": "Application/ALTO-CDNI+json; charset=utf-8"},
            "by-pid": {"uri": "by-pid", "media-type": "application/alto-cdni+json", "uses": ["map"]},
            "map": {"uri": "map", "media-type": "application/alto-networkmap+json"},
            "senseless": 7,
            "updates": {"uri": "updates", "media-type": "text/event-stream", "uses": ["map", "by-pid"],
                        "capabilities": {"incremental-change-media-types": {
                            "map": "application/x-diff",
                            "by-pid": "application/merge-patch+json, application/json-patch+json"}}}
        }}"#;
        let (mut directory, base) = (Directory::default(), "https://a.example/alto/ird");
        directory.add(text, &base.parse().unwrap()).unwrap();
        directory
    }

    #[test]
    fn the_first_full_advertisement_is_the_default() {
        let plan = directory().plan(None, None).unwrap();
        assert_eq!(plan.advertisement.url.as_str(), "https://a.example/plain");
        assert_eq!(
            (plan.stream, plan.passed_over),
            (None, vec!["by-pid".into()])
        );
    }

    #[test]
    fn a_filter_needs_a_filtered_resource() {
        let plan = directory().plan(None, Some(json!({}))).unwrap();
        assert_eq!(plan.advertisement.url.path(), "/alto/search");
        assert!(directory().plan(Some("plain"), Some(json!({}))).is_err());
    }

    #[test]
    fn changes_of_an_unknown_kind_are_declined() {
        let plan = directory().plan(Some("by-pid"), None).unwrap();
        let expected = json!({"add": {
            "map": {"resource-id": "map", "incremental-changes": false},
            "by-pid": {"resource-id": "by-pid"},
        }});
        assert_eq!(plan.stream.unwrap().input, Some(expected));
    }
}
