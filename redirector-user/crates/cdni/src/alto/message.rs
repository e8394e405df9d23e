//! Media types, and the small messages.

use serde_json::{Value, json};

use crate::base::text::excerpt;

pub mod media {
    pub const DIRECTORY: &str = "application/alto-directory+json";
    pub const NETWORK_MAP: &str = "application/alto-networkmap+json";
    pub const CDNI: &str = "application/alto-cdni+json";
    /// The drafts' name, which one example of RFC 9241 (§4.2.3) still has.
    pub const CDNI_DRAFT: &str = "application/alto-cdnifci+json";
    pub const FILTER: &str = "application/alto-cdnifilter+json";
    pub const STREAM: &str = "text/event-stream";
    pub const STREAM_PARAMETERS: &str = "application/alto-updatestreamparams+json";
    pub const STREAM_CONTROL: &str = "application/alto-updatestreamcontrol+json";
    pub const JSON_PATCH: &str = "application/json-patch+json";
    pub const MERGE_PATCH: &str = "application/merge-patch+json";
    pub const ERROR: &str = "application/alto-error+json";
}

/// RFC 8895 §7.5
pub const CLOSE_STREAM: &str = r#"{"remove":[]}"#;

/// RFC 9241 §5.3. A bare type stands for that type with any value.
pub fn filter_input(filter: &[Value]) -> Value {
    let capability = |wanted: &Value| match wanted {
        Value::String(_) => json!({ "capability-type": wanted, "capability-value": {} }),
        _ => wanted.clone(),
    };
    json!({ "cdni-capabilities": Value::from_iter(filter.iter().map(capability)) })
}

/// What an error response says (RFC 7285 §8.5.2).
pub fn error_in(body: &[u8]) -> Option<String> {
    let response: Value = serde_json::from_slice(body).ok()?;
    let code = excerpt(response["meta"]["code"].as_str()?);
    Some(match response["meta"]["field"].as_str() {
        Some(field) => format!("{code} in {:?}", excerpt(field)),
        None => code,
    })
}

/// A PID name, a resource ID or a substream ID (RFC 7285 §10.1).
pub fn is_identifier(text: &str) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-:@_".contains(&byte);
    (1..=64).contains(&text.len()) && text.bytes().all(is_allowed)
}

/// A media type in lower case, without parameters.
pub(super) fn essence(media_type: &str) -> String {
    let essence = media_type.split(';').next().unwrap_or_default();
    essence.trim().to_ascii_lowercase()
}
