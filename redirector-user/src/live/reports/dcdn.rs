//! What is reported of each dCDN.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{guard::GuardReport, posted::Posted};

/// Members of a dCDN's object in `status --json`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub struct DcdnReports {
    #[serde(skip_serializing_if = "Posted::is_never")]
    pub source: Posted<SourceReport>,
    #[serde(skip_serializing_if = "Posted::is_never")]
    pub guard: Posted<GuardReport>,
    #[serde(skip_serializing_if = "Posted::is_never")]
    pub health: Posted<HealthReport>,
    #[serde(skip_serializing_if = "Posted::is_never")]
    pub capacity: Posted<CapacityReport>,
    #[serde(skip_serializing_if = "Posted::is_never")]
    pub ri: Posted<RiReport>,
    #[serde(skip_serializing_if = "Posted::is_never")]
    pub cap: Posted<CapReport>,
}

impl DcdnReports {
    /// Each error, after the name of the member that holds it.
    pub fn errors(&self) -> Vec<String> {
        let mut errors = Vec::new();
        let mut add = |subject: &str, error: Option<&String>| {
            errors.extend(error.map(|error| format!("{subject}: {error}")));
        };
        add("cap", self.cap.get().and_then(|it| it.error.as_ref()));
        for telemetry in self.capacity.get().iter().flat_map(|it| &it.telemetry) {
            add("capacity", telemetry.error.as_ref());
        }
        for fault in self.health.get().iter().flat_map(|it| &it.faults) {
            add(&format!("health of {}", fault.target), Some(&fault.error));
        }
        add("ri", self.ri.get().and_then(|it| it.error.as_ref()));
        add("source", self.source.get().and_then(|it| it.error.as_ref()));
        errors
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct SourceReport {
    #[serde(flatten)]
    pub source: Source,
    pub version: Option<String>,
    pub tag: Option<String>,
    /// When the advertisement in use came, in Unix seconds.
    pub updated: Option<u64>,
    /// When the source last vouched for it.
    pub checked: Option<u64>,
    pub error: Option<String>,
}

/// Where an advertisement comes from. What came from one source is never served for another.
/// Stored advertisements and fleet records hold it too.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Source {
    pub kind: SourceKind,
    /// Holds no secret.
    pub location: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum SourceKind {
    File,
    Url,
    Alto,
    Push,
}

/// Its targets, counted by state.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub struct HealthReport {
    pub up: usize,
    pub down: usize,
    pub unchecked: usize,
    pub faults: Vec<TargetFault>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub struct TargetFault {
    pub target: String,
    pub state: String,
    pub error: String,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub struct CapacityReport {
    pub keep_percent: u8,
    pub limits: Vec<LimitReport>,
    pub telemetry: Vec<TelemetryReport>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub struct LimitReport {
    pub id: Option<String>,
    pub limit_type: String,
    pub maximum_soft: u64,
    pub maximum_hard: u64,
    pub usage: Option<u64>,
    /// `telemetry`, or the advertisement's `current`.
    pub usage_from: Option<String>,
    pub keep_percent: u8,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub struct TelemetryReport {
    pub id: Option<String>,
    pub url: String,
    pub error: Option<String>,
}

/// Our requests to its redirection interface.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub struct RiReport {
    pub location: Option<String>,
    pub breaker: Circuit,
    pub pending: usize,
    pub cached: usize,
    pub requests: BTreeMap<String, u64>,
    pub lookups: BTreeMap<String, u64>,
    pub error: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Circuit {
    #[default]
    Closed,
    Open,
    /// One request at a time may find out whether the peer is back.
    HalfOpen,
}

/// Its capability information, in the proxy protocol.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub struct CapReport {
    pub updated: Option<String>,
    pub in_service: Option<bool>,
    pub error: Option<String>,
}
