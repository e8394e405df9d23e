//! All that a table depends on besides the configuration.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use redirector_cdni::{
    base::{endpoint::Endpoint, name::Pattern},
    fci::{Advertisement, Footprints},
};

use crate::{
    config::{dcdn::Dcdn, host::Host},
    dnssec::Stored,
    geo::Geo,
};

/// Each dCDN's counter slot, by name.
pub type Slots = BTreeMap<String, u16>;

#[derive(Clone, Debug, Default)]
pub struct Inputs {
    /// By name. A dCDN with no entry is in the default state.
    pub dcdns: BTreeMap<String, DcdnState>,
    pub geo: Arc<Geo>,
    /// Hosts learnt from each uCDN's metadata, by the uCDN's name. Configured hosts win over them.
    pub ucdn_hosts: BTreeMap<String, Vec<Arc<Host>>>,
    /// Seconds since 1970, to sign by.
    pub now: u64,
    pub stored_signatures: Arc<Stored>,
}

#[derive(Clone, Debug, Default)]
pub struct DcdnState {
    pub advertisement: Option<Arc<Advertisement>>,
    pub drained: bool,
    pub weights: Weights,
    /// Targets that fail their health check. A DNS target has no port.
    pub unhealthy: BTreeSet<Endpoint>,
    /// What holds traffic back, by the part of the router that says so.
    pub restraints: BTreeMap<&'static str, Vec<Restraint>>,
}

/// The weights that were set at run time. 0 turns the dCDN off.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Weights {
    pub all: Option<u32>,
    /// By the configured host's name.
    pub hosts: BTreeMap<Pattern, u32>,
}

/// Keeps some or all of the clients in a footprint from a dCDN.
#[derive(Clone, Debug, PartialEq)]
pub struct Restraint {
    /// For `explain` and `status`, such as "egress is over its hard limit".
    pub reason: String,
    pub footprints: Footprints,
    /// Applies to the clients outside the footprints instead.
    pub outside: bool,
    /// Empty means every host.
    pub hosts: Vec<Pattern>,
    /// How much of its share the dCDN keeps.
    pub keep_percent: u8,
}

impl Weights {
    /// The weight in force. The host's own beats one for all hosts, unless that turns the dCDN off.
    pub fn of(&self, dcdn: &Dcdn, host: &Host) -> u32 {
        (self.hosts.get(&host.name).copied())
            .or(self.all.filter(|&all| all == 0))
            .or_else(|| host.dcdns.get(&dcdn.name)?.weight)
            .or(self.all)
            .unwrap_or(dcdn.weight.get())
    }
}

impl Inputs {
    pub fn dcdn(&mut self, name: &str) -> &mut DcdnState {
        self.dcdns.entry(name.to_owned()).or_default()
    }
}
