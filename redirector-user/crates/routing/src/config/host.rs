//! `[[host]]`: the names that are steered.

mod cors;
mod headers;

use std::{collections::BTreeMap, sync::Arc};

use redirector_cdni::base::{
    endpoint,
    name::{Name, Pattern},
};
use serde::Deserialize;

pub use self::{cors::Cors, headers::Headers};
use super::{dcdn::Dcdn, http::BaseUrl};

pub const MAX_HOSTS: usize = 100_000;
/// Of `metrics`. It leaves room for a reload that replaces them all.
pub const MAX_COUNTERS: usize = 16_000;
const _: () = assert!(2 * MAX_COUNTERS < redirector_common::maps::HOST_COUNTERS);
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
    /// By the dCDN's name.
    #[serde(default)]
    pub dcdns: BTreeMap<String, Override>,
    /// Chooses among shares by the client's subnet, not anew for each request.
    #[serde(default)]
    pub sticky: bool,
    /// `false` steers by the resolver's address alone.
    #[serde(default = "default_ecs")]
    pub ecs: bool,
    /// Counts its answers for each dCDN.
    #[serde(default)]
    pub metrics: bool,
    #[serde(skip)]
    pub delegation: Delegation,
}

/// What a host has in place of a dCDN's own values.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Override {
    pub priority: Option<u32>,
    /// 0 turns the dCDN off.
    pub weight: Option<u32>,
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

impl Host {
    pub fn priority(&self, dcdn: &Dcdn) -> u32 {
        let own = self.dcdns.get(&dcdn.name).and_then(|it| it.priority);
        own.unwrap_or(dcdn.priority)
    }
}

fn default_ecs() -> bool {
    true
}

fn default_ttl() -> u32 {
    DEFAULT_TTL
}
