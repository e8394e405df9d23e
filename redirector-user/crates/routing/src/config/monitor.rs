//! The keys of health checks and telemetry.

use std::{
    num::{NonZeroU16, NonZeroU32},
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use http::uri::PathAndQuery;
use redirector_cdni::base::{name::Name, prefix::Prefix};
use serde::{Deserialize, Deserializer};
use url::Url;

use super::{
    Config, Invalid, anchor,
    dcdn::{Dcdn, Seconds},
    first_repeat,
    tls::{Access, PeerTls, check_url},
};

/// The most telemetry URLs for one dCDN.
const MAX_TELEMETRY: usize = 64;

/// How each of a dCDN's targets is checked.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, rename_all = "kebab-case", deny_unknown_fields)]
pub struct Health {
    /// By default the target's scheme, else HTTP.
    pub protocol: Option<Protocol>,
    /// By default the target's, else the protocol's.
    pub port: Option<NonZeroU16>,
    #[serde(deserialize_with = "path")]
    pub path: PathAndQuery,
    /// The name in the Host header and the certificate, if not the target's.
    pub host: Option<Name>,
    /// The statuses that pass. Empty means 200 to 399.
    #[serde(deserialize_with = "statuses")]
    pub status: Vec<u16>,
    pub interval: Seconds,
    pub timeout: Seconds,
    pub rise: NonZeroU32,
    pub fall: NonZeroU32,
    pub ca: Option<PathBuf>,
    /// Loopback, link-local and private addresses that may be probed.
    pub allow: Vec<Prefix>,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Protocol {
    Http,
    Https,
    Tcp,
}

/// Where a telemetry source (RFC 9808 §2.1) is read.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct Telemetry {
    /// The source's `id` in the advertisement. Without one, this serves all the other limits.
    pub id: Option<String>,
    pub url: Url,
    #[serde(default = "seconds::<10>")]
    pub interval: Seconds,
    #[serde(default = "seconds::<5>")]
    pub timeout: Seconds,
    max_age: Option<Seconds>,
    token_file: Option<PathBuf>,
    tls: Option<PeerTls>,
}

impl Default for Health {
    fn default() -> Self {
        Self {
            protocol: None,
            port: None,
            path: PathAndQuery::from_static("/"),
            host: None,
            status: Vec::new(),
            interval: seconds::<5>(),
            timeout: seconds::<2>(),
            rise: NonZeroU32::MIN.saturating_add(1),
            fall: NonZeroU32::MIN.saturating_add(2),
            ca: None,
            allow: Vec::new(),
        }
    }
}

impl Health {
    /// Targets get no client certificate: the peer chooses who they are.
    pub fn tls(&self) -> PeerTls {
        PeerTls {
            ca: self.ca.clone(),
            ..PeerTls::default()
        }
    }
}

impl Telemetry {
    /// How long a reading counts.
    pub fn max_age(&self) -> Duration {
        self.max_age.map_or(self.interval.0 * 6, |age| age.0)
    }

    /// The dCDN's own credentials go only to the origin that its advertisement comes from.
    pub fn access(&self, dcdn: &Dcdn) -> Access {
        let mut access = dcdn.access();
        let mut sources = dcdn
            .fci
            .iter()
            .flat_map(|fci| fci.url.iter().chain(&fci.alto));
        if !sources.any(|url| url.origin() == self.url.origin()) {
            (access.token_file, access.tls.certificate, access.tls.key) = (None, None, None);
        }
        Access {
            token_file: self.token_file.clone().or(access.token_file),
            tls: self.tls.clone().unwrap_or(access.tls),
            ..access
        }
    }
}

fn seconds<const N: u64>() -> Seconds {
    Seconds(Duration::from_secs(N))
}

fn path<'de, D: Deserializer<'de>>(deserializer: D) -> Result<PathAndQuery, D::Error> {
    let text = String::deserialize(deserializer)?;
    let path = text.parse().ok().filter(|_| text.starts_with('/'));
    path.ok_or_else(|| serde::de::Error::custom("expected a URL's path, such as \"/healthz\""))
}

fn statuses<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<u16>, D::Error> {
    let statuses = Vec::deserialize(deserializer)?;
    if !statuses.iter().all(|status| (200..600).contains(status)) {
        return Err(serde::de::Error::custom(
            "expected HTTP statuses, from 200 to 599",
        ));
    }
    Ok(statuses)
}

pub(super) fn finish(config: &mut Config, folder: &Path) -> Result<(), Invalid> {
    for (index, dcdn) in config.dcdns.iter_mut().enumerate() {
        let dcdn = Arc::make_mut(dcdn);
        if let Some(ca) = dcdn.health.as_mut().and_then(|health| health.ca.as_mut()) {
            anchor(folder, ca);
        }
        let key = format!("dcdn.{index}.telemetry");
        if dcdn.telemetry.len() > MAX_TELEMETRY {
            return Err(Invalid::new(
                key,
                format!("give at most {MAX_TELEMETRY} URLs"),
            ));
        }
        if let Some(again) = first_repeat(dcdn.telemetry.iter().map(|source| &source.id)) {
            return Err(Invalid::new(
                format!("{key}.{again}"),
                "give each URL an `id` of its own",
            ));
        }
        for (number, source) in dcdn.telemetry.iter_mut().enumerate() {
            check_url(&source.url, dcdn.insecure)
                .map_err(|message| Invalid::new(format!("{key}.{number}.url"), message))?;
            source
                .token_file
                .iter_mut()
                .for_each(|path| anchor(folder, path));
            if let Some(tls) = &mut source.tls {
                tls.finish(folder, &format!("{key}.{number}.tls"))?;
            }
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn dcdn(keys: &str) -> Result<Arc<Dcdn>, String> {
        let start = "host = [{ name = 'v.cdn.example', dns-default = 'd.example' }]\n\
                     [[dcdn]]\nname = 'a'\nfci.url = 'https://a.example/fci'\ntoken-file = 'a.token'";
        let config = Config::example(&format!("{start}\n{keys}"));
        Ok(config.map_err(|error| error.to_string())?.dcdns.remove(0))
    }

    #[test]
    fn unusable_values_are_refused_by_line() {
        for (keys, expected) in [
            ("health = { path = 'healthz' }", "such as \"/healthz\""),
            ("health = { path = '/a b' }", "such as \"/healthz\""),
            ("health = { rise = 0 }", "nonzero"),
            ("health = { status = [20] }", "from 200 to 599"),
            ("health = { intervall = 1 }", "`interval`"),
            (
                "telemetry = [{ url = 'http://a.example/' }]",
                "insecure = true",
            ),
            (
                "telemetry = [{ url = 'https://a/' }, { url = 'https://b/' }]",
                "`id` of its own",
            ),
        ] {
            let error = dcdn(keys).unwrap_err();
            assert!(
                error.contains("line 8") && error.contains(expected),
                "{error}"
            );
        }
    }

    #[test]
    fn the_token_stays_with_its_origin() {
        let keys = "telemetry = [{ id = '1', url = 'https://a.example/load' },\
                    { id = '2', url = 'https://b.example/' },\
                    { id = '3', url = 'https://b.example/', token-file = 'b.token' }]";
        let dcdn = dcdn(keys).unwrap();
        let tokens = dcdn
            .telemetry
            .iter()
            .map(|source| source.access(&dcdn).token_file);
        assert!(tokens.eq([
            Some("/etc/a.token".into()),
            None,
            Some("/etc/b.token".into())
        ]));
    }
}
