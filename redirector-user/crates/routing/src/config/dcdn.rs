//! `[[dcdn]]`: the CDNs that we delegate to.

use std::{
    num::NonZeroU32,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use redirector_cdni::base::{name::Pattern, prefix::Prefix};
use serde::Deserialize;
use url::Url;

use super::{
    Config, Invalid, anchor, first_repeat,
    ri::{CapSource, Ri},
    tls::{Access, Origin, PeerTls, check_url},
};

pub const MAX_DCDNS: usize = 256;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct Dcdn {
    pub name: String,
    /// The lowest wins.
    #[serde(default = "default_priority")]
    pub priority: u32,
    #[serde(default = "default_weight")]
    pub weight: NonZeroU32,
    pub fci: Option<Fci>,
    pub ri: Option<Ri>,
    pub cap: Option<CapSource>,
    pub health: Option<super::monitor::Health>,
    #[serde(default)]
    pub telemetry: Vec<super::monitor::Telemetry>,
    /// Reads `ipv4cidr` beside `ipv6cidr` by the letter, as matching nobody.
    #[serde(default)]
    pub strict_footprints: bool,
    #[serde(default)]
    pub allow: Allow,
    /// The bearer token, in either direction.
    pub token_file: Option<PathBuf>,
    #[serde(default)]
    pub tls: PeerTls,
    /// Allows calls over plain HTTP beyond loopback.
    #[serde(default)]
    pub insecure: bool,
    /// Stands for one of our own surrogates.
    #[serde(skip)]
    pub surrogate: bool,
}

/// Where the advertisement comes from: one of `file`, `url`, `alto` and `push`.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, rename_all = "kebab-case", deny_unknown_fields)]
pub struct Fci {
    pub file: Option<PathBuf>,
    pub url: Option<Url>,
    /// The information resource directory.
    pub alto: Option<Url>,
    pub push: bool,
    /// The longest time between two polls.
    pub interval: Option<Seconds>,
    /// How long the peer may keep us waiting.
    pub timeout: Option<Seconds>,
    /// Retires the advertisement when the peer has not vouched for it for this long.
    pub max_age: Option<Seconds>,
    /// The ALTO resource ID, where the directory lists several advertisements.
    pub resource: Option<String>,
    /// Capability types, or whole capabilities, to ask a filtered ALTO advertisement for.
    pub filter: Option<Vec<serde_json::Value>>,
    /// `false` polls an ALTO server even if it has an update stream.
    pub stream: Option<bool>,
    pub subscribe: Option<Subscribe>,
}

/// The SVTA Open Caching call that asks a dCDN to push.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct Subscribe {
    pub url: Url,
    /// Our `/fci/<dcdn>`, as the dCDN reaches it.
    pub target: Url,
}

/// A time span, written as a number of seconds or with a unit, such as `"5m"`.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "toml::Value")]
pub struct Seconds(pub Duration);

impl TryFrom<toml::Value> for Seconds {
    type Error = &'static str;

    fn try_from(value: toml::Value) -> Result<Self, Self::Error> {
        let span = match value {
            toml::Value::Integer(seconds) => seconds.try_into().ok().map(Duration::from_secs),
            toml::Value::Float(seconds) => Duration::try_from_secs_f64(seconds).ok(),
            toml::Value::String(text) => humantime::parse_duration(&text).ok(),
            _ => None,
        };
        let range = Duration::from_millis(10)..=Duration::from_secs(366 * 86_400);
        span.filter(|span| range.contains(span))
            .map(Self)
            .ok_or("expected seconds, or a time such as \"5m\", from 10 ms to a year")
    }
}

/// What a dCDN may claim. An absent list allows everything.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct Allow {
    pub hosts: Option<Vec<Pattern>>,
    pub prefixes: Option<Vec<Prefix>>,
    /// Where it may send us besides its own origin; nowhere by default.
    #[serde(default)]
    pub origins: Vec<Origin>,
}

fn default_priority() -> u32 {
    10
}

fn default_weight() -> NonZeroU32 {
    NonZeroU32::MIN
}

impl Dcdn {
    /// A dCDN with every key at its default.
    pub fn named(name: String) -> Self {
        Self {
            name,
            priority: default_priority(),
            weight: default_weight(),
            fci: None,
            ri: None,
            cap: None,
            health: None,
            telemetry: Vec::new(),
            strict_footprints: false,
            allow: Allow::default(),
            token_file: None,
            tls: PeerTls::default(),
            insecure: false,
            surrogate: false,
        }
    }

    pub fn access(&self) -> Access {
        Access {
            token_file: self.token_file.clone(),
            tls: self.tls.clone(),
            insecure: self.insecure,
            origins: self.allow.origins.clone(),
        }
    }
}

