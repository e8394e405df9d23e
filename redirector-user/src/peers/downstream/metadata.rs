//! Reading a uCDN's HostIndex (RFC 8006 §4.1) for what routing needs: hosts and their fallbacks.

use std::path::Path;

use anyhow::{Context, bail, ensure};
use redirector_cdni::base::{
    endpoint::{Endpoint, Host, Scheme},
    name::Pattern,
    text::{self, excerpt},
};
use redirector_routing::{
    config::{host::MAX_HOSTS, http::BaseUrl},
    file::read_bytes,
};
use serde_json::Value;

pub const FALLBACK_TARGET: &str = "MI.FallbackTarget";
pub const ACCEPT: &str = "application/cdni, application/json";

/// The most bytes in a HostIndex with all that it links to.
pub const MAX_METADATA: usize = 32 << 20;

#[derive(Clone, Debug, PartialEq)]
pub struct Listed {
    pub name: Pattern,
    pub fallback: Option<BaseUrl>,
}

pub fn read_file(path: &Path) -> anyhow::Result<(Vec<Listed>, Value)> {
    let read = || {
        let index = decode(read_bytes(path)?)?;
        anyhow::Ok((parse(&index)?, index))
    };
    read().with_context(|| format!("cannot use the metadata in {}", path.display()))
}

pub fn decode(bytes: Vec<u8>) -> anyhow::Result<Value> {
    let text = text::decode(bytes)?;
    ensure!(
        text.len() <= MAX_METADATA,
        "it is larger than {} MiB",
        MAX_METADATA >> 20
    );
    serde_json::from_str(&text).context("it is not JSON")
}

/// A fault anywhere refuses the whole. Links must have been replaced by what they lead to.
pub fn parse(index: &Value) -> anyhow::Result<Vec<Listed>> {
    let hosts = index["hosts"].as_array();
    let hosts = hosts.context(r#"expected a HostIndex, such as {"hosts": [...]}"#)?;
    ensure!(
        hosts.len() <= MAX_HOSTS,
        "it lists more than {MAX_HOSTS} hosts"
    );
    let read = |(at, host)| host_match(host).with_context(|| format!("hosts[{at}]"));
    let listed = hosts.iter().enumerate().map(read);
    listed.filter_map(Result::transpose).collect()
}

/// `None` for an address, as only names are steered.
fn host_match(object: &Value) -> anyhow::Result<Option<Listed>> {
    let text = member(object, "host")?.trim();
    let parent = text.strip_prefix("*.");
    let endpoint: Endpoint = parent.unwrap_or(text).parse().context("host")?;
    let Host::Name(name) = endpoint.host else {
        return Ok(None);
    };
    let host_metadata = unlinked(&object["host-metadata"]).context("host-metadata")?;
    let objects = match &host_metadata["metadata"] {
        Value::Null => &[][..],
        Value::Array(objects) => objects,
        _ => bail!("host-metadata.metadata: expected a list"),
    };
    let mut fallback = None;
    for (at, object) in objects.iter().enumerate() {
        let found =
            fallback_target(object).with_context(|| format!("host-metadata.metadata[{at}]"))?;
        fallback = fallback.or(found);
    }
    let wildcard = parent.is_some();
    let name = Pattern { name, wildcard };
    Ok(Some(Listed { name, fallback }))
}

/// RFC 8804 §3.1. `None` for other metadata, which is the surrogates' to enforce.
fn fallback_target(object: &Value) -> anyhow::Result<Option<BaseUrl>> {
    if !may_hold_fallback(object) {
        return Ok(None);
    }
    member(object, "generic-metadata-type")?;
    let value = &object["generic-metadata-value"];
    let scheme = match &value["scheme"] {
        Value::Null => String::new(),
        _ => member(value, "scheme")?.trim().to_ascii_lowercase(),
    };
    let scheme = match scheme.as_str() {
        "" => None,
        "http" => Some(Scheme::Http),
        "https" => Some(Scheme::Https),
        other => bail!("the scheme {:?} is neither http nor https", excerpt(other)),
    };
    Ok(Some(BaseUrl {
        scheme,
        endpoint: member(value, "host")?.parse()?,
        path_prefix: Default::default(),
    }))
}

/// Whether a GenericMetadata object, or a Link to one, may be a FallbackTarget.
pub fn may_hold_fallback(object: &Value) -> bool {
    let kind = object["generic-metadata-type"]
        .as_str()
        .or(object["type"].as_str());
    kind.is_none_or(|kind| kind.trim().eq_ignore_ascii_case(FALLBACK_TARGET))
}

fn member<'a>(object: &'a Value, key: &str) -> anyhow::Result<&'a str> {
    let text = unlinked(object)?[key].as_str();
    text.with_context(|| format!("expected a string as {key:?}"))
}

fn unlinked(object: &Value) -> anyhow::Result<&Value> {
    ensure!(
        object["href"].is_null(),
        "this link cannot be followed; put the object in its place"
    );
    Ok(object)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn index(metadata: Value) -> Value {
        json!({ "hosts": [
            { "host": "192.0.2.1" },
            { "host": "A.ucdn.example:8080", "host-metadata": { "metadata": metadata } },
        ]})
    }

    fn fallback(value: Value) -> Value {
        json!([
            { "generic-metadata-type": "MI.SourceMetadata", "generic-metadata-value": {} },
            { "type": "MI.LocationACL", "href": "https://ucdn.example/acl" },
            { "generic-metadata-type": "mi.fallbacktarget", "generic-metadata-value": value },
        ])
    }

    #[test]
    fn the_fallback_is_found_among_other_metadata() {
        for (value, expected) in [
            (
                json!({ "host": "f.example", "scheme": "https" }),
                "https://f.example",
            ),
            (
                json!({ "host": "f.example:81", "scheme": "" }),
                "//f.example:81",
            ),
        ] {
            let listed = Listed {
                name: "a.ucdn.example".parse().unwrap(),
                fallback: Some(expected.parse().unwrap()),
            };
            assert_eq!(parse(&index(fallback(value))).unwrap(), [listed]);
        }
    }

    #[test]
    fn a_fault_is_named_by_its_path() {
        let in_fallback = "hosts[1]: host-metadata.metadata[2]: ";
        for (index, start) in [
            (json!([]), "expected a HostIndex"),
            (
                json!({ "hosts": [7] }),
                "hosts[0]: expected a string as \"host\"",
            ),
            (json!({ "hosts": [{ "href": "x" }] }), "hosts[0]: this link"),
            (
                index(json!({})),
                "hosts[1]: host-metadata.metadata: expected a list",
            ),
            (index(fallback(json!({}))), in_fallback),
            (
                index(fallback(json!({ "host": "a@b.example" }))),
                in_fallback,
            ),
            (index(fallback(json!({ "host": "a\r\nb: c" }))), in_fallback),
            (
                index(fallback(json!({ "host": "a", "scheme": "file" }))),
                in_fallback,
            ),
        ] {
            let error = format!("{:#}", parse(&index).unwrap_err());
            assert!(error.starts_with(start) && !error.contains('\n'), "{error}");
        }
    }
}
