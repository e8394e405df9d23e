//! Puts what the reader forgives into RFC 8008's own spelling, for readers that forgive less.

use serde_json::{Map, Value};

use super::json::letters;

/// Respells a capability's members and its footprints. Its value stays as it is.
pub fn respell(capability: &mut Value) {
    let Some(members) = capability.as_object_mut() else {
        return;
    };
    if let Some(kind) = member(members, "capability-type") {
        trim(kind);
    }
    member(members, "capability-value");
    list(members, "footprints").for_each(respell_footprint);
}

fn respell_footprint(footprint: &mut Value) {
    let Some(members) = footprint.as_object_mut() else {
        return;
    };
    let Some(Value::String(kind)) = member(members, "footprint-type") else {
        return;
    };
    *kind = kind.trim().to_ascii_lowercase();
    let respell_value = match kind.as_str() {
        "footprintunion" => respell_footprint,
        "ipv4cidr" | "ipv6cidr" | "asn" | "countrycode" | "subdivisioncode" | "altopid" => trim,
        _ => return,
    };
    list(members, "footprint-value").for_each(respell_value);
}

/// Renames the member that is read as `key`. Two of them are left for the reader to refuse.
fn member<'a>(members: &'a mut Map<String, Value>, key: &str) -> Option<&'a mut Value> {
    let is_meant = |written: &&String| letters(written.trim()).eq(letters(key));
    let written: Vec<_> = members.keys().filter(is_meant).take(2).cloned().collect();
    let [written] = &written[..] else {
        return None;
    };
    if written != key {
        let value = members.remove(written)?;
        members.insert(key.to_owned(), value);
    }
    members.get_mut(key).filter(|value| !value.is_null())
}

/// The items of a member. A lone value becomes a list of one.
fn list<'a>(members: &'a mut Map<String, Value>, key: &str) -> impl Iterator<Item = &'a mut Value> {
    let items = member(members, key).and_then(|value| {
        if !value.is_array() {
            *value = Value::Array(vec![value.take()]);
        }
        value.as_array_mut()
    });
    items.into_iter().flatten()
}

fn trim(value: &mut Value) {
    if let Value::String(text) = value
        && text.trim().len() != text.len()
    {
        *text = text.trim().to_owned();
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn respelt(mut capability: Value) -> Value {
        respell(&mut capability);
        capability
    }

    #[test]
    fn keys_types_and_lone_values_get_the_standard_spelling() {
        let written = json!({
            "Capability_Type": " FCI.Logging",
            "capabilityValue": { "Own_Key": " kept " },
            " Footprints": {
                "footprint_type": "FootprintUnion ",
                "footprint_value": [
                    { "footprintType": "AltoPID", "footprintValue": " inner" },
                    { "footprint_type": "novel", "footprint-value": { "Any_Shape": 1 } },
                ],
            },
        });
        let standard = json!({
            "capability-type": "FCI.Logging",
            "capability-value": { "Own_Key": " kept " },
            "footprints": [{
                "footprint-type": "footprintunion",
                "footprint-value": [
                    { "footprint-type": "altopid", "footprint-value": ["inner"] },
                    { "footprint-type": "novel", "footprint-value": { "Any_Shape": 1 } },
                ],
            }],
        });
        assert_eq!(respelt(written), standard);
        assert_eq!(respelt(standard.clone()), standard);
    }

    #[test]
    fn a_member_that_is_there_twice_or_null_is_left_alone() {
        for written in [
            json!({ "footprints": [], "Footprints": {} }),
            json!({ "footprints": null }),
        ] {
            assert_eq!(respelt(written.clone()), written);
        }
    }
}
