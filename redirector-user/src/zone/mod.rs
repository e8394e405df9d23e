//! The zones' static records.

use crate::{
    base::name::{Name, Pattern},
    config::Config,
};

#[derive(Debug, Default)]
pub struct Zones {}

impl Zones {
    /// Reads the zone files, and checks them against the hosts.
    pub fn load(_config: &Config) -> anyhow::Result<Self> {
        Ok(Self {})
    }

    /// What a wildcard host must not capture: apexes, owners of static records, and all that is at
    /// or below a delegation or an inner zone.
    pub fn reserved(&self) -> Vec<Pattern> {
        Vec::new()
    }

    /// The SOA record, uncompressed, of a negative answer for a name; empty if it is in no zone.
    pub fn negative_soa(&self, _name: &Name) -> &[u8] {
        &[]
    }
}
