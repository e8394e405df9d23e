//! The JSON of RFC 7975. It is written as the RFC has it, and [`open_caching`] can reshape that.
//! The spellings of the 2014 draft and of that API are read too.

pub mod open_caching;
pub mod request;
pub mod response;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use redirector_cdni::base::{json, text::excerpt};
use serde_json::Value;

pub const REQUEST_TYPE: &str = "application/cdni; ptype=redirection-request";
pub const RESPONSE_TYPE: &str = "application/cdni; ptype=redirection-response";
pub const MAX_BODY: usize = 256 << 10;

fn parse(body: &[u8]) -> Result<Value, String> {
    match json::parse(body) {
        Ok(object @ Value::Object(_)) => Ok(object),
        Ok(_) => Err("the body is not a JSON object".into()),
        Err(cause) => Err(format!("the body is not JSON: {cause}")),
    }
}

fn string<'a>(object: &'a Value, key: &str) -> Result<&'a str, String> {
    (object[key].as_str()).ok_or_else(|| format!("`{key}` is missing, or not a string"))
}

fn parsed<T: std::str::FromStr>(object: &Value, key: &str) -> Result<T, String> {
    let text = string(object, key)?;
    (text.trim().parse()).map_err(|_| format!("`{key}` cannot be {:?}", excerpt(text)))
}

pub fn number(value: &Value) -> Option<u64> {
    value.as_u64().or_else(|| value.as_str()?.parse().ok())
}

/// A list's items, or a value that stands alone.
pub fn items(value: &Value) -> &[Value] {
    match value {
        Value::Array(items) => items,
        Value::Null => &[],
        _ => std::slice::from_ref(value),
    }
}

/// The members `cs-(name)`, or the draft's `cs(Name)`, by their name in lower case.
fn headers<'a>(object: &'a Value, prefix: &str) -> Result<BTreeMap<String, &'a str>, String> {
    let mut found = BTreeMap::new();
    for (key, value) in object.as_object().into_iter().flatten() {
        let name = key.strip_prefix(prefix).and_then(|rest| {
            let rest = rest.strip_prefix('-').unwrap_or(rest);
            rest.strip_prefix('(')?.strip_suffix(')')
        });
        if let Some((name, value)) = name.zip(value.as_str()) {
            let earlier = found.insert(name.to_ascii_lowercase(), value);
            if earlier.is_some_and(|earlier| earlier != value) {
                return Err(format!("the header {:?} has two values", excerpt(name)));
            }
        }
    }
    Ok(found)
}
