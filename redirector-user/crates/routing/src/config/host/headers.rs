//! `http-headers`: fixed headers for a host's redirects.

use std::collections::BTreeMap;

use http::{HeaderName, HeaderValue};
use redirector_cdni::base::text::excerpt;
use serde::Deserialize;

use crate::config::ri::NEVER_PASSED;

/// Proxies refuse a head that is much larger.
const MAX_BYTES: usize = 8 << 10;

/// Each name is there once.
#[derive(Debug, PartialEq, Deserialize)]
#[serde(try_from = "BTreeMap<String, String>")]
pub struct Headers(pub Vec<(HeaderName, HeaderValue)>);

impl TryFrom<BTreeMap<String, String>> for Headers {
    type Error = String;

    fn try_from(table: BTreeMap<String, String>) -> Result<Self, String> {
        let sizes = table.iter().map(|(name, value)| name.len() + value.len());
        if sizes.sum::<usize>() > MAX_BYTES {
            return Err(format!("shorten these to {MAX_BYTES} bytes in all"));
        }
        let mut headers = Vec::new();
        for (written, value) in &table {
            let fault = |what: &str| format!("{:?} {what}", excerpt(written));
            let (name, value) = header(written, value.trim()).map_err(fault)?;
            if headers.iter().any(|(earlier, _)| *earlier == name) {
                return Err(fault("is there twice; join its values with a comma"));
            }
            headers.push((name, value));
        }
        Ok(Self(headers))
    }
}

fn header(name: &str, value: &str) -> Result<(HeaderName, HeaderValue), &'static str> {
    let name: HeaderName = name.parse().map_err(|_| "is not a header's name")?;
    if NEVER_PASSED.contains(&name.as_str()) {
        return Err("is the router's to write; remove it");
    }
    if name.as_str().starts_with("access-control-allow-") {
        return Err("needs preflights to be answered too; use `cors`");
    }
    let valid = HeaderValue::try_from(value).ok();
    let valid = valid.filter(|_| value.is_ascii() && !value.is_empty());
    Ok((name, valid.ok_or("needs one line of ASCII as its value")?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn headers_that_would_break_a_redirect_are_refused() {
        for (table, expected) in [
            ("'a b' = 'c'", "not a header's name"),
            ("Location = 'c'", "the router's to write"),
            ("Content-Length = '1'", "the router's to write"),
            ("Access-Control-Allow-Origin = '*'", "use `cors`"),
            ("a = \"b\\r\\nc: d\"", "one line of ASCII"),
            ("a = 'é'", "one line of ASCII"),
            ("a = ' '", "one line of ASCII"),
            ("a = 'b'\nA = 'c'", "there twice"),
            (&format!("a = '{}'", "b".repeat(MAX_BYTES)), "shorten"),
        ] {
            let error = toml::from_str::<Headers>(table).unwrap_err();
            assert!(error.to_string().contains(expected), "{error}");
        }
    }
}
