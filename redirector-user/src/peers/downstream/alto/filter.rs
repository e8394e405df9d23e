//! Filtering an advertisement by capability (RFC 9241 §5).

use serde_json::Value;

use super::error::{AltoError, required};

const FIELD: &str = "cdni-capabilities";
/// As one of the drafts has it.
const DRAFT_FIELD: &str = "cdni-fci-capabilities";
const MAX_CAPABILITIES: usize = 256;

/// The property that a type's value must have (RFC 8008 §5), which is what a filter compares.
const MANDATORY: [(&str, &str); 5] = [
    ("FCI.DeliveryProtocol", "delivery-protocols"),
    ("FCI.AcquisitionProtocol", "acquisition-protocols"),
    ("FCI.RedirectionMode", "redirection-modes"),
    ("FCI.Logging", "record-type"),
    ("FCI.Metadata", "metadata"),
];

/// Types and values. An empty filter selects everything.
pub struct Filter(Vec<(String, Value)>);

impl Filter {
    pub fn read(request: &Value) -> Result<Self, AltoError> {
        let field = [FIELD, DRAFT_FIELD]
            .into_iter()
            .find(|&key| request.get(key).is_some());
        // The drafts let a client leave the list out.
        if field.is_none() && request.is_object() {
            return Ok(Self(Vec::new()));
        }
        let wanted = required(request, field.unwrap_or(FIELD), Value::as_array)?;
        let read = |(at, capability): (usize, &Value)| {
            let value = &capability["capability-value"];
            let is_consistent = |kind: &&str| match mandatory(kind) {
                Some("record-type") => value["record-type"].is_string(),
                Some(key) => value[key].is_array(),
                None => !value.is_null(),
            };
            let kind = capability["capability-type"].as_str().filter(is_consistent);
            let kind = kind.filter(|_| at < MAX_CAPABILITIES);
            let kind = kind.ok_or_else(|| AltoError::invalid(FIELD, capability.clone()))?;
            Ok((kind.to_owned(), value.clone()))
        };
        let wanted = wanted.iter().enumerate().map(read);
        wanted.collect::<Result<_, _>>().map(Self)
    }

    pub fn selects(&self, capability: &Value) -> bool {
        let offered_kind = capability["capability-type"].as_str().unwrap_or_default();
        let offered = &capability["capability-value"];
        let is_superset = |(kind, wanted): &(String, Value)| {
            kind.eq_ignore_ascii_case(offered_kind)
                && match mandatory(kind) {
                    // The example of RFC 9241 §4.2.2 has the bare list.
                    Some(key) if offered.is_array() => includes(offered, &wanted[key]),
                    Some(key) => includes(&offered[key], &wanted[key]),
                    // RFC 8804 §2.3 makes none of its properties mandatory.
                    None if kind.eq_ignore_ascii_case("FCI.RedirectTarget") => true,
                    None => includes(offered, wanted),
                }
        };
        self.0.is_empty() || self.0.iter().any(is_superset)
    }
}

fn mandatory(kind: &str) -> Option<&'static str> {
    let known = MANDATORY
        .iter()
        .find(|(name, _)| name.eq_ignore_ascii_case(kind));
    known.map(|&(_, key)| key)
}

fn includes(offered: &Value, wanted: &Value) -> bool {
    match (offered, wanted) {
        (_, Value::Object(wanted)) => wanted
            .iter()
            .all(|(key, value)| includes(&offered[key], value)),
        (Value::Array(offered), Value::Array(wanted)) => {
            (wanted.iter()).all(|value| offered.iter().any(|item| includes(item, value)))
        }
        (Value::String(offered), Value::String(wanted)) => offered.eq_ignore_ascii_case(wanted),
        _ => offered == wanted,
    }
}
