//! `[[host]]`: the names that are steered.

mod cors;
mod headers;

use std::sync::Arc;

use redirector_cdni::base::{
    endpoint,
    name::{Name, Pattern},
};
use serde::Deserialize;

pub use self::{cors::Cors, headers::Headers};
use super::http::BaseUrl;

pub const MAX_HOSTS: usize = 100_000;
pub const DEFAULT_TTL: u32 = 120;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct Host {
    pub name: Pattern,
    /// Present if the host is steered by DNS.
    pub dns_default: Option<endpoint::Host>,
    /// Present if the host is steered by HTTP.
    pub http_default: Option<BaseUrl>,
    #[serde(default = "default_ttl")]
    pub ttl: u32,
    /// The name under which dCDNs send clients back (RFC 8804 §3).
    pub fallback: Option<Name>,
    /// What a dCDN that lists its delivery protocols must support to be a DNS target.
    #[serde(default)]
    pub delivery_protocols: Vec<String>,
    pub cors: Option<Arc<Cors>>,
    pub http_headers: Option<Arc<Headers>>,
    /// Keeps HTTPS clients from targets that are plain HTTP.
    #[serde(default)]
    pub keep_https: bool,
    #[serde(skip)]
    pub delegation: Delegation,
}

/// Who may be chosen for a host.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Delegation {
    /// A host of our own.
    #[default]
    Dcdns,
    /// A uCDN's host: our surrogates, and as a transit CDN our dCDNs.
    SurrogatesAndDcdns,
    /// A fallback name, which always gets the default.
    Never,
}

fn default_ttl() -> u32 {
    DEFAULT_TTL
}
