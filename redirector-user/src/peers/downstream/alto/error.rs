//! ALTO error objects (RFC 7285 §8.5.2), and reading a request so as to give them.

use std::fmt::Display;

use http::StatusCode;
use serde_json::{Value, json};

use crate::transport::server::{Response, reply};

/// The error's `meta`.
#[derive(Debug, PartialEq)]
pub struct AltoError(Value);

impl AltoError {
    pub fn syntax(cause: impl Display) -> Self {
        Self(json!({ "code": "E_SYNTAX", "syntax-error": cause.to_string() }))
    }

    pub fn missing(field: &str) -> Self {
        Self(json!({ "code": "E_MISSING_FIELD", "field": field }))
    }

    pub fn wrong_type(field: &str) -> Self {
        Self(json!({ "code": "E_INVALID_FIELD_TYPE", "field": field }))
    }

    pub fn invalid(field: &str, value: impl Into<Value>) -> Self {
        Self(json!({ "code": "E_INVALID_FIELD_VALUE", "field": field, "value": value.into() }))
    }

    pub fn into_response(self) -> Response {
        let body = json!({ "meta": self.0 }).to_string();
        reply(StatusCode::BAD_REQUEST, "application/alto-error+json", body)
    }
}

/// A member of a request's object, as `cast` reads it. Null counts as absent.
pub fn optional<'a, T>(
    object: &'a Value,
    field: &str,
    cast: impl FnOnce(&'a Value) -> Option<T>,
) -> Result<Option<T>, AltoError> {
    if !object.is_object() {
        return Err(AltoError::syntax(format_args!(
            "expected an object with {field:?}"
        )));
    }
    let member = object.get(field).filter(|member| !member.is_null());
    let read = member.map(|member| cast(member).ok_or_else(|| AltoError::wrong_type(field)));
    read.transpose()
}

pub fn required<'a, T>(
    object: &'a Value,
    field: &str,
    cast: impl FnOnce(&'a Value) -> Option<T>,
) -> Result<T, AltoError> {
    optional(object, field, cast)?.ok_or_else(|| AltoError::missing(field))
}

pub fn strings(list: &Value) -> Option<Vec<&str>> {
    list.as_array()?.iter().map(Value::as_str).collect()
}
