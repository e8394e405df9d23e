//! The routing compiler: from configuration and advertisements to one table. Pure and synchronous.
//!
//! 1. [`resolver`] turns each list of footprints into a [`coverage`]: ranked address ranges.
//! 2. [`hosts`] gives each host a profile: the dCDNs and capabilities that apply to it.
//! 3. [`groups`] decides which profiles share a partition.
//! 4. [`overlay`] cuts the address space into [`atoms`], which no coverage of a group tells apart.
//! 5. [`choose`] applies the routing rules to each profile and atom.
//! 6. [`routes`] merges atoms with the same choices into regions.
//!
//! Steps 1 and 4 grow with the number of prefixes, so they take over from a [`CompileCache`] what has not changed.

mod atoms;
mod candidates;
mod choose;
mod coverage;
mod explain;
mod groups;
mod hosts;
mod inputs;
mod intern;
mod overlay;
mod resolver;
mod routes;
#[cfg(any(test, feature = "testing"))]
pub mod testing;
#[cfg(test)]
mod tests;

use std::{collections::BTreeMap, sync::Arc};

use redirector_cdni::base::range_map::RangeMap;
use redirector_common::image::access;

use self::{
    candidates::Candidates, coverage::Coverages, hosts::Hosts, overlay::Overlay,
    resolver::Resolutions, routes::Routes,
};
pub use self::{
    explain::{Explanation, explain},
    inputs::{DcdnState, Inputs, Restraint},
};
use crate::{
    config::Config,
    table::{self, Partition, Service, Table},
    zone::Zones,
};

/// Each dCDN's counter slot, by name.
pub type Slots = BTreeMap<String, u16>;

/// Work that went into a table. It makes the next one sooner, and never different.
#[derive(Default)]
pub struct CompileCache {
    /// By the dCDN's name.
    resolutions: BTreeMap<String, Resolutions>,
    /// By group.
    overlays: Vec<Overlay>,
}

pub fn compile(
    config: &Config,
    zones: &Zones,
    inputs: &Inputs,
    slots: &Slots,
    cache: &CompileCache,
) -> anyhow::Result<(Table, CompileCache)> {
    let model = Model::new(config, zones, inputs, cache)?;
    let (mut routes, mut overlays) = (Routes::new(&model), Vec::new());
    for group in groups::group(&model) {
        let before = cache.overlays.get(overlays.len());
        let overlay = Overlay::new(&group.coverages, &model.coverages, before)?;
        routes.add(&group, &overlay)?;
        overlays.push(overlay);
    }
    let hosts = model
        .hosts
        .entries
        .iter()
        .zip(&model.hosts.profile_of)
        .map(|(entry, &profile)| table::Host {
            pattern: entry.pattern.clone(),
            config: Arc::clone(entry.config),
            routes: Service::ALL.map(|service| {
                routes
                    .of(profile, service)
                    .filter(|_| entry.steers(service))
            }),
            ri_dns_route: routes.of(profile, Service::Dns),
        });
    let hosts = hosts.collect();
    let (routes, partitions, choices) = routes.finish(slots);
    let table = Table {
        hosts,
        routes,
        search_trees: partitions.iter().map(|_| Default::default()).collect(),
        partitions,
        choices,
        access: access_classes(config),
        warnings: model.warnings.finish(),
        prefix_count: Default::default(),
        names: model.hosts.names,
    };
    let resolutions = model.candidates.resolutions;
    Ok((
        table,
        CompileCache {
            resolutions,
            overlays,
        },
    ))
}

/// The inputs, arranged for the routing rules.
struct Model<'a> {
    coverages: Coverages,
    candidates: Candidates<'a>,
    hosts: Hosts<'a>,
    warnings: Warnings,
}

impl<'a> Model<'a> {
    fn new(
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
        let hosts = Hosts::new(config, zones, inputs, &candidates, &mut warnings)?;
        candidates.mark_loops(
            config,
            |name, service| hosts.delegates(name, service),
            &mut warnings,
        );
        Ok(Self {
            coverages,
            candidates,
            hosts,
            warnings,
        })
    }
}

/// Warnings by dCDN, so that one dCDN's cannot bury another's.
#[derive(Default)]
struct Warnings(BTreeMap<String, (Vec<String>, usize)>);

impl Warnings {
    const MAX_FOR_DCDN: usize = 20;

    fn add(&mut self, dcdn: &str, warning: impl std::fmt::Display) {
        let (kept, omitted) = self.0.entry(dcdn.to_owned()).or_default();
        if kept.len() < Self::MAX_FOR_DCDN {
            kept.push(format!("dCDN {dcdn}: {warning}"));
        } else {
            *omitted += 1;
        }
    }

    fn finish(self) -> Vec<String> {
        let with_count = |(dcdn, (kept, omitted)): (String, (Vec<String>, usize))| {
            kept.into_iter()
                .chain((omitted > 0).then(|| format!("dCDN {dcdn}: and {omitted} more warnings")))
        };
        self.0.into_iter().flat_map(with_count).collect()
    }
}

/// Denial wins over exemption, whatever the prefixes' lengths.
fn access_classes(config: &Config) -> Option<Arc<Partition>> {
    let exempt = config
        .dns
        .rate_limit
        .as_ref()
        .map_or(&[][..], |limit| &limit.exempt);
    if config.dns.deny.is_empty() && exempt.is_empty() {
        return None;
    }
    let exempt = coverage::of_prefixes(exempt);
    let classes: RangeMap<u32> =
        coverage::of_prefixes(&config.dns.deny).combine(&exempt, |denied, exempt| {
            match (denied, exempt) {
                (coverage::UNCOVERED, coverage::UNCOVERED) => access::ORDINARY,
                (coverage::UNCOVERED, _) => access::EXEMPT,
                _ => access::DENIED,
            }
        });
    Some(Arc::new(classes))
}
