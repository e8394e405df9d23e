//! The routing compiler: from configuration and advertisements to one table. Pure and synchronous.
//!
//! 1. [`resolver`] turns each list of footprints into a [`coverage`]: ranked address ranges.
//! 2. [`hosts`] gives each host a profile: the dCDNs and capabilities that apply to it.
//! 3. [`patches`] sets the small footprints of few hosts apart, so that their profiles share a base.
//! 4. [`groups`] decides which bases share a partition.
//! 5. [`overlay`] cuts the address space into [`atoms`], which no coverage of a group tells apart.
//! 6. [`choose`] applies the routing rules to each base and atom, and to each piece of a patch.
//! 7. [`routes`] merges atoms with the same lineups into regions.
//! 8. [`policies`] applies each host's weights.
//! 9. [`signing`] lists what the hosts could give in signed zones.
//!
//! Steps 1 and 5 grow with the number of prefixes, so they take over from a [`CompileCache`] what has not changed.

mod aliases;
mod atoms;
mod candidates;
mod choose;
mod coverage;
mod downgrades;
mod explain;
mod groups;
mod hosts;
mod inputs;
mod intern;
mod model;
mod overlay;
mod patches;
mod policies;
mod resolver;
mod routes;
mod signing;
#[cfg(any(test, feature = "testing"))]
pub mod testing;
#[cfg(test)]
mod tests;
mod warnings;

use std::sync::Arc;

use redirector_cdni::base::range_map::RangeMap;
use redirector_common::image::access;

pub use self::{
    explain::{Explanation, explain},
    inputs::{DcdnState, Inputs, Restraint, Slots, Weights},
    model::CompileCache,
};
use self::{model::Model, overlay::Overlay, routes::Routes};
use crate::{
    config::Config,
    dnssec::Signed,
    table::{self, Partition, Service, Table},
    zone::Zones,
};

pub fn compile(
    config: &Config,
    zones: &Zones,
    inputs: &Inputs,
    slots: &Slots,
    cache: &CompileCache,
) -> anyhow::Result<(Table, CompileCache)> {
    let mut model = Model::new(config, zones, inputs, cache)?;
    let (mut routes, mut overlays) = (Routes::new(&model), Vec::new());
    for group in groups::group(&model) {
        let before = cache.overlays.get(overlays.len());
        let overlay = Overlay::new(&group.coverages, &model.coverages, before)?;
        routes.add(&group, &overlay)?;
        overlays.push(overlay);
    }
    let parts = routes.finish(slots)?;
    let hosts = model
        .hosts
        .entries
        .iter()
        .zip(parts.of_entry)
        .map(|(entry, routes)| table::Host {
            pattern: entry.pattern.clone(),
            config: Arc::clone(entry.config),
            routes: Service::ALL
                .map(|service| routes[service as usize].filter(|_| entry.steers(service))),
            ri_dns_route: routes[Service::Dns as usize],
            alias_parent: None,
        });
    let hosts = hosts.collect();
    let mut table = Table {
        aliases: Default::default(),
        signed: Signed::default(),
        hosts,
        routes: parts.routes,
        rows: parts.rows,
        search_trees: parts
            .partitions
            .iter()
            .map(|_| Default::default())
            .collect(),
        partitions: parts.partitions,
        patches: parts.patches,
        lineups: parts.lineups,
        policies: parts.policies,
        splits: parts.splits,
        access: access_classes(config),
        warnings: zones.warnings.clone(),
        prefix_count: Default::default(),
        names: std::mem::take(&mut model.hosts.names),
    };
    aliases::add(&mut table, zones);
    let wanted = signing::arrange(&mut table, &model, zones, slots)?;
    let before = (&cache.signed, &*inputs.stored_signatures);
    let signed = Signed::new((config, zones), wanted, before, inputs.now)?;
    table.signed = signed.clone();
    table.warnings.extend(model.warnings.finish());
    let resolutions = model.candidates.resolutions;
    Ok((
        table,
        CompileCache {
            resolutions,
            overlays,
            signed,
        },
    ))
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
