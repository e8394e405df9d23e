//! Where the Request Routing Interface of SVTA's Open Caching API departs from RFC 7975.

use serde_json::{Value, json};

use crate::peers::ri::model::{Question, code};

pub const REQUEST_TYPE: &str = "application/cdni;ptype=redirection-request";
pub const RESPONSE_TYPE: &str = "application/cdni;ptype=redirection-response";

/// The API has no `dns-only`, and only three methods.
pub fn can_ask(question: &Question) -> bool {
    match question {
        Question::Dns { dns_only, .. } => !dns_only,
        Question::Http(http) => matches!(&*http.method, "GET" | "HEAD" | "OPTIONS"),
    }
}

/// Gives a request or a response of the RFC the API's shape.
pub fn reshape(message: &mut Value) {
    let mut change = |pointer, to: fn(Value) -> Value| {
        if let Some(member) = message.pointer_mut(pointer) {
            *member = to(member.take());
        }
    };
    change("/dns/c-subnet", |subnet| json!([subnet]));
    change("/scope", |mut scope| scope["iprange"].take());
    change("/http/cs-version", version);
    change("/http/sc-version", version);
    change("/error/error-code", |number| match number.as_u64() {
        Some(500..=506) => number,
        Some(..500) => code::BAD_REQUEST.into(),
        _ => code::REFUSED.into(),
    });
}

/// The API knows no version before 1.1.
fn version(written: Value) -> Value {
    json!(match written.as_str() {
        Some("HTTP/2" | "HTTP/2.0") => "HTTP/2",
        Some("HTTP/3" | "HTTP/3.0") => "HTTP/3",
        _ => "HTTP/1.1",
    })
}
