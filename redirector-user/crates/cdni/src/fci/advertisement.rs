//! An advertisement as the compiler reads it.

use std::sync::Arc;

use super::{
    footprint_cache::TextFootprintCache,
    model::{
        Capability, CapacityLimit, NetworkMap, RedirectTarget, RedirectionMode, TelemetrySource,
    },
};

/// Capabilities by type, each list in document order.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Advertisement {
    pub redirect_targets: Vec<Capability<RedirectTarget>>,
    pub redirection_modes: Vec<Capability<Vec<RedirectionMode>>>,
    /// Lower-case names such as `https/1.1`.
    pub delivery_protocols: Vec<Capability<Vec<String>>>,
    pub capacity_limits: Vec<Capability<Vec<CapacityLimit>>>,
    pub telemetry: Vec<Capability<Vec<TelemetrySource>>>,
    /// What `altopid` footprints refer to.
    pub network_map: Option<Arc<NetworkMap>>,
    /// What was skipped, or read other than by the letter.
    pub warnings: Vec<String>,
    /// Makes the next version quicker to read.
    pub cache: TextFootprintCache,
}
