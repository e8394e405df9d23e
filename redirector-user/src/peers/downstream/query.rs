//! Asks any ALTO server's property map which capabilities it offers where (RFC 9241 §6).

use std::collections::BTreeMap;

use anyhow::Context;
use redirector_cdni::base::text::{self, MAX_DOCUMENT, excerpt};
use serde::Serialize;
use serde_json::{Value, json};
use url::Url;

use super::alto::Entity;
use crate::transport::client::{Client, Request, redacted};

const DIRECTORY: &str = "application/alto-directory+json";
const PROPERTY_MAP: &str = "application/alto-propmap+json";
const PARAMETERS: &str = "application/alto-propmapparams+json";
const ACCEPT: &str = "application/alto-directory+json, application/alto-propmap+json, \
                      application/alto-error+json";
const PROPERTY: &str = ".cdni-capabilities";
/// A directory may list others (RFC 7285 §9.2.2).
const MAX_DIRECTORIES: usize = 16;

/// What holds in all of one entity.
#[derive(Debug, PartialEq, Serialize)]
pub struct Finding {
    pub entity: String,
    pub capabilities: Vec<Value>,
}

struct PropertyMap {
    url: Url,
    is_filtered: bool,
    properties: Vec<String>,
}

/// A finding for each entity, followed by those for the longer prefixes inside it.
pub async fn query(
    client: &Client,
    directory: &Url,
    entities: &[Entity],
) -> anyhow::Result<Vec<Finding>> {
    let map = discover(client, directory).await?;
    let request = match map.is_filtered {
        true => {
            let ids: Vec<_> = entities.iter().map(Entity::id).collect();
            let input = json!({ "entities": ids, "properties": map.properties });
            Request::post(map.url, PARAMETERS, input.to_string())
        }
        false => Request::get(map.url),
    };
    let (response, _) = fetch(client, request).await?;
    let listed = response["property-map"].as_object();
    let listed = listed.context("the server's answer has no property-map")?;
    let listed: Vec<_> = (listed.iter())
        .filter_map(|(id, properties)| Some((Entity::parse(id)?, properties)))
        .collect();
    let findings = entities.iter().flat_map(|entity| read(&listed, entity));
    Ok(findings.collect())
}

/// A filtered property map if there is one, else a full one.
async fn discover(client: &Client, root: &Url) -> anyhow::Result<PropertyMap> {
    let (mut directories, mut maps) = (vec![root.clone()], Vec::new());
    for at in 0..MAX_DIRECTORIES {
        let Some(url) = directories.get(at).filter(|_| maps.is_empty()) else {
            break;
        };
        let (directory, base) = fetch(client, Request::get(url.clone())).await?;
        let resources = directory["resources"].as_object();
        let resources =
            resources.with_context(|| format!("{} is not an ALTO directory", redacted(&base)))?;
        for entry in resources.values() {
            let Some(url) = entry["uri"].as_str().and_then(|uri| base.join(uri).ok()) else {
                continue;
            };
            let properties = capability_properties(entry);
            if entry["media-type"] == DIRECTORY && !directories.contains(&url) {
                directories.push(url);
            } else if entry["media-type"] == PROPERTY_MAP && !properties.is_empty() {
                let is_filtered = entry["accepts"].is_string();
                maps.push(PropertyMap {
                    url,
                    is_filtered,
                    properties,
                });
            }
        }
    }
    let best = maps.into_iter().min_by_key(|map| !map.is_filtered);
    best.context("the directory lists no property map with cdni-capabilities")
}

fn capability_properties(entry: &Value) -> Vec<String> {
    let mappings = entry["capabilities"]["mappings"].as_object();
    let lists = mappings
        .into_iter()
        .flatten()
        .filter_map(|(_, list)| list.as_array());
    let names = lists
        .flatten()
        .filter_map(Value::as_str)
        .filter(|name| name.ends_with(PROPERTY));
    let mut names: Vec<_> = names.map(str::to_owned).collect();
    names.sort();
    names.dedup();
    names
}

