//! The dCDNs, with their capabilities resolved to coverages.

use std::{
    collections::BTreeMap,
    sync::{Arc, LazyLock},
};

use anyhow::Context as _;
use redirector_cdni::{
    base::{
        endpoint::{Endpoint, Host},
        name::{Name, Pattern},
        prefix::Prefix,
    },
    fci::{Advertisement, Capability, RedirectionMode},
};

use super::{
    coverage::{self, CoverageId, Coverages, EVERYONE, UNCOVERED},
    inputs::{DcdnState, Inputs, Restraint},
    intern::Interner,
    resolver::{Context, Resolutions, Resolver},
    warnings::Warnings,
};
use crate::{
    config::{Config, dcdn::Dcdn},
    table::{Service, Target},
};

/// A position in [`Candidates::offers`].
pub type OfferId = u32;

pub struct Candidates<'a> {
    /// In the configuration's order.
    pub dcdns: Vec<Candidate<'a>>,
    /// The distinct pairs of a position in `dcdns` and a target.
    pub offers: Interner<(usize, Target)>,
    /// Why an offer cannot be used anywhere, by [`OfferId`].
    pub faults: Vec<Option<Fault>>,
    /// By the dCDN's name.
    pub resolutions: BTreeMap<String, Resolutions>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fault {
    Unhealthy,
    Loop,
}

