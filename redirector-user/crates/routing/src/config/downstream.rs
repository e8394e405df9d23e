//! `[[ucdn]]` and `[[surrogate]]`: the downstream role.

use std::{num::NonZeroU32, path::PathBuf, sync::Arc};

use redirector_cdni::base::{
    endpoint::{Endpoint, Host, Scheme},
    name::{Name, Pattern, suffixes},
    prefix::Prefix,
};
use serde::Deserialize;
use url::Url;

use super::{
    host::{Cors, DEFAULT_TTL, Headers},
    http::{BaseUrl, PathPrefix},
    monitor::Health,
    ri::{Answering, CapOffer, Proxied},
    tls::{Access, Origin, PeerTls},
    value::Seconds,
};

/// A CDN that delegates to us.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct Ucdn {
    pub name: String,
    /// The names that it may delegate. Its metadata cannot claim others.
    #[serde(default)]
    pub hosts: Vec<Pattern>,
    pub metadata: Option<Metadata>,
    /// For the hosts whose metadata gives none.
    pub fallback: Option<BaseUrl>,
    /// Where it is told to send clients: a name in our zones, and our HTTP redirector.
    pub dns_target: Option<Name>,
    pub http_target: Option<HttpTarget>,
    #[serde(default = "default_ttl")]
    pub ttl: u32,
    /// Where the targets are offered; by default wherever its surrogates serve.
    pub footprints: Option<Vec<Area>>,
    /// An RFC 8008 document with more capabilities to publish.
    pub advertisement: Option<PathBuf>,
    pub network_map: Option<PathBuf>,
    /// Where its subscriptions may have the advertisement pushed, with our credentials.
    #[serde(default)]
    pub push_origins: Vec<Origin>,
    /// For all of its hosts.
    pub cors: Option<Arc<Cors>>,
    pub http_headers: Option<Arc<Headers>>,
    #[serde(default)]
    pub keep_https: bool,
    #[serde(default)]
    pub ri: Answering,
    pub proxy: Option<Proxied>,
    pub cap: Option<CapOffer>,
    /// The bearer token, in either direction.
    pub token_file: Option<PathBuf>,
    #[serde(default)]
    pub tls: PeerTls,
    /// Allows calls over plain HTTP beyond loopback.
    #[serde(default)]
    pub insecure: bool,
}

/// Where a uCDN's HostIndex (RFC 8006 §4.1.1) comes from.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct Metadata {
    pub file: Option<PathBuf>,
    pub url: Option<Url>,
    /// The longest time between two polls.
    pub interval: Option<Seconds>,
}

/// One of our own caches, or a cluster of them.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct Surrogate {
    pub name: String,
    pub dns_target: Option<Host>,
    pub http_target: Option<HttpTarget>,
    /// These unite. Absent means everywhere.
    pub footprints: Option<Vec<Area>>,
    /// Whose hosts it serves. Absent means every uCDN's.
    pub ucdns: Option<Vec<String>>,
    #[serde(default = "default_priority")]
    pub priority: u32,
    pub weight: Option<NonZeroU32>,
    pub health: Option<Health>,
}

/// RFC 8804 §2.5.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct HttpTarget {
    pub host: Endpoint,
    pub scheme: Option<Scheme>,
    #[serde(default)]
    pub path_prefix: PathPrefix,
    #[serde(default)]
    pub include_redirecting_host: bool,
}

/// A footprint value, whose type shows in how it is written. Codes are in lower case.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(try_from = "String")]
pub enum Area {
    Prefix(Prefix),
    Asn(u32),
    Country(String),
    Subdivision(String),
}

impl TryFrom<String> for Area {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let code = text.trim().to_ascii_lowercase();
        let is_country =
            |code: &str| code.len() == 2 && code.bytes().all(|b| b.is_ascii_lowercase());
        let is_part = |code: &str| {
            (1..=3).contains(&code.len()) && code.bytes().all(|b| b.is_ascii_alphanumeric())
        };
        if let Ok(prefix) = code.parse() {
            Ok(Self::Prefix(prefix))
        } else if let Some(Ok(number)) = code.strip_prefix("as").map(str::parse) {
            Ok(Self::Asn(number))
        } else if is_country(&code) {
            Ok(Self::Country(code))
        } else if (code.split_once('-')).is_some_and(|(a, b)| is_country(a) && is_part(b)) {
            Ok(Self::Subdivision(code))
        } else {
            Err("expected a footprint such as \"192.0.2.0/24\", \"as64496\", \"fr\" or \"us-ny\"")
        }
    }
}

fn default_ttl() -> u32 {
    DEFAULT_TTL
}

/// Ahead of a dCDN's default, so that a transit CDN prefers its own surrogates.
fn default_priority() -> u32 {
    5
}

impl Ucdn {
    pub fn access(&self) -> Access {
        Access {
            token_file: self.token_file.clone(),
            tls: self.tls.clone(),
            insecure: self.insecure,
            origins: Vec::new(),
        }
    }

    /// Whether a name in lower-case wire form is among `hosts`.
    pub fn may_delegate(&self, name: &[u8]) -> bool {
        self.hosts.iter().any(|host| match host.wildcard {
            true => suffixes(name)
                .skip(1)
                .any(|parent| parent == host.name.wire()),
            false => name == host.name.wire(),
        })
    }

    /// All that we steer on its behalf: its hosts, and the names that its CNAMEs point to.
    pub fn steered_names(&self) -> impl Iterator<Item = Pattern> {
        let aliases = self.dns_target.iter();
        let aliases =
            aliases.flat_map(|name| [Pattern::exact(name.clone()), Pattern::below(name.clone())]);
        self.hosts.iter().cloned().chain(aliases)
    }
}

impl Surrogate {
    pub fn serves(&self, ucdn: &Ucdn) -> bool {
        (self.ucdns.as_ref()).is_none_or(|names| names.contains(&ucdn.name))
    }
}