async fn fetch(client: &Client, request: Request) -> anyhow::Result<(Value, Url)> {
    let shown = excerpt(&redacted(&request.url));
    let fetched = async {
        let request = request
            .accept(ACCEPT)
            .slow_body(std::time::Duration::from_secs(300));
        let response = client.send(request).await?;
        let is_alto_error = response.media_type() == "application/alto-error+json";
        let response = if is_alto_error {
            response
        } else {
            response.success()?
        };
        let url = response.url.clone();
        let text = text::decode(response.bytes(MAX_DOCUMENT).await?)?;
        let body: Value = serde_json::from_str(&text).context("the answer is not JSON")?;
        anyhow::ensure!(
            !is_alto_error,
            "the server refuses: {}",
            excerpt(&body["meta"].to_string())
        );
        anyhow::Ok((body, url))
    };
    fetched
        .await
        .with_context(|| format!("cannot fetch {shown}"))
}

/// A server may leave out what a prefix inherits (RFC 9240 §6.1.3), so each property is taken from
/// the longest prefix around the entity that has it.
fn read(listed: &[(Entity, &Value)], wanted: &Entity) -> Vec<Finding> {
    let mut around: Vec<_> = listed
        .iter()
        .filter(|(entity, _)| entity.holds(wanted))
        .collect();
    around.sort_by(|one, other| one.0.cmp(&other.0));
    let mut inside: Vec<_> = (listed.iter())
        .filter(|(entity, _)| entity != wanted && wanted.holds(entity))
        .collect();
    inside.sort_by(|one, other| one.0.cmp(&other.0));

    // The examples of RFC 9241 name the property otherwise than their directory does.
    let offered = |properties: &Value| -> BTreeMap<String, Value> {
        let members = properties.as_object().into_iter().flatten();
        let members = members.filter(|(name, _)| name.ends_with(PROPERTY));
        members
            .map(|(name, value)| (name.clone(), value.clone()))
            .collect()
    };
    let finding = |entity: &Entity, values: BTreeMap<String, Value>| Finding {
        entity: entity.id(),
        capabilities: values
            .values()
            .filter_map(Value::as_array)
            .flatten()
            .cloned()
            .collect(),
    };
    let inherited = around
        .iter()
        .flat_map(|(_, properties)| offered(properties));
    let own = inside
        .into_iter()
        .map(|(entity, properties)| (entity, offered(properties)));
    let own = own.filter(|(_, values)| !values.is_empty());
    std::iter::once(finding(wanted, inherited.collect()))
        .chain(own.map(|(entity, values)| finding(entity, values)))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_inherits_from_the_longest_prefix_of_its_own_family() {
        let offer = |value: Value| json!({ "x.cdni-capabilities": value });
        let map = [
            ("ipv4:192.0.2.128/25", offer(json!([2]))),
            ("ipv4:192.0.2.0/24", offer(json!([1]))),
            ("ipv4:192.0.2.64/26", json!({ "x.pid": "p" })),
            ("ipv4:192.0.2.7", offer(Value::Null)),
            ("ipv6:::/0", offer(json!([6]))),
        ];
        let listed: Vec<_> = map
            .iter()
            .map(|(id, value)| (Entity::parse(id).unwrap(), value))
            .collect();
        for (wanted, expected) in [
            ("192.0.2.65", json!([[1]])),
            ("192.0.2.200", json!([[2]])),
            ("192.0.2.7", json!([[]])),
            ("198.51.100.1", json!([[]])),
            ("2001:db8::1", json!([[6]])),
            ("192.0.2.0/23", json!([[], [1], [], [2]])),
        ] {
            let findings = read(&listed, &wanted.parse().unwrap());
            let found = findings.into_iter().map(|finding| finding.capabilities);
            assert_eq!(Value::from_iter(found), expected, "{wanted}");
        }
    }
}