pub struct Candidate<'a> {
    pub config: &'a Arc<Dcdn>,
    pub state: &'a DcdnState,
    pub targets: Vec<RedirectTarget<'a>>,
    pub modes: Vec<(CoverageId, &'a [RedirectionMode])>,
    pub protocols: Vec<(CoverageId, &'a [String])>,
    pub restraints: Vec<(CoverageId, &'a Restraint)>,
    /// What the operator lets it claim.
    pub allowed: CoverageId,
    /// All of IPv4, if the family matters because an http-target is an address.
    pub ipv4: Option<CoverageId>,
    /// Present if it has a redirection interface.
    pub recursive: Option<OfferId>,
}

pub struct RedirectTarget<'a> {
    /// The capability's position in its document.
    pub index: usize,
    pub coverage: CoverageId,
    pub hosts: &'a [Pattern],
    pub dns: Option<OfferId>,
    pub http: Option<OfferId>,
}

impl<'a> Candidates<'a> {
    pub fn new(
        config: &'a Config,
        inputs: &'a Inputs,
        before: &BTreeMap<String, Resolutions>,
        coverages: &mut Coverages,
        warnings: &mut Warnings,
    ) -> anyhow::Result<Self> {
        static UNKNOWN: LazyLock<DcdnState> = LazyLock::new(DcdnState::default);
        let mut candidates = Self {
            dcdns: Vec::new(),
            offers: Interner::default(),
            faults: Vec::new(),
            resolutions: BTreeMap::new(),
        };
        for dcdn in &config.dcdns {
            let state = inputs.dcdns.get(&dcdn.name).unwrap_or(&UNKNOWN);
            let context = Context {
                geo: Arc::clone(&inputs.geo),
                network_map: (state.advertisement.as_ref()).and_then(|it| it.network_map.clone()),
                strict: dcdn.strict_footprints,
            };
            let mut resolver = Resolver::new(context, coverages, before.get(&dcdn.name));
            candidates
                .add(dcdn, state, &mut resolver, warnings)
                .with_context(|| format!("dCDN {}", dcdn.name))?;
            (candidates.resolutions).insert(dcdn.name.clone(), resolver.finish());
        }
        let is_unhealthy = |&(dcdn, ref target): &(usize, Target)| {
            let unhealthy = &candidates.dcdns[dcdn].state.unhealthy;
            match target {
                Target::Dns(host) => unhealthy.contains(&Endpoint::from(host.clone())),
                Target::Http(target) => unhealthy.contains(&target.host),
                Target::Recursive => false,
            }
        };
        candidates.faults = candidates
            .offers
            .iter()
            .map(|offer| is_unhealthy(offer).then_some(Fault::Unhealthy))
            .collect();
        Ok(candidates)
    }

    /// Rules out the targets that lead back to a name that we would delegate again.
    pub fn mark_loops(
        &mut self,
        config: &Config,
        delegates: impl Fn(&Name, Service) -> bool,
        warnings: &mut Warnings,
    ) {
        for ((dcdn, target), fault) in self.offers.iter().zip(&mut self.faults) {
            let (host, service, member) = match target {
                Target::Dns(host) => (host, Service::Dns, "dns-target"),
                Target::Http(target) => (&target.host.host, Service::Http, "http-target"),
                Target::Recursive => continue,
            };
            // As a transit CDN we also redirect what arrives under a uCDN's http-target.
            let mut entrances = config
                .ucdns
                .iter()
                .filter_map(|ucdn| ucdn.http_target.as_ref());
            let is_entrance = matches!(target, Target::Http(target) if entrances.any(|ours| {
                ours.host == target.host && target.path_prefix.starts_with(ours.path_prefix.as_str())
            }));
            if is_entrance || matches!(host, Host::Name(name) if delegates(name, service)) {
                *fault = Some(Fault::Loop);
                let warning = format_args!(
                    "{member} {host} is a steered name of ours, or an alias of one, so clients would loop; it is not used"
                );
                warnings.add(&self.dcdns[*dcdn].config.name, warning);
            }
        }
    }

    fn add(
        &mut self,
        config: &'a Arc<Dcdn>,
        state: &'a DcdnState,
        resolver: &mut Resolver<'_>,
        warnings: &mut Warnings,
    ) -> anyhow::Result<()> {
        static NOTHING: LazyLock<Advertisement> = LazyLock::new(Advertisement::default);
        let advertisement = state.advertisement.as_deref().unwrap_or(&NOTHING);
        advertisement
            .warnings
            .iter()
            .for_each(|warning| warnings.add(&config.name, warning));
        let mut reader = Reader {
            name: &config.name,
            resolver,
            warnings,
        };
        let position = self.dcdns.len();
        let mut offer = |target| self.offers.id((position, target));

        let targets = reader.read(&advertisement.redirect_targets, |coverage, capability| {
            RedirectTarget {
                index: capability.index,
                coverage,
                hosts: &capability.value.redirecting_hosts,
                dns: capability
                    .value
                    .dns_target
                    .clone()
                    .map(Target::Dns)
                    .map(&mut offer),
                http: capability
                    .value
                    .http_target
                    .clone()
                    .map(Target::Http)
                    .map(&mut offer),
            }
        })?;
        let modes = reader.read(&advertisement.redirection_modes, |coverage, modes| {
            (coverage, &modes.value[..])
        })?;
        let protocols = reader.read(&advertisement.delivery_protocols, |coverage, names| {
            (coverage, &names.value[..])
        })?;
        let mut restraints = Vec::new();
        for restraint in state.restraints.values().flatten() {
            let mut notes = Vec::new();
            restraints.push((
                resolver.resolve(&restraint.footprints, &mut notes)?,
                restraint,
            ));
            notes.iter().for_each(|note| {
                warnings.add(&config.name, format_args!("{}: {note}", restraint.reason))
            });
        }
        let allowed = config.allow.prefixes.as_ref();
        let allowed = allowed.map_or(EVERYONE, |prefixes| {
            resolver
                .coverages
                .add(coverage::of_prefixes(prefixes).into())
        });
        let capabilities = advertisement.redirect_targets.iter();
        let has_address = (capabilities.flat_map(|it| &it.value.http_target))
            .any(|target| target.host.host.is_ipv4().is_some());
        let ipv4 = has_address.then(|| coverage::of_prefixes(&[Prefix::IPV4]));
        let ipv4 = ipv4.map(|all| resolver.coverages.add(all.into()));
        let recursive = config.ri.is_some().then(|| offer(Target::Recursive));
        self.dcdns.push(Candidate {
            config,
            state,
            targets,
            modes,
            protocols,
            restraints,
            allowed,
            ipv4,
            recursive,
        });
        Ok(())
    }
}

impl Candidate<'_> {
    /// The coverages of its modes and protocols.
    pub fn advertised(&self) -> impl Iterator<Item = CoverageId> {
        let modes = self.modes.iter().map(|&(coverage, _)| coverage);
        modes.chain(self.protocols.iter().map(|&(coverage, _)| coverage))
    }

    /// The coverages that matter for every host.
    pub fn conditions(&self) -> impl Iterator<Item = CoverageId> {
        let restraints = self.restraints.iter().map(|&(coverage, _)| coverage);
        (self.advertised().chain(restraints))
            .chain([self.allowed])
            .chain(self.ipv4)
    }
}

struct Reader<'r, 's> {
    name: &'r str,
    resolver: &'r mut Resolver<'s>,
    warnings: &'r mut Warnings,
}

impl Reader<'_, '_> {
    fn read<'a, T, U>(
        &mut self,
        capabilities: &'a [Capability<T>],
        mut make: impl FnMut(CoverageId, &'a Capability<T>) -> U,
    ) -> anyhow::Result<Vec<U>> {
        let read_one = |capability: &'a Capability<T>| {
            let mut notes = Vec::new();
            let coverage = self.resolver.resolve(&capability.footprints, &mut notes)?;
            if self.resolver.coverages.get(coverage).values() == [UNCOVERED] {
                notes.push("it covers nobody; check its footprints, which intersect".into());
            }
            for note in notes {
                self.warnings.add(
                    self.name,
                    format_args!("capabilities[{}]: {note}", capability.index),
                );
            }
            Ok(make(coverage, capability))
        };
        capabilities.iter().map(read_one).collect()
    }
}
