//! `cors`: which web pages may follow a host's redirects. Header values are made here, once.

use std::time::Duration;

use http::HeaderValue;
use redirector_cdni::base::text::excerpt;
use serde::Deserialize;

use crate::config::{tls::Origin, value::Seconds};

const MAX_ORIGINS: usize = 256;
/// Without the header, a browser would repeat a preflight after five seconds.
const MAX_AGE: Duration = Duration::from_secs(600);

#[derive(Debug, PartialEq, Deserialize)]
#[serde(try_from = "Keys")]
pub struct Cors {
    /// As browsers write them. `None` allows every origin.
    pub origins: Option<Vec<HeaderValue>>,
    pub credentials: bool,
    pub max_age: HeaderValue,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
struct Keys {
    origins: Vec<String>,
    #[serde(default)]
    credentials: bool,
    max_age: Option<Seconds>,
}

impl TryFrom<Keys> for Cors {
    type Error = String;

    fn try_from(keys: Keys) -> Result<Self, String> {
        let lists = |wanted: &&str| keys.origins.iter().any(|origin| origin == wanted);
        // Any page can give itself the origin `null`, in a sandboxed frame.
        if let Some(open) = ["*", "null"].into_iter().find(lists)
            && keys.credentials
        {
            return Err(format!(
                "{open:?} would let every page use a visitor's credentials; \
                 list the origins, or remove `credentials`"
            ));
        }
        let origins = match keys.origins.len() {
            1 if lists(&"*") => None,
            1..=MAX_ORIGINS => Some(keys.origins.iter().map(|it| origin(it)).collect()),
            _ => return Err(format!("list 1 to {MAX_ORIGINS} origins, or \"*\"")),
        };
        Ok(Self {
            origins: Option::transpose(origins)?,
            credentials: keys.credentials,
            max_age: keys.max_age.map_or(MAX_AGE, |age| age.0).as_secs().into(),
        })
    }
}

fn origin(text: &str) -> Result<HeaderValue, String> {
    let written = match text {
        "null" => Ok(text.to_owned()),
        _ if text.contains('*') => Err("\"*\" must stand alone; list each origin in full"),
        _ => (text.parse().map(|Origin(it)| it.ascii_serialization()))
            .map_err(|_| "write a scheme and a host, such as \"https://player.example\""),
    };
    let value = written.and_then(|it| it.try_into().map_err(|_| "write it in ASCII"));
    value.map_err(|remedy| format!("{:?} is not an origin: {remedy}", excerpt(text)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn origins_are_kept_as_browsers_write_them() {
        let keys = "origins = ['HTTPS://Bücher.example:443/', 'http://[::1]:81', 'null']";
        let cors: Cors = toml::from_str(keys).unwrap();
        assert_eq!(
            cors.origins.unwrap(),
            ["https://xn--bcher-kva.example", "http://[::1]:81", "null"]
        );
    }

    #[test]
    fn what_is_unsafe_or_matches_nothing_is_refused() {
        for (keys, expected) in [
            ("['*']\ncredentials = true", "every page"),
            ("['null']\ncredentials = true", "every page"),
            ("[]", "list 1 to"),
            ("['*', 'https://a.example']", "must stand alone"),
            ("['https://*.example']", "must stand alone"),
            ("['a.example']", "a scheme and a host"),
            ("['https://a.example/player']", "a scheme and a host"),
        ] {
            let error = toml::from_str::<Cors>(&format!("origins = {keys}")).unwrap_err();
            assert!(error.to_string().contains(expected), "{error}");
        }
    }
}
