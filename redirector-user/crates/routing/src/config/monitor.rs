//! The keys of health checks and telemetry.

use std::{
    num::{NonZeroU16, NonZeroU32},
    path::PathBuf,
    time::Duration,
};

use http::uri::PathAndQuery;
use redirector_cdni::base::{name::Name, prefix::Prefix};
use serde::{Deserialize, Deserializer};
use url::Url;

use super::{tls::PeerTls, value::Seconds};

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
    /// Keeps the last verdicts while the checks of all dCDNs fail at once.
    pub keep_if_all_fail: bool,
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
    pub(super) token_file: Option<PathBuf>,
    pub(super) tls: Option<PeerTls>,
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
            keep_if_all_fail: false,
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
