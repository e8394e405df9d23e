//! The whole file, as its parts.

use std::{path::PathBuf, sync::Arc};

use serde::Deserialize;

use super::{admin, dcdn, dns, downstream, fleet, guard::Guard, host, http, peering, ri, xdp};

#[derive(Debug, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct Config {
    /// The file that this was read from, as an absolute path.
    #[serde(skip)]
    pub path: PathBuf,
    #[serde(default)]
    pub state_dir: PathBuf,
    /// Files with more tables for the lists below, as shell patterns.
    #[serde(default)]
    pub include: Vec<String>,
    pub provider_id: Option<ri::ProviderId>,
    #[serde(default)]
    pub recursion: ri::Recursion,
    #[serde(default)]
    pub dns: dns::Dns,
    #[serde(default)]
    pub xdp: xdp::Xdp,
    pub http: Option<http::Http>,
    pub peering: Option<peering::Peering>,
    pub admin: Option<admin::Admin>,
    pub fleet: Option<fleet::Fleet>,
    #[serde(default)]
    pub geo: Geo,
    #[serde(default, rename = "zone")]
    pub zones: Vec<dns::Zone>,
    /// The configured hosts, then those that they imply.
    #[serde(default, rename = "host")]
    pub hosts: Vec<Arc<host::Host>>,
    /// The configured dCDNs, then the surrogates, which are chosen in the same way.
    #[serde(default, rename = "dcdn")]
    pub dcdns: Vec<Arc<dcdn::Dcdn>>,
    #[serde(default, rename = "ucdn")]
    pub ucdns: Vec<downstream::Ucdn>,
    #[serde(default, rename = "surrogate")]
    pub surrogates: Vec<downstream::Surrogate>,
}

#[derive(Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct Geo {
    #[serde(default)]
    pub databases: Vec<PathBuf>,
    /// Holds databases that are beyond its limits, which otherwise only warn.
    pub guard: Option<Guard>,
}

impl Config {
    pub fn dcdn(&self, name: &str) -> Option<&Arc<dcdn::Dcdn>> {
        self.dcdns.iter().find(|dcdn| dcdn.name == name)
    }
}
