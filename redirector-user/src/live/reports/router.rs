//! What is reported of the router as a whole.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{guard::GuardReport, posted::Posted};

/// Top-level members of `status --json`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub struct RouterReports {
    #[serde(skip_serializing_if = "Posted::is_never")]
    pub geo: Posted<Vec<GeoDatabase>>,
    #[serde(skip_serializing_if = "Posted::is_never")]
    pub geo_guard: Posted<GuardReport>,
    #[serde(skip_serializing_if = "Posted::is_never")]
    pub fleet: Posted<FleetReport>,
    #[serde(skip_serializing_if = "Posted::is_never")]
    pub http: Posted<HttpReport>,
    #[serde(skip_serializing_if = "Posted::is_never")]
    pub ucdns: Posted<Vec<UcdnReport>>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub struct GeoDatabase {
    pub path: String,
    pub version: Option<String>,
}

/// This node's link to its fleet.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub struct FleetReport {
    pub node: String,
    pub connected: bool,
    pub server: Option<String>,
    pub error: Option<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub struct HttpReport {
    /// By outcome.
    pub requests: BTreeMap<String, u64>,
    /// By dCDN.
    pub redirects: BTreeMap<String, u64>,
    pub connections: usize,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub struct UcdnReport {
    pub name: String,
    pub metadata: Option<String>,
    pub hosts: usize,
    /// When the metadata was last known to be current.
    pub checked: Option<String>,
    pub last_error: Option<String>,
}
