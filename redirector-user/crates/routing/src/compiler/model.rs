//! What both a table and an explanation are made from.

use std::collections::BTreeMap;

use super::{
    candidates::Candidates, coverage::Coverages, downgrades, hosts::Hosts, inputs::Inputs,
    overlay::Overlay, patches::Patches, resolver::Resolutions, warnings::Warnings,
};
use crate::{config::Config, dnssec::Signed, zone::Zones};

/// Work that went into a table. It makes the next one sooner, and different only in its signatures' times.
#[derive(Default)]
pub struct CompileCache {
    /// By the dCDN's name.
    pub(super) resolutions: BTreeMap<String, Resolutions>,
    /// By group.
    pub(super) overlays: Vec<Overlay>,
    pub(super) signed: Signed,
}

/// The inputs, arranged for the routing rules.
pub struct Model<'a> {
    pub coverages: Coverages,
    pub candidates: Candidates<'a>,
    pub hosts: Hosts<'a>,
    pub patches: Patches<'a>,
    pub warnings: Warnings,
}

impl<'a> Model<'a> {
    pub fn new(
        config: &'a Config,
        zones: &Zones,
        inputs: &'a Inputs,
        cache: &CompileCache,
    ) -> anyhow::Result<Self> {
        let mut warnings = Warnings::default();
        let mut coverages = Coverages::new();
        let mut candidates = Candidates::new(
            config,
            inputs,
            &cache.resolutions,
            &mut coverages,
            &mut warnings,
        )?;
        let mut hosts = Hosts::new(config, zones, inputs, &candidates, &mut warnings)?;
        candidates.mark_loops(
            config,
            |name, service| hosts.delegates(zones, name, service),
            &mut warnings,
        );
        downgrades::warn(config, &hosts, &candidates, &mut warnings);
        let patches = Patches::new(&mut hosts, &coverages);
        Ok(Self {
            coverages,
            candidates,
            hosts,
            patches,
            warnings,
        })
    }
}