pub(super) fn finish(config: &mut Config, folder: &Path) -> Result<(), Invalid> {
    if config.dcdns.len() > MAX_DCDNS {
        let message = format!("there can be at most {MAX_DCDNS} dCDNs");
        return Err(Invalid::new(format!("dcdn.{MAX_DCDNS}"), message));
    }
    if let Some(index) = first_repeat(config.dcdns.iter().map(|dcdn| &dcdn.name)) {
        let key = format!("dcdn.{index}.name");
        return Err(Invalid::new(key, "another dCDN has this name"));
    }
    // In a fleet, another node may take the pushes.
    let reachable = config.peering.is_some() || config.fleet.is_some();
    for (index, dcdn) in config.dcdns.iter_mut().enumerate() {
        let dcdn = Arc::make_mut(dcdn);
        let invalid = |(key, message)| Invalid::new(format!("dcdn.{index}.{key}"), message);
        check_name(&dcdn.name).map_err(invalid)?;
        dcdn.tls.finish(folder, &format!("dcdn.{index}.tls"))?;
        let file = dcdn.fci.as_mut().and_then(|fci| fci.file.as_mut());
        (file.into_iter().chain(&mut dcdn.token_file)).for_each(|path| anchor(folder, path));
        if let Some(fci) = &dcdn.fci {
            check_source(fci, dcdn.insecure).map_err(invalid)?;
            if fci.push && !reachable {
                return Err(invalid(("fci.push", "pushes need a [peering] listener")));
            }
        }
    }
    Ok(())
}

/// A key inside `[[dcdn]]`, and what is wrong with it.
type Fault = (&'static str, &'static str);

/// The name stands in URLs, file names and metric labels.
pub(super) fn check_name(name: &str) -> Result<(), Fault> {
    let valid = name.len() <= 64
        && name.starts_with(|first: char| first.is_ascii_alphanumeric())
        && (name.bytes()).all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
    let rule = "use up to 64 letters, digits, `-`, `_` and `.`, starting with a letter or digit";
    valid.then_some(()).ok_or(("name", rule))
}

fn check_source(fci: &Fci, insecure: bool) -> Result<(), Fault> {
    let (file, url, alto) = (fci.file.is_some(), fci.url.is_some(), fci.alto.is_some());
    if [file, url, alto, fci.push].iter().filter(|&&on| on).count() != 1 {
        return Err(("fci", "give one of `file`, `url`, `alto` and `push = true`"));
    }
    let subscribe = fci.subscribe.as_ref().map(|subscribe| &subscribe.url);
    let called = url || alto || subscribe.is_some();
    let for_called = (called, "this goes with `url`, `alto` or `subscribe`");
    let for_peers = (!file, "this does not go with `file`");
    let for_alto = (alto, "this goes with `alto`");
    let for_push = (fci.push, "this goes with `push = true`");
    for (key, present, (fits, message)) in [
        ("fci.interval", fci.interval.is_some(), for_called),
        ("fci.timeout", fci.timeout.is_some(), for_called),
        ("fci.max-age", fci.max_age.is_some(), for_peers),
        ("fci.resource", fci.resource.is_some(), for_alto),
        ("fci.filter", fci.filter.is_some(), for_alto),
        ("fci.stream", fci.stream.is_some(), for_alto),
        ("fci.subscribe", subscribe.is_some(), for_push),
    ] {
        if present && !fits {
            return Err((key, message));
        }
    }
    let is_capability = |wanted: &serde_json::Value| {
        wanted.is_string()
            || (wanted["capability-type"].is_string() && !wanted["capability-value"].is_null())
    };
    if !fci.filter.iter().flatten().all(is_capability) {
        let message =
            "list capability types, or tables of `capability-type` and `capability-value`";
        return Err(("fci.filter", message));
    }
    for (key, url) in [
        ("fci.url", fci.url.as_ref()),
        ("fci.alto", fci.alto.as_ref()),
        ("fci.subscribe.url", subscribe),
    ] {
        url.map_or(Ok(()), |url| check_url(url, insecure))
            .map_err(|message| (key, message))?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(keys: &str) -> Result<Config, String> {
        let host = "host = [{ name = 'v.cdn.example', dns-default = 'd.example' }]";
        Config::example(&format!("{host}\n[[dcdn]]\n{keys}")).map_err(|error| error.to_string())
    }

    #[test]
    fn a_source_that_cannot_work_is_refused_by_key() {
        for (fci, expected) in [
            ("", "dcdn.fci: give one of"),
            ("file = 'a', push = true", "dcdn.fci: give one of"),
            ("url = 'http://a.example/'", "insecure = true"),
            ("alto = 'https://a:b@a.example/'", "cannot hold credentials"),
            ("file = 'a', max-age = 5", "dcdn.fci.max-age"),
            ("url = 'https://a.example/', stream = false", "`alto`"),
            ("url = 'https://a.example/', interval = 0", "from 10 ms"),
            ("push = true", "[peering]"),
        ] {
            let error = parse(&format!("name = 'a'\nfci = {{ {fci} }}")).unwrap_err();
            assert!(
                error.contains("line 6") && error.contains(expected),
                "{error}"
            );
        }
    }

    #[test]
    fn a_name_must_fit_in_a_url() {
        for name in ["", "..", "a/b", "a b"] {
            let error = parse(&format!("name = '{name}'\nfci.file = 'a'")).unwrap_err();
            assert!(error.contains("dcdn.name"), "{error}");
        }
    }
}
